"""A twin as text for people, and as plain data for programs."""

import itertools
import math
import sys
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._candidates.offsets import OFFSET
from .._errors import Caveat
from .._model import units_of
from .._terms import show_sum
from . import parts_printout, summaries
from .assessment import Assessment
from .elements import kind_of, listed_elements
from .findings import Findings
from .meaning import Move, label, number, parameters, plus_minus, statements, unit_of, verdict
from .surroundings import flaw_lines, listed_loads, load_lines

_WORTH_SHOWING = 0.05
_SHORT_STORY = 0.99  # share of the full perturbation's effect
_LONG = 4  # terms; a longer perturbation is led by a rung
_BOUNDS_SHOWN = 6


def short_story(found: Findings) -> tuple[Findings, str]:
    """The rung to lead with, and a sentence that says so where it is not the whole."""
    count, ladder = int(found.selected.sum()), summaries.ladder(found)
    if count <= _LONG:
        return found, ""
    # A small share can still matter, as damping does, and the free run shows when.
    tolerable = 3 * ladder[-1].free_run_error + 0.01
    good = (r for r in ladder if r.explained >= _SHORT_STORY and r.free_run_error <= tolerable)
    rung = next(good, ladder[-1])
    if rung.terms == count:
        return found, ""
    share = f"{rung.terms} of the {count} terms explain {rung.explained:.2%} of the change"
    return summaries.simplified(found, rung.terms), f"In short ({share}):"


def term_rows(found: Findings) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [("term", "probability", "coefficient", "95% interval")]
    pairs = zip(found.terms, summaries.estimates(found), strict=True)
    for term, each in sorted(pairs, key=lambda pair: (not pair[1].selected, -pair[1].pip)):
        if each.selected or each.pip >= _WORTH_SHOWING:
            name = label(found.given, term) + ("" if each.selected else " (not selected)")
            interval = f"{number(each.lower, 5)} to {number(each.upper, 5)}"
            size = plus_minus(each.mean, each.sd, unit_of(found.nominal, term))
            rows.append((name, f"{each.pip:.2f}", size, interval))
    stated = {u.name for term in found.terms if kind_of(term) for u in term.unknowns}
    for name, own in summaries.selected_unknowns(found).items():
        if name in stated:
            continue
        interval = f"{number(own['lower'])} to {number(own['upper'])}"
        rows.append((f"{name} (inside a term)", "", plus_minus(own["mean"], own["sd"]), interval))
    return rows


def one_line(found: Findings, coefficients: np.ndarray) -> str:
    parts = summaries.perturbation(found, coefficients, 4)
    return "; ".join(p if len(parts) == 1 else f"{n}: {p}" for n, p in parts.items() if p != "0")


def ladder_rows(found: Findings) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [("terms", "explained", "free-run error", "perturbation")]
    for rung, values in zip(summaries.ladder(found), found.rungs, strict=True):
        error = f"{rung.free_run_error:.2%}" if rung.free_run_error < 100 else "diverges"
        rows.append((str(rung.terms), f"{rung.explained:.2%}", error, one_line(found, values)))
    return rows


def notes(found: Findings) -> list[str]:
    """What was not found, and the noise."""
    lines = []
    absent = [k for k in np.flatnonzero(~found.selected) if np.isfinite(found.summary[0, k])]
    bounds = [
        f"{label(found.given, found.terms[k])} {number(np.abs(found.summary[2:, k]).max(), 2)}"
        f" {unit_of(found.nominal, found.terms[k])}".rstrip()
        for k in sorted(absent, key=lambda k: found.terms[k].cost)[:_BOUNDS_SHOWN]
    ]
    if bounds:
        lines.append(f"Not found; at 95%, a coefficient is no larger than: {'; '.join(bounds)}")
    loaded = {name: size for name, size in found.diffusion.items() if name not in found.added}
    levels = {
        "Unmeasured force (sigma)": loaded if any(loaded.values()) else {},
        "Sensor noise": found.sensor_noise,
        f"Sensor {OFFSET}": found.flaws_by_kind[OFFSET] if not found.measurement else {},
        "Input noise": found.input_noise,
    }
    units = units_of(found.nominal)
    unit: dict[str, Any] = {"Unmeasured force (sigma)": units.intensity}
    unit |= dict.fromkeys(("Sensor noise", f"Sensor {OFFSET}", "Input noise"), units.name)
    for title, values in levels.items():
        own = unit.get(title, lambda _: "")
        if shown := [f"{n} {number(v, 3)} {own(n)}".rstrip() for n, v in values.items()]:
            lines.append(f"{title}: {', '.join(shown)}")
    present = itertools.compress(found.diffusion_terms, found.diffusion_values)
    if any(term.expression != 1 or term.first != term.second for term in present):
        for first, row in _diffusion_matrix(found, 3).items():
            lines += [
                f"Diffusion matrix [{first}, {second}] = {text}" for second, text in row.items()
            ]
    shape = f"; input between samples: {found.input_shape}" if found.nominal.inputs else ""
    sizes = f"{found.sample_count:,} samples; {len(found.terms)} candidates"
    return [*lines, f"Method: {found.method}; {sizes}{shape}"]


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def warning_lines(caveats: Iterable[Caveat]) -> list[str]:
    return [textwrap.fill(f"Warning {caveat}", 100, subsequent_indent="  ") for caveat in caveats]


