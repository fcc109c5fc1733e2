"""The linear system nearest to a model with terms, over a record's motion."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy import linalg

from .._candidates import Parameter, Term
from .._model import Model, layout_of, physics_of, variation
from .._terms import evaluate

_NUDGE = 0.1  # of a variable's deviation: wide enough to feel a jump, as that of dry friction


class Linear(NamedTuple):
    """Columns are the states, and then the sources: the inputs, and a force in each equation."""

    rates: Float[np.ndarray, "state column"]
    readings: Float[np.ndarray, "sensor column"]

    @classmethod
    def of(
        cls,
        model: Model,
        points: Mapping[str, Any],
        terms: Iterable[tuple[Term, float]] = (),
        sensors: Sequence[Any] = (),
    ) -> "Linear":
        """Slopes are averaged over `points`: the best linear fit, where the motion is normal."""
        physics, layout = physics_of(model), layout_of(model)
        forces = dict(zip(layout.coordinates, physics.forces, strict=True))
        terms = [(term, float(size)) for term, size in terms if size]
        changes = {term.name: size for term, size in terms if isinstance(term, Parameter)}
        for name, parts in variation.added(physics, changes).items():
            forces[name] += variation.total(parts)
        for term, size in terms:
            for name, weight in () if isinstance(term, Parameter) else term.loads:
                forces[name] += weight * size * term.expression
        points = {**points, **dict.fromkeys(layout.highest, 0.0)}
        names, count = [*layout.states, *layout.inputs, *layout.highest], len(layout.highest)
        direct, by_highest = np.split(_slopes([*forces.values()], names, points), [-count], 1)
        mass = [
            [np.mean(evaluate(m, points)) if m != 0 else 0.0 for m in row] for row in physics.mass
        ]
        tops = np.linalg.solve(mass - by_highest, np.hstack([direct, np.eye(count)]))
        known = dict(zip(layout.states, np.eye(len(layout.states), tops.shape[1]), strict=True))
        known |= dict(zip(layout.highest, tops, strict=True))
        direct, by_highest = np.split(_slopes(sensors, names, points), [-count], axis=1)
        readings = np.pad(direct, ((0, 0), (0, count))) + by_highest @ tops
        return cls(np.array([known[name + "'"] for name in layout.states]), readings)

    @property
    def fastest_decay(self) -> float:
        """In e-foldings per unit time."""
        drift = np.nan_to_num(self.rates[:, : len(self.rates)], posinf=0.0, neginf=0.0)
        return float(-np.real(np.linalg.eigvals(drift)).min())

    def response(
        self, frequency: Float[np.ndarray, " line"]
    ) -> Complex[np.ndarray, "line sensor source"]:
        size = len(self.rates)
        triangle, turn = linalg.schur(self.rates[:, :size] + 0j, output="complex")[:2]
        drive, seen = turn.conj().T @ self.rates[:, size:], self.readings[:, :size] @ turn
        through = [
            linalg.solve_triangular(s * np.eye(size) - triangle, seen.T, trans=1).T @ drive
            for s in 2j * np.pi * frequency
        ]
        return self.readings[:, size:] + np.array(through)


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
            with np.errstate(all="ignore"):
                rises = np.nan_to_num(above - below, posinf=0.0, neginf=0.0)
            slopes[row, names.index(name)] = np.mean(rises) / (2 * nudge)
    return slopes
