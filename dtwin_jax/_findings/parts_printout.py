"""An assessment of a structure's parts, as text for people and as plain data for programs."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._model import Model, tables_of
from .._model.variation import ALL_STIFFNESS
from .assessment import Assessment
from .findings import Findings
from .meaning import number, plus_minus
from .surroundings import flaw_lines

_WORTH_SHOWING = 0.05
_MODES_SHOWN = 10


def _part(assessment: Assessment, change: int) -> dict[str, float]:
    unit = float(assessment.unit[change])
    return {
        "nominal": float(assessment.nominal[change]),
        "pip": float(assessment.pip[change]),
        "change": unit * float(assessment.mean[change]),
        "sd": abs(unit) * float(assessment.sd[change]),
        "detectable": abs(unit) * float(assessment.detectable[change]),
    }


def parts(assessment: Assessment) -> dict[str, dict[str, Any]]:
    """Every change that was weighed, in the units of its parameter."""
    return {name: _part(assessment, k) for k, name in enumerate(assessment.names)}


def groups(assessment: Assessment) -> list[dict[str, Any]]:
    return [
        {"parts": [assessment.names[k] for k in each.members], "pip": each.pip}
        for each in assessment.groups
    ]


def as_dict(assessment: Assessment | None) -> dict[str, Any]:
    if assessment is None:
        return {"parts": {}, "groups": [], "modes": [], "temperature": {}}
    found = {"parts": parts(assessment), "groups": groups(assessment)}
    return found | {
        "modes": copy.deepcopy(assessment.modes),
        "temperature": dict(assessment.weather),
    }


def _size(move: Mapping[str, float]) -> str:
    if not move["nominal"]:
        return plus_minus(move["change"], move["sd"])
    mean, sd = 100 * move["change"] / move["nominal"], 100 * move["sd"] / abs(move["nominal"])
    digits = 1 if sd > 0.05 else 2
    return f"{mean:+.{digits}f}% ± {sd:.{digits}f}%"


def size_of(assessment: Assessment, change: int) -> str:
    return _size(_part(assessment, change))


def _label(assessment: Assessment, change: int) -> str:
    span = assessment.spans[change]
    return assessment.names[change] + (f" (from {span[0]:.4g} to {span[1]:.4g})" if span else "")


def statements(assessment: Assessment) -> list[str]:
    """One line per change, or per group of changes that the record cannot tell apart."""
    lines, selected = [], np.flatnonzero(assessment.selected).tolist()
    if [assessment.names[k] for k in selected] == [ALL_STIFFNESS] and not assessment.groups:
        return [f"{ALL_STIFFNESS}: {size_of(assessment, selected[0])}"]
    for name, move in assessment.parameters.items():
        change = assessment.names.index(name)
        causes = {k for k in selected if k == change or change in assessment.members[k]}
        group = next((each for each in assessment.groups if causes & set(each.members)), None)
        if group is None:
            new = "" if assessment.nominal[change] else "new, "
            lines.append(f"{_label(assessment, change)}: {new}{_size(move)}")
        else:
            rivals = [
                f"{_label(assessment, k)} {size_of(assessment, k)} ({assessment.pip[k]:.2f})"
                for k in group.members
            ]
            lines.append(
                f"one of these, which the record cannot tell apart: {'; or '.join(rivals)}"
            )
    return list(dict.fromkeys(lines))


def field_equation(model: Model, assessment: Assessment) -> list[str]:
    """The partial differential equation with its new terms, and where its parameters differ."""
    lines = []
    for text in (tables_of(model).get("fields") or {}).values():
        left, right = (side.strip() for side in text.split("="))
        wheres = []
        for name, move in assessment.parameters.items():
            change, value = assessment.names.index(name), move["nominal"] + move["change"]
            if term := assessment.terms[change]:
                negative = (value < 0) != term.startswith("-")
                right += f" {'-' if negative else '+'} {number(abs(value))}*{term.lstrip('-')}"
            else:
                span = assessment.spans[change]
                place = f" from {span[0]:.4g} to {span[1]:.4g}" if span else ""
                wheres.append(f"{name.partition('[')[0]} = {number(value)}{place}")
        right = right.removeprefix("0 + ") if not right.startswith("0 - ") else f"-{right[4:]}"
        lines.append(f"{left} = {right}" + (f", with {', '.join(wheres)}" if wheres else ""))
    return lines


def part_rows(assessment: Assessment, least: float = _WORTH_SHOWING) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [
        ("part", "probability", "change if it occurred", "smallest seen")
    ]
    for change in np.flatnonzero(assessment.selected | (assessment.pip >= least)).tolist():
        sizes = size_of(assessment, change), limit_of(assessment, change)
        rows.append((_label(assessment, change), f"{assessment.pip[change]:.2f}", *sizes))
    return rows


def limit_of(assessment: Assessment, change: int) -> str:
    limit = assessment.detectable[change]
    if not assessment.nominal[change]:
        return number(limit * assessment.unit[change], 2)
    return f"{limit:.1%}" if limit < 0.9 else "none"


def mode_rows(assessment: Assessment, most: int | None = _MODES_SHOWN) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [
        ("mode", "Hz", "damping", f"shape at {', '.join(assessment.channels)}")
    ]
    for count, mode in enumerate(assessment.modes[:most], 1):
        frequency, damping = mode["frequency"], mode.get("damping")
        rows.append(
            (
                str(count),
                plus_minus(frequency["mean"], frequency["sd"]),
                f"{damping['mean']:.2%} ± {damping['sd']:.2%}" if damping else "",
                " ".join(f"{each['mean']:+.2f}" for each in mode["shape"].values()),
            )
        )
    return rows


def besides(found: Findings) -> dict[str, list[str]]:
    return {"Against the median sensor:": flaw_lines(found)} if found.measurement else {}


def notes(assessment: Assessment) -> list[str]:
    """What would have been seen, the weather, and how well the spectra fit."""
    own = assessment.nominal_parts
    ranked = sorted(own, key=lambda k: assessment.detectable[k])
    best, middle, worst = ranked[0], ranked[len(ranked) // 2], ranked[-1]
    seen = f"Smallest change that would have been seen: {limit_of(assessment, middle)}"
    if len(own) > 1:
        ends = (f"{limit_of(assessment, k)} in {assessment.names[k]}" for k in (best, worst))
        seen += f" in the median part; {', '.join(ends)}"
    weather = {name: 100 * value for name, value in assessment.weather.items()}
    warmth = "Put down to temperature: all stiffness "
    warmth += f"{weather['effect']:+.2f}% ± {weather['effect_sd']:.2f}%"
    if "per_degree" in weather:
        warmth += f"; per degree {weather['per_degree']:+.3f}% ± {weather['per_degree_sd']:.3f}%"
    band = f"{assessment.frequency[0]:.3g} to {assessment.frequency[-1]:.3g} Hz"
    widened = f"intervals widened {assessment.dispersion**0.5:.1f} times for the misfit"
    humming = (
        f"Tones, left out of the fit: {', '.join(f'{each:.4g}' for each in assessment.tones)} Hz"
    )
    return [
        seen,
        warmth,
        *[humming] * bool(assessment.tones),
        f"Method: spectral; {len(assessment.modes)} modes from {band}; {widened}",
    ]