def _assessment_text(found: Findings, assessment: Assessment) -> str:
    changes = parts_printout.part_rows(assessment) if found.verdict != "unexplained" else []
    sections = [
        [
            *textwrap.wrap(verdict(found), 100),
            *(f"  {line}" for line in parts_printout.statements(assessment)),
        ],
        [f"  {equation}" for equation in parts_printout.field_equation(found.nominal, assessment)],
        table(changes) if len(changes) > 1 else [],
        table(parts_printout.mode_rows(assessment)) if found.verdict != "unexplained" else [],
        *(
            [title, *(f"  {x}" for x in own)]
            for title, own in parts_printout.besides(found).items()
        ),
        parts_printout.notes(assessment),
        warning_lines(found.caveats),
    ]
    return page_of(sections)


def as_built_lines(found: Findings) -> list[str]:
    moves = (found.as_built or {}).items()
    return [str(Move(name, move["nominal"], move["change"], move["sd"])) for name, move in moves]


def besides_the_change(found: Findings) -> dict[str, list[str]]:
    """Sentences by their heading."""
    lists = {
        "In the measurement, and no change of the machine:": flaw_lines(found),
        "Unmeasured loads:": load_lines(found),
        "As built, by the baseline:": as_built_lines(found),
    }
    return {title: lines for title, lines in lists.items() if lines}


def as_text(found: Findings) -> str:
    if found.assessment:
        return _assessment_text(found, found.assessment)
    short, lead = short_story(found)
    story = [f"  {line}" for line in statements(short)]
    terms, ladder = term_rows(found), ladder_rows(found)
    headline = textwrap.wrap(verdict(found), 100)
    if found.verdict == "unexplained":
        return page_of([headline, warning_lines(found.caveats)])
    sections = [
        [*headline, *([lead] if lead else []), *story],
        *([title, *(f"  {x}" for x in own)] for title, own in besides_the_change(found).items()),
        [f"  {equation}" for equation in summaries.equations(found, 5).values()],
        table(terms) if len(terms) > 1 else [],
        table(ladder) if len(ladder) > 2 else [],
        notes(found),
        warning_lines(found.caveats),
    ]
    return page_of(sections)


def page_of(sections: Iterable[Sequence[str]]) -> str:
    return printable("\n\n".join("\n".join(section) for section in sections if section))


def printable(text: str) -> str:
    """With what standard output cannot encode spelled out, as zeta for a user's ζ."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"

    def spelled(sign: str) -> str:
        name = unicodedata.name(sign, "").lower()
        plain = name.split()[-1] if name.startswith("greek") else ascii(sign)[1:-1]
        return {"±": "+/-", "–": "-", "µ": "u"}.get(sign, plain)

    return text.translate({ord(c): spelled(c) for c in {*text} if not c.encode(encoding, "ignore")})


def _diffusion_matrix(found: Findings, digits: int | None = None) -> dict[str, dict[str, str]]:
    rows: dict[str, dict[str, list[Any]]] = {}
    for term, value in zip(found.diffusion_terms, found.diffusion_values, strict=True):
        if value:
            row = rows.setdefault(term.first, {})
            row.setdefault(term.second, []).append((value, term.expression))
    return {a: {b: show_sum(parts, digits) for b, parts in row.items()} for a, row in rows.items()}


def as_dict(found: Findings) -> dict[str, Any]:
    ranked = sorted(summaries.estimates(found), key=lambda each: (not each.selected, -each.pip))
    equations, updated = {}, summaries.equations(found)
    units, named = units_of(found.nominal), {term.name: term for term in found.terms}
    for name, added in summaries.perturbation(found, found.coefficients).items():
        terms = []
        for each in ranked:
            if (load := each.equations.get(name)) is not None and math.isfinite(each.mean):
                row = {key: value for key, value in vars(each).items() if key != "equations"}
                row["lower"], row["upper"] = sorted((load * each.lower, load * each.upper))
                if unit := unit_of(found.nominal, named[each.term], name):
                    row["unit"] = unit
                terms.append(row | {"mean": load * each.mean, "sd": abs(load) * each.sd})
        equations[name] = {"perturbation": added, "equation": updated[name], "terms": terms}
    return {
        "verdict": found.verdict,
        "advice": found.advice,
        "changed": found.changed,
        "equations": equations,
        "ladder": [
            {
                **vars(rung),
                "free_run_error": rung.free_run_error if rung.free_run_error < math.inf else None,
            }
            for rung in summaries.ladder(found)
        ],
        "diffusion": dict(found.diffusion),
        "sensor_noise": dict(found.sensor_noise),
        "warnings": [vars(caveat).copy() for caveat in found.caveats],
        "parameters": parameters(found),
        "elements": listed_elements(found),
        **parts_printout.as_dict(found.assessment),
        "as_built": {name: dict(move) for name, move in (found.as_built or {}).items()},
        "measurement": [fault.to_dict() for fault in found.measurement],
        "loads": listed_loads(found),
        "unknowns": summaries.selected_unknowns(found),
        "diffusion_matrix": _diffusion_matrix(found),
        "sensor_offsets": found.flaws_by_kind[OFFSET],
        "input_noise": dict(found.input_noise),
        "input_shape": found.input_shape,
        "method": found.method,
        "units": units.to_dict(),
    }
