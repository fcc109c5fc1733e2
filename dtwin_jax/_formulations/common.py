"""What every formulation gives."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float

from .._candidates import Candidate
from .._errors import Caveat
from .._kalman.arrays import Belief
from .._loops import namespace
from .._problem import RegressionProblem
from .._sampler import Preferences
from .._subsets import Constraints
from .._surroundings import Surroundings
from .._system import DiffusionTerm
from .task import Task


@dataclass(frozen=True)
class Part:
    """One regression, for some of the columns."""

    problem: RegressionProblem
    constraints: Constraints
    columns: np.ndarray
    # The changes that are the same as a flaw. Their odds against it are the same beside any other.
    flawlike: Any = np.False_


@dataclass
class Formulated:
    """The columns are the task's terms, then `others`, which are no change of the machine."""

    parts: list[Part]
    points: Mapping[str, Float[np.ndarray, " sample"]]  # time, states and inputs over the data
    lengths: list[int]  # of the unbroken stretches that `points` joins
    caveats: list[Caveat]
    # Per sensor: what was measured, what the model expected, and the standardised difference.
    fit: dict[str, Float[np.ndarray, "3 sample"]]
    input_shape: str
    longest_step: float
    free_run: Callable[[np.ndarray], float]  # its relative error, for these values of the columns
    final: Belief  # the state at the last sample
    others: Sequence[Candidate] = ()
    sensor_noise: dict[str, float] = field(default_factory=dict)
    input_noise: dict[str, float] = field(default_factory=dict)
    diffusion_terms: Sequence[DiffusionTerm] = ()
    diffusion: Float[np.ndarray, " term"] = field(default_factory=lambda: np.zeros(0))
    diffusion_parts: Sequence[Part] = ()  # regressions for `diffusion`, where it is sampled
    unknowns: Float[np.ndarray, " unknown"] = field(default_factory=lambda: np.zeros(0))
    likelihood: Any = None  # from the columns' values to the exact likelihood of that model
    # From the draws and the values of `others`.
    surroundings: Callable[[np.ndarray, np.ndarray], Surroundings] | None = None
    task: Task | None = None  # where the formulation has added elements to the one it was given
    unknown_draws: Callable[[np.ndarray], np.ndarray] | None = None  # from draws of the columns
    wanders: bool = False  # it never forgets an unmeasured force, so a free run strays anyway
    leftover: float = 0.0  # in log-likelihood: what a model of the errors' colour could still gain
    one_frequency: bool = False  # so a gain and a delay would fit as well as any linear change


def preferences_of(given: Constraints, weighted: Any, flawlike: Any = np.False_) -> Preferences:
    """The paper's prior, which does not standardise, also weighs all terms alike."""
    xp = namespace(given.cost)
    cost = xp.where(given.allowed & (weighted > 0), given.cost + xp.log(given.mean_weight), 0.0)
    counted = given.physical & ~flawlike
    return Preferences(-cost, given.forced, given.allowed, given.sign.astype(int), counted)
