"""A survey of a structure's parts, as text for people and as plain data for programs."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._formulations.spectral.changes import ALL_STIFFNESS
from .._model import Model, tables_of
from .findings import Findings
from .meaning import number, plus_minus
from .surroundings import flaw_lines
from .survey import Survey

_WORTH_SHOWING = 0.05
_MODES_SHOWN = 10


def parameters(survey: Survey) -> dict[str, dict[str, float]]:
    return copy.deepcopy(survey.parameters)


def parts(survey: Survey) -> dict[str, dict[str, Any]]:
    """Every change that was weighed, in the units of its parameter."""
    rows = {}
    for k, name in enumerate(survey.names):
        unit = float(survey.unit[k])
        rows[name] = {
            "nominal": float(survey.nominal[k]),
            "pip": float(survey.pip[k]),
            "change": unit * float(survey.mean[k]),
            "sd": abs(unit) * float(survey.sd[k]),
            "detectable": abs(unit) * float(survey.detectable[k]),
        }
    return rows


def groups(survey: Survey) -> list[dict[str, Any]]:
    return [
        {"parts": [survey.names[k] for k in each.members], "pip": each.pip}
        for each in survey.groups
    ]


def as_dict(survey: Survey | None) -> dict[str, Any]:
    if survey is None:
        return {"parts": {}, "groups": [], "modes": [], "temperature": {}}
    found = {"parts": parts(survey), "groups": groups(survey)}
    return found | {"modes": copy.deepcopy(survey.modes), "temperature": dict(survey.weather)}


def _size(move: Mapping[str, float]) -> str:
    if not move["nominal"]:
        return plus_minus(move["change"], move["sd"])
    mean, sd = 100 * move["change"] / move["nominal"], 100 * move["sd"] / abs(move["nominal"])
    digits = 1 if sd > 0.05 else 2
    return f"{mean:+.{digits}f}% ± {sd:.{digits}f}%"


def size_of(survey: Survey, change: int) -> str:
    return _size(parts(survey)[survey.names[change]])


def _label(survey: Survey, change: int) -> str:
    span = survey.spans[change]
    return survey.names[change] + (f" (from {span[0]:.4g} to {span[1]:.4g})" if span else "")


def statements(survey: Survey) -> list[str]:
    """One line per change, or per group of changes that the record cannot tell apart."""
    lines, selected = [], np.flatnonzero(survey.selected).tolist()
    if [survey.names[k] for k in selected] == [ALL_STIFFNESS] and not survey.groups:
        return [f"{ALL_STIFFNESS}: {size_of(survey, selected[0])}"]
    for name, move in survey.parameters.items():
        change = survey.names.index(name)
        causes = {k for k in selected if k == change or change in survey.members[k]}
        group = next((each for each in survey.groups if causes & set(each.members)), None)
        if group is None:
            new = "" if survey.nominal[change] else "new, "
            lines.append(f"{_label(survey, change)}: {new}{_size(move)}")
        else:
            rivals = [
                f"{_label(survey, k)} {size_of(survey, k)} ({survey.pip[k]:.2f})"
                for k in group.members
            ]
            lines.append(
                f"one of these, which the record cannot tell apart: {'; or '.join(rivals)}"
            )
    return list(dict.fromkeys(lines))


def field_equation(model: Model, survey: Survey) -> list[str]:
    """The partial differential equation with its new terms, and where its parameters differ."""
    lines = []
    for text in (tables_of(model).get("fields") or {}).values():
        left, right = (side.strip() for side in text.split("="))
        wheres = []
        for name, move in parameters(survey).items():
            change, value = survey.names.index(name), move["nominal"] + move["change"]
            if term := survey.terms[change]:
                negative = (value < 0) != term.startswith("-")
                right += f" {'-' if negative else '+'} {number(abs(value))}*{term.lstrip('-')}"
            else:
                span = survey.spans[change]
                place = f" from {span[0]:.4g} to {span[1]:.4g}" if span else ""
                wheres.append(f"{name.partition('[')[0]} = {number(value)}{place}")
        right = right.removeprefix("0 + ") if not right.startswith("0 - ") else f"-{right[4:]}"
        lines.append(f"{left} = {right}" + (f", with {', '.join(wheres)}" if wheres else ""))
    return lines


def part_rows(survey: Survey, least: float = _WORTH_SHOWING) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [
        ("part", "probability", "change if it occurred", "smallest seen")
    ]
    for change in np.flatnonzero(survey.selected | (survey.pip >= least)).tolist():
        sizes = size_of(survey, change), limit_of(survey, change)
        rows.append((_label(survey, change), f"{survey.pip[change]:.2f}", *sizes))
    return rows


def limit_of(survey: Survey, change: int) -> str:
    limit = survey.detectable[change]
    if not survey.nominal[change]:
        return number(limit * survey.unit[change], 2)
    return f"{limit:.1%}" if limit < 0.9 else "none"


def mode_rows(survey: Survey, most: int | None = _MODES_SHOWN) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [
        ("mode", "Hz", "damping", f"shape at {', '.join(survey.channels)}")
    ]
    for count, mode in enumerate(survey.modes[:most], 1):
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


def tones(survey: Survey | None) -> list[dict[str, Any]]:
    """As loads, although a hum of the sensors looks the same, and where they act is not known."""
    hertz = survey.tones if survey else []
    return [{"equation": "", "kind": "tone", "pip": 1.0, "frequency": each} for each in hertz]


def besides(found: Findings) -> dict[str, list[str]]:
    return {"Against the median sensor:": flaw_lines(found)} if found.measurement else {}


def notes(survey: Survey) -> list[str]:
    """What would have been seen, the weather, and how well the spectra fit."""
    own = [k for k, members in enumerate(survey.members) if members == [k] and survey.nominal[k]]
    ranked = sorted(own, key=lambda k: survey.detectable[k])
    best, middle, worst = ranked[0], ranked[len(ranked) // 2], ranked[-1]
    seen = f"Smallest change that would have been seen: {limit_of(survey, middle)}"
    if len(own) > 1:
        ends = (f"{limit_of(survey, k)} in {survey.names[k]}" for k in (best, worst))
        seen += f" in the median part; {', '.join(ends)}"
    weather = {name: 100 * value for name, value in survey.weather.items()}
    warmth = "Put down to temperature: all stiffness "
    warmth += f"{weather['effect']:+.2f}% ± {weather['effect_sd']:.2f}%"
    if "per_degree" in weather:
        warmth += f"; per degree {weather['per_degree']:+.3f}% ± {weather['per_degree_sd']:.3f}%"
    band = f"{survey.frequency[0]:.3g} to {survey.frequency[-1]:.3g} Hz"
    widened = f"intervals widened {survey.dispersion**0.5:.1f} times for the misfit"
    humming = f"Tones, left out of the fit: {', '.join(f'{each:.4g}' for each in survey.tones)} Hz"
    return [
        seen,
        warmth,
        *[humming] * bool(survey.tones),
        f"Method: spectral; {len(survey.modes)} modes from {band}; {widened}",
    ]
