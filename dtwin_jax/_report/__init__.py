"""One self-contained HTML page for a twin or a history."""

import base64
import io
import os
from importlib import resources
from typing import Any

import jinja2
from matplotlib.figure import Figure

from .._atomic import write_atomically
from .._errors import InputError
from .._findings import Findings, parts_printout, summaries
from .._findings.assessment import Assessment
from .._findings.meaning import statements, verdict
from .._findings.printout import besides_the_change, ladder_rows, notes, short_story, term_rows
from .._findings.unexplained import CODE
from .._plots import twin_figure
from .._plots.assessment import FIGURES
from .._service import printout
from .._service.life import RemainingLife
from .._service.plot import history_figure
from .._service.timeline import Timeline
from .typeset import typeset


def write_twin_report(found: Findings, path: str | os.PathLike[str], life: Any) -> None:
    _write(path, life=_life_parts(life), twin=_twin_parts(found), history=None)


def write_history_report(history: Timeline, path: str | os.PathLike[str], life: Any) -> None:
    parts = {
        "kind": history.entries[-1].kept.verdict,
        "verdict": printout.verdict(history),
        "statements": printout.statements(history),
        "inspections": printout.inspection_rows(history.entries),
        "warnings": printout.history_caveats(history),
        "figure": _embedded(history_figure(history)),
    }
    _write(
        path, life=_life_parts(life), twin=_twin_parts(history.entries[-1].findings), history=parts
    )


def _life_parts(life: Any) -> dict[str, Any] | None:
    if life is None:
        return None
    if not isinstance(life, RemainingLife):
        raise InputError(f"life must be what remaining_life gives, not a {type(life).__name__}.")
    headline, *lines = life._sentences()
    if leading := [caveat.message for caveat in life.warnings if caveat.code == CODE]:
        headline, lines = leading[0], [headline, *lines]
    figure = None if life._lives is None or life.median == 0 else _embedded(life.plot())
    return {"headline": headline, "lines": lines, "warnings": life.warnings, "figure": figure}


def _assessment_parts(found: Findings, assessment: Assessment) -> dict[str, Any]:
    return {
        "kind": found.verdict,
        "verdict": verdict(found),
        "lead": "",
        "statements": parts_printout.statements(assessment),
        "besides": parts_printout.besides(found),
        "equations": parts_printout.field_equation(found.nominal, assessment),
        "parts": parts_printout.part_rows(assessment, least=0),
        "modes": parts_printout.mode_rows(assessment, most=None),
        "notes": parts_printout.notes(assessment),
        "warnings": found.caveats,
        "assessment_figures": {kind: _embedded(twin_figure(found, kind)) for kind in FIGURES},
    }


def _twin_parts(found: Findings) -> dict[str, Any]:
    if found.assessment:
        return _assessment_parts(found, found.assessment)
    short, lead = short_story(found)
    kinds = ["forces", "fit", "inclusion", *["spectra"] * bool(found.spectra)]
    return {
        "kind": found.verdict,
        "driven": bool(found.nominal.inputs),
        "feedback": found.feedback,
        "verdict": verdict(found),
        "lead": lead,
        "statements": statements(short),
        "besides": besides_the_change(found),
        "equations": list(summaries.equations(found, 5).values()),
        "parameters": ", ".join(f"{n} = {v:g}" for n, v in found.nominal.parameters.items()),
        "terms": term_rows(found),
        "ladder": ladder_rows(found),
        "notes": notes(found),
        "warnings": found.caveats,
        "figures": {kind: _embedded(twin_figure(found, kind)) for kind in kinds},
    }


def _embedded(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()


def _write(path: str | os.PathLike[str], **parts: Any) -> None:
    source = resources.files(__name__).joinpath("page.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    environment.filters["typeset"] = typeset
    write_atomically(path, environment.from_string(source).render(**parts))
