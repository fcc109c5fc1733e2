"""The selected terms that are elements, with their sizes by name."""

import dataclasses
from typing import Any

import numpy as np

from .._candidates import Term
from .._candidates.elements import (
    CLEARANCE,
    COULOMB,
    DEAD_ZONE,
    FRICTION,
    HYSTERESIS,
    SATURATION,
    SWITCH,
)
from .._model import physics_of
from .._terms import evaluate
from .findings import Z95, Findings

_LONG_AGO = -1e30
# What each kind calls its coefficient, and its unknowns.
_NAMES = {
    CLEARANCE: ("stiffness", "gap"),
    DEAD_ZONE: ("slope", "gap"),
    SATURATION: ("slope", "limit"),
    FRICTION: ("force",),
    HYSTERESIS: ("stiffness", "beta", "gamma"),
    SWITCH: ("size", "time"),
}


def kind_of(term: Term) -> str | None:
    return FRICTION if term.meaning == COULOMB else term.meaning if term.meaning in _NAMES else None


def resisting(found: Findings, term: Term) -> float:
    """The sign of a coefficient that resists, however the equation is written."""
    row = list(found.nominal.equations).index(term.equations[0])
    mass = physics_of(found.nominal).mass[row][row]
    return -float(np.sign(np.mean(evaluate(mass, found.points))))


def sizes_of(found: Findings, index: int) -> dict[str, tuple[float, float]]:
    """Mean and deviation of the coefficient, and then of each unknown."""
    term, (mean, sd) = found.terms[index], found.summary[:2, index].tolist()
    kind, rows = kind_of(term) or "", found.draws[:, index] != 0
    if kind != SWITCH:
        mean *= 1.0 if term.place in found.nominal.inputs else resisting(found, term)
    sizes = [(mean, sd)]
    for unknown in term.unknowns:
        draws = found.unknown_draws[rows | ~rows.any(), found.unknowns.index(unknown)]
        lower, upper = np.quantile(draws, [0.025, 0.975])  # as for a coefficient
        sizes.append((found.inner[unknown.name], float(upper - lower) / (2 * Z95)))
    return dict(zip(_NAMES[kind], sizes, strict=False))


def after_switches(found: Findings) -> Findings:
    """With every switch long past, for a future whose clock is not the record's."""
    times = {u for term in found.terms if term.meaning == SWITCH for u in term.unknowns}
    past = np.array([unknown in times for unknown in found.unknowns], bool)
    return dataclasses.replace(
        found,
        unknown_values=np.where(past, _LONG_AGO, found.unknown_values),
        unknown_draws=np.where(past, _LONG_AGO, found.unknown_draws),
    )


def listed_elements(found: Findings) -> list[dict[str, Any]]:
    """An unexplained twin claims none, and friction that pushes is none."""
    rows = []
    for index in np.flatnonzero(found.selected).tolist() if found.verdict != "unexplained" else ():
        if kind := kind_of(term := found.terms[index]):
            values = {n: {"mean": m, "sd": sd} for n, (m, sd) in sizes_of(found, index).items()}
            row = {"kind": kind, "place": term.place, "pip": float(found.pip[index])}
            if kind != FRICTION or values["force"]["mean"] > 0:
                rows.append({**row, "values": values})
    return rows
