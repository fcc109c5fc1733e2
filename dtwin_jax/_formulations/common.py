"""What every formulation takes and gives."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy
from jaxtyping import Bool, Float

from .._errors import Caveat
from .._kalman.arrays import Belief
from .._problem import RegressionProblem
from .._sampler import Preferences
from .._subsets import Constraints
from .._terms import DiffusionTerm, Term, evaluate


@dataclass(frozen=True)
class Part:
    """One regression, for some of the columns."""

    problem: RegressionProblem
    constraints: Constraints
    columns: np.ndarray


@dataclass
class Formulated:
    """The columns are the task's terms, then the offsets of the sensors in `offsets`."""

    parts: list[Part]
    points: dict[str, Float[np.ndarray, " sample"]]  # time, states and inputs over the data
    lengths: list[int]  # of the unbroken stretches that `points` joins
    input_shape: str
    longest_step: float
    caveats: list[Caveat]
    # The relative error of a free run, for the given values of the columns.
    free_run: Callable[[np.ndarray], float]
    # Per sensor: what was measured, what the model expected, and the standardised difference.
    fit: dict[str, Float[np.ndarray, "3 sample"]]
    final: Belief  # the state at the last sample
    offsets: Sequence[str] = ()
    sensor_noise: dict[str, float] = field(default_factory=dict)
    input_noise: dict[str, float] = field(default_factory=dict)
    diffusion_terms: Sequence[DiffusionTerm] = ()
    diffusion: Float[np.ndarray, " term"] = field(default_factory=lambda: np.zeros(0))
    diffusion_parts: Sequence[Part] = ()  # regressions for `diffusion`, where it is sampled
    unknowns: Float[np.ndarray, " unknown"] = field(default_factory=lambda: np.zeros(0))
    likelihood: Any = None  # from the columns' values to the exact likelihood of that model


def screen(
    terms: Sequence[Term], points: Mapping[str, Any]
) -> tuple[Bool[np.ndarray, " term"], list[Caveat]]:
    """Which terms can be used on these data, and a caveat that names the others."""
    size = max(np.size(values) for values in points.values())
    rows = {*range(0, size, max(1, size // 2000))}
    varying = {name: values for name, values in points.items() if np.size(values) > 1}
    rows.update(int(find(values)) for values in varying.values() for find in (np.argmin, np.argmax))
    index = np.array(sorted(rows))
    sample = {**points, **{name: values[index] for name, values in varying.items()}}
    faults: dict[Any, str] = {}
    for expression in {term.expression for term in terms if term.expression.free_symbols}:
        values = evaluate(expression, sample)
        largest = np.abs(values).max()
        spike = expression.has(sympy.exp) and largest > 1e12 * max(np.median(np.abs(values)), 1)
        if not largest < 1e100 or spike:
            faults[expression] = "overflow or are undefined"
        elif np.ptp(values) <= 1e-13 * largest:
            faults[expression] = "are constant"
    caveats = []
    for fault in sorted(set(faults.values())):
        names = dict.fromkeys(term.name for term in terms if faults.get(term.expression) == fault)
        message = (
            f"These terms {fault} on the record and were set aside: {', '.join(names)}. "
            "To test them, use a record or units in which they vary moderately."
        )
        caveats.append(Caveat("terms_set_aside", message))
    return np.array([term.expression not in faults for term in terms], bool), caveats


def preferences_of(given: Constraints, weighted: bool = True) -> Preferences:
    """The paper's prior, which does not standardise, also weighs all terms alike."""
    cost = np.where(given.allowed & weighted, given.cost + math.log(given.mean_weight), 0.0)
    return Preferences(-cost, given.forced, given.allowed, given.sign.astype(int))
