"""Judge an answer against the truth, as functions and not by their spelling."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from .answers import Answer
from .changes import Change, changed
from .formulas import evaluate
from .plants import Plant
from .systems import System
from .visibility import VISIBLE

_POINTS = 400
_SAME = 1e-9  # relative; far above rounding, and far below what one more term could approximate
_FAR_IN_SD, _FAR_AS_SHARE = 4.0, 0.1  # a size is wrong if it is off by more than both
_FAR_EDGE = 0.25  # as a share
# These come with right answers as readily as with wrong ones, and put no one on guard.
_HARMLESS = {"terms_set_aside", "missing_samples", "unused_columns", "reading", "units"}


@dataclass(frozen=True)
class Score:
    """`outcome` is quiet, exact, missed, wrong, false alarm, undecided, unexplained, or a failure.

    Only under the verdict `changed` do the terms count.
    """

    outcome: str
    warned: bool
    covered: tuple[bool, ...] = ()  # per term, where the terms are the right ones

    @property
    def right(self) -> bool:
        return self.outcome in ("quiet", "exact")

    @property
    def misleading(self) -> bool:
        """It states a change that is not there, and gives no warning."""
        return self.outcome in ("wrong", "false alarm") and not self.warned


def visible(system: System) -> set[str]:
    return {name for name, size in system.sizes.items() if size >= VISIBLE}


def score(system: System, answer: Answer) -> Score:
    warned = bool(set(answer.warnings) - _HARMLESS)
    if answer.failure:
        return Score(answer.failure, warned)
    if answer.verdict in ("undecided", "unexplained"):
        return Score(answer.verdict, warned)
    if answer.verdict == "unchanged":
        return Score("missed" if visible(system) else "quiet", warned)
    if not system.changes:
        return Score("false alarm", warned)
    for count in range(len(system.changes), 0, -1):
        for names in itertools.combinations(system.changes, count):
            truth = true_coefficients(system, [system.changes[name] for name in names], answer)
            if truth is None:
                continue
            pairs = list(zip(answer.terms, truth.tolist(), strict=True))
            covered = tuple(found.lower <= true <= found.upper for found, true in pairs)
            if any(
                abs(found.mean - true) > max(_FAR_IN_SD * found.sd, _FAR_AS_SHARE * abs(true))
                for found, true in pairs
            ):
                return Score("wrong", warned, covered)
            return Score("exact" if visible(system) <= set(names) else "missed", warned, covered)
    return Score("wrong", warned)


def true_coefficients(system: System, changes: list[Change], answer: Answer) -> np.ndarray | None:
    """Those with which the answer's terms are these changes; None if terms lack or are to spare.

    The two are compared at points drawn independently over the range of each variable, since
    different functions can agree along one trajectory.
    """
    rng, plant = np.random.default_rng(0), system.plant
    points = {name: rng.uniform(*ends, _POINTS) for name, ends in system.ranges.items()}
    factors = {name: factor for change in changes for name, factor in change.factors.items()}
    numbers = {f.term: factors.get(f.term) for f in answer.terms if _is_number(f.term, plant)}
    inner = _true_unknowns(changes, answer)
    if None in numbers.values() or inner is None:
        return None
    # A parameter that the answer names is put right in the nominal model. The terms do the rest.
    moved = {name: plant.parameters[name] * (factors[name] - 1) for name in numbers}
    truth, plant = changed(plant, changes), changed(plant, [Change({n: factors[n] for n in moved})])
    terms = [found for found in answer.terms if found.term not in numbers]
    # The product's state of hysteresis is a stretch, and the zoo's a share of the edge.
    edges = [change.edge for change in changes if change.states]
    seen = points | ({"z": points["z"] * edges[0]} if edges else {})
    nominal = _highest(plant, plant.forces, points)
    target = (_highest(truth, plant.forces, points) - nominal).ravel()
    inertia = np.array([evaluate(m, points, plant.parameters) for m in plant.inertia.values()])
    # Each equation counts alike, whatever its units.
    weights = 1 / nominal.std(axis=1, keepdims=True)
    target = target * np.repeat(weights, _POINTS)
    columns = []
    for found in terms:
        values = evaluate(found.term, seen, {**plant.parameters, **inner})
        loads = [found.equations.get(name, 0.0) for name in plant.forces]
        columns.append((weights * np.outer(loads, values) / inertia).ravel())
    design = np.reshape(columns, (len(terms), len(target))).T
    if not np.isfinite(design).all():
        return None
    coefficients = _solution(design, target)
    spare = (_solution(np.delete(design, k, axis=1), target) for k in range(len(columns)))
    if coefficients is None or any(each is not None for each in spare):
        return None
    sizes = iter(coefficients.tolist())
    return np.array([moved[f.term] if f.term in moved else next(sizes) for f in answer.terms])


def _is_number(term: str, plant: Plant) -> bool:
    return term in plant.parameters or term.startswith(("all ", "coefficient of "))


def _true_unknowns(changes: list[Change], answer: Answer) -> dict[str, float] | None:
    """The true edge for each size inside an element; None for an element that no change has."""
    inner = {}
    for name, value in answer.unknowns.items():
        loop = name in ("beta", "gamma")
        edges = [change.edge for change in changes if change.edge and bool(change.states) == loop]
        if not edges or not (loop or name.startswith("gap")):
            return None
        inner[name] = min(edges, key=lambda edge: abs(edge - value))
        if not loop and abs(value / inner[name] - 1) > _FAR_EDGE:
            return None
    return inner


def _highest(plant: Plant, names: Iterable[str], points: Mapping[str, np.ndarray]) -> np.ndarray:
    texts = (f"({plant.forces[name]})/({plant.inertia[name]})" for name in names)
    return np.array([evaluate(text, points, plant.parameters) for text in texts])


def _solution(design: np.ndarray, target: np.ndarray) -> np.ndarray | None:
    norms = np.linalg.norm(design, axis=0) + 1e-300
    coefficients = np.linalg.lstsq(design / norms, target, rcond=1e-14)[0] / norms
    left = np.linalg.norm(target - design @ coefficients)
    return coefficients if left <= _SAME * np.linalg.norm(target) else None
