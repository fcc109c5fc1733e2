"""One self-contained HTML page for a twin or a history."""

import base64
import io
import os
from importlib import resources
from typing import Any

import jinja2
from matplotlib.figure import Figure

from .._atomic import write_atomically
from .._history import History, printout
from .._twin import Twin
from .._twin.meaning import statements, verdict
from .._twin.printout import ladder_rows, notes, short_story, term_rows


def write_twin_report(twin: Twin, path: str | os.PathLike[str]) -> None:
    _write(path, twin=_twin_parts(twin), history=None)


def write_history_report(history: History, path: str | os.PathLike[str]) -> None:
    parts = {
        "changed": any(inspection.alarm for inspection in history.inspections),
        "verdict": printout.verdict(history),
        "statements": printout.statements(history),
        "inspections": printout.inspection_rows(history),
        "warnings": history.warnings,
        "figure": _embedded(history.plot()),
    }
    _write(path, twin=_twin_parts(history.inspections[-1].twin), history=parts)


def _twin_parts(twin: Twin) -> dict[str, Any]:
    short, lead = short_story(twin)
    return {
        "changed": bool(twin.terms),
        "verdict": verdict(twin._findings),
        "lead": lead,
        "statements": statements(short._findings),
        "equations": list(twin._equations(5).values()),
        "parameters": ", ".join(f"{n} = {v:g}" for n, v in twin.nominal.parameters.items()),
        "terms": term_rows(twin),
        "ladder": ladder_rows(twin),
        "notes": notes(twin),
        "warnings": twin.warnings,
        "figures": {kind: _embedded(twin.plot(kind)) for kind in ("forces", "fit", "inclusion")},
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
    write_atomically(path, environment.from_string(source).render(**parts))
