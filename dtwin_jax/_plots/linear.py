"""The linear system nearest to a twin, or to its nominal model, over the record's motion."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Complex, Float
from scipy import linalg

from .._findings import Findings
from .._model import layout_of, physics_of
from .._terms import evaluate, symbol

_NUDGE = 0.1  # of a variable's deviation: wide enough to feel a jump, as that of dry friction


def responses(
    found: Findings, sensors: Sequence[Any], frequency: Float[np.ndarray, " line"], changed: bool
) -> Complex[np.ndarray, "line sensor source"]:
    """The sources are the inputs, and then a force in each equation.

    Slopes are averaged over the record, which is the best linear fit where the motion is normal.
    """
    physics, layout = physics_of(found.nominal), layout_of(found.nominal)
    highest = [symbol(name) for name in layout.highest]
    balances = {
        name: force - sum(mass * top for mass, top in zip(masses, highest, strict=True))
        for name, force, masses in zip(
            layout.coordinates, physics.forces, physics.mass, strict=True
        )
    }
    for index in np.flatnonzero(found.selected & changed):
        for name, weight in found.terms[index].loads:
            balances[name] += weight * found.coefficients[index] * found.terms[index].expression
    points = {**found.points, **found.inner, **dict.fromkeys(layout.highest, 0.0)}
    names, size = [*layout.states, *layout.inputs, *layout.highest], len(layout.states)
    direct, by_highest = np.split(_slopes([*balances.values()], names, points), [-len(highest)], 1)
    # Rows are in the states and the sources.
    tops = np.linalg.solve(-by_highest, np.hstack([direct, np.eye(len(highest))]))
    known = dict(zip(layout.states, np.eye(size, tops.shape[1]), strict=True))
    known |= dict(zip(layout.highest, tops, strict=True))
    rates = np.array([known[name + "'"] for name in layout.states])
    direct, by_highest = np.split(_slopes(sensors, names, points), [-len(highest)], axis=1)
    readings = np.pad(direct, ((0, 0), (0, len(highest)))) + by_highest @ tops
    triangle, turn = linalg.schur(rates[:, :size] + 0j, output="complex")[:2]
    drive, seen = turn.conj().T @ rates[:, size:], readings[:, :size] @ turn
    return readings[:, size:] + np.array(
        [
            linalg.solve_triangular(s * np.eye(size) - triangle, seen.T, trans=1).T @ drive
            for s in 2j * np.pi * frequency
        ]
    )


def _slopes(
    expressions: Sequence[Any], names: Sequence[str], points: Mapping[str, Any]
) -> Float[np.ndarray, "expression variable"]:
    slopes = np.zeros((len(expressions), len(names)))
    for row, expression in enumerate(expressions):
        for name in {variable.name for variable in expression.free_symbols} & set(names):
            nudge = _NUDGE * (np.std(points[name]) or 1.0)
            above, below = (
                evaluate(expression, {**points, name: points[name] + way})
                for way in (nudge, -nudge)
            )
            rises = np.nan_to_num(above - below, posinf=0.0, neginf=0.0)
            slopes[row, names.index(name)] = np.mean(rises) / (2 * nudge)
    return slopes
