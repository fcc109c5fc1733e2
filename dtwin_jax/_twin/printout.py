"""A twin as text for people, and as plain data for programs."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import Caveat
from .._terms import show_sum
from .meaning import label, moves, number, plus_minus, statements, verdict

if TYPE_CHECKING:
    from .twin import Twin

_WORTH_SHOWING = 0.05
_SHORT_STORY = 0.99  # share of the full perturbation's effect
_LONG = 4  # terms; a longer perturbation is led by a rung
_BOUNDS_SHOWN = 6


def short_story(twin: "Twin") -> tuple["Twin", str]:
    """The rung to lead with, and a sentence that says so where it is not the whole."""
    if len(twin.terms) <= _LONG:
        return twin, ""
    # A small share can still matter, as damping does, and the free run shows when.
    tolerable = 3 * twin.ladder[-1].free_run_error + 0.01
    good = (r for r in twin.ladder if r.explained >= _SHORT_STORY and r.free_run_error <= tolerable)
    rung = next(good, twin.ladder[-1])
    if rung.terms == len(twin.terms):
        return twin, ""
    share = (
        f"{rung.terms} of the {len(twin.terms)} terms explain {rung.explained:.2%} of the change"
    )
    return twin.simplified(rung.terms), f"In short ({share}):"


def term_rows(twin: "Twin") -> list[tuple[str, ...]]:
    found = twin._findings
    rows: list[tuple[str, ...]] = [("term", "probability", "coefficient", "95% interval")]
    for term, estimate in sorted(
        zip(found.terms, twin.candidates, strict=True), key=lambda p: (not p[1].selected, -p[1].pip)
    ):
        if estimate.selected or estimate.pip >= _WORTH_SHOWING:
            name = label(twin.nominal, term) + ("" if estimate.selected else " (not selected)")
            interval = f"{number(estimate.lower, 5)} to {number(estimate.upper, 5)}"
            rows.append(
                (name, f"{estimate.pip:.2f}", plus_minus(estimate.mean, estimate.sd), interval)
            )
    for name, value in twin.unknowns.items():
        interval = f"{number(value['lower'])} to {number(value['upper'])}"
        rows.append(
            (f"{name} (inside a term)", "", plus_minus(value["mean"], value["sd"]), interval)
        )
    return rows


def ladder_rows(twin: "Twin") -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [("terms", "explained", "free-run error", "perturbation")]
    for rung, values in zip(twin.ladder, twin._findings.rungs, strict=True):
        parts = twin._perturbation(values, 4)
        text = "; ".join(
            p if len(parts) == 1 else f"{n}: {p}" for n, p in parts.items() if p != "0"
        )
        error = f"{rung.free_run_error:.2%}" if rung.free_run_error < 100 else "diverges"
        rows.append((str(rung.terms), f"{rung.explained:.2%}", error, text))
    return rows


def notes(twin: "Twin") -> list[str]:
    """What was not found, and the noise."""
    found, lines = twin._findings, []
    absent = [k for k in np.flatnonzero(~found.selected) if np.isfinite(found.summary[0, k])]
    bounds = [
        f"{label(twin.nominal, found.terms[k])} {number(np.abs(found.summary[2:, k]).max(), 2)}"
        for k in sorted(absent, key=lambda k: found.terms[k].cost)[:_BOUNDS_SHOWN]
    ]
    if bounds:
        lines.append(f"Not found; at 95%, a coefficient is no larger than: {'; '.join(bounds)}")
    levels = {
        "Unmeasured force (σ)": twin.diffusion if any(twin.diffusion.values()) else {},
        "Sensor noise": twin.sensor_noise,
        "Sensor offset": twin.sensor_offsets,
        "Input noise": twin.input_noise,
    }
    for title, values in levels.items():
        if values:
            lines.append(f"{title}: {', '.join(f'{n} {number(v, 3)}' for n, v in values.items())}")
    if any(
        t.expression != 1 or t.first != t.second
        for t, v in zip(found.diffusion_terms, found.diffusion_values, strict=True)
        if v
    ):
        for first, row in _diffusion_matrix(twin, 3).items():
            lines += [f"Diffusion Γ[{first}, {second}] = {text}" for second, text in row.items()]
    shape = f"; input between samples: {twin.input_shape}" if twin.nominal.inputs else ""
    return [
        *lines,
        f"Method: {twin.method}; {found.sample_count:,} samples; "
        f"{len(found.terms)} candidates{shape}",
    ]


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def warning_lines(caveats: Iterable[Caveat]) -> list[str]:
    return [textwrap.fill(f"Warning {caveat}", 100, subsequent_indent="  ") for caveat in caveats]


def as_text(twin: "Twin") -> str:
    short, lead = short_story(twin)
    story = [f"  {line}" for line in statements(short._findings)]
    terms, ladder = term_rows(twin), ladder_rows(twin)
    sections = [
        [verdict(twin._findings), *([lead] if lead else []), *story],
        [f"  {equation}" for equation in twin._equations(5).values()],
        table(terms) if len(terms) > 1 else [],
        table(ladder) if len(ladder) > 2 else [],
        notes(twin),
        warning_lines(twin.warnings),
    ]
    return "\n\n".join("\n".join(section) for section in sections if section)


def _diffusion_matrix(twin: "Twin", digits: int | None = None) -> dict[str, dict[str, str]]:
    entries: dict[str, dict[str, list[Any]]] = {}
    for term, value in zip(
        twin._findings.diffusion_terms, twin._findings.diffusion_values, strict=True
    ):
        if value:
            entries.setdefault(term.first, {}).setdefault(term.second, []).append(
                (value, term.expression)
            )
    return {
        a: {b: show_sum(parts, digits) for b, parts in row.items()} for a, row in entries.items()
    }


def as_dict(twin: "Twin") -> dict[str, Any]:
    ranked = sorted(twin.candidates, key=lambda estimate: (not estimate.selected, -estimate.pip))
    equations = {}
    for name, perturbation in twin.perturbation.items():
        terms = []
        for each in ranked:
            if name in each.equations and math.isfinite(each.mean):
                load = each.equations[name]
                lower, upper = sorted((load * each.lower, load * each.upper))
                numbers = {"pip": each.pip, "mean": load * each.mean, "sd": abs(load) * each.sd}
                rest = {
                    "lower": lower,
                    "upper": upper,
                    "place": each.place,
                    "meaning": each.meaning,
                }
                terms.append({"term": each.term, **numbers, "selected": each.selected, **rest})
        equations[name] = {
            "perturbation": perturbation,
            "equation": twin.equations[name],
            "terms": terms,
        }
    return {
        "changed": twin.changed,
        "equations": equations,
        "ladder": [
            {
                **vars(rung),
                "free_run_error": rung.free_run_error if rung.free_run_error < math.inf else None,
            }
            for rung in twin.ladder
        ],
        "diffusion": dict(twin.diffusion),
        "sensor_noise": dict(twin.sensor_noise),
        "warnings": [vars(caveat).copy() for caveat in twin.warnings],
        "parameters": {
            move.name: {"nominal": move.nominal, "change": float(move.change), "sd": float(move.sd)}
            for move in moves(twin._findings).values()
        },
        "unknowns": twin.unknowns,
        "diffusion_matrix": _diffusion_matrix(twin),
        "sensor_offsets": dict(twin.sensor_offsets),
        "input_noise": dict(twin.input_noise),
        "input_shape": twin.input_shape,
        "method": twin.method,
    }
