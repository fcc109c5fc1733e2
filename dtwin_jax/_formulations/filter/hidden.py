"""States that white noise drives, added to a model to give its loads or its noise a colour."""

import abc
import dataclasses
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import linalg

from ..._candidates import Term
from ..._candidates.elements import names_in
from ..._kalman.arrays import Belief
from ..._kalman.guess import Guess
from ..._kalman.noise import Levels
from ..._kalman.passes import Filter
from ..._model import Model, tables_of
from ..._surroundings import Surroundings
from ..task import Task
from .setting import State

MOST_STATES = 4  # a bound on time


def free_names(task: Task, count: int) -> tuple[str, ...]:
    taken = names_in(task.model, task.unknowns)
    free = (f"load{k}" for k in itertools.count(1) if f"load{k}" not in taken)
    return tuple(itertools.islice(free, count))


@dataclass(frozen=True)
class Hidden(abc.ABC):
    """Each state has a variance near 1 at first."""

    names: tuple[str, ...]
    forces: np.ndarray  # equation by state
    drift: np.ndarray  # but for the terms
    first_values: dict[Term, float]
    first_noise: np.ndarray
    relief: ClassVar[float]  # by which the logarithms of the white forces start lower

    @abc.abstractmethod
    def found(self, values: np.ndarray, fitted: Filter, pip: float) -> Surroundings:
        """For these values of the terms."""

    def task(self, task: Task) -> Task:
        def added(weights: Sequence[float]) -> str:
            pairs = zip(weights, self.names, strict=True)
            return "".join(f" + ({weight!r})*{name}" for weight, name in pairs if weight)

        tables, rows = tables_of(task.model), zip(task.model.equations, self.forces, strict=True)
        equations = {name: task.model.equations[name] + added(row.tolist()) for name, row in rows}
        for name, row in zip(self.names, self.drift, strict=True):
            equations[name] = f"{name}' = 0{added(row.tolist())}"
        model = Model.from_equations(equations, tables["parameters"], tables["inputs"])
        return dataclasses.replace(task, model=model, terms=[*task.terms, *self.first_values])

    def guess(self, rough: Guess) -> Guess:
        ones = np.ones(len(self.names))
        forces = np.append(rough.force_size, rough.frequency * ones)
        return rough._replace(state_size=np.append(rough.state_size, 3 * ones), force_size=forces)

    def state(self, old: State) -> State:
        """With room for the hidden states; its filter holds only their initial beliefs."""
        count, (mean, covariance) = len(self.names), old.fitted.starts

        def widened(matrices: np.ndarray) -> np.ndarray:
            return np.array([linalg.block_diag(each, np.eye(count)) for each in matrices])

        def placed(table: np.ndarray, blank: Any, own: Any) -> np.ndarray:
            """The columns are the felt force, a constant, each z² and each |z|."""
            places = np.repeat([2 + mean.shape[1], table.shape[1]], count)
            table = np.insert(table, places, blank, axis=1)
            rows = np.full((count, table.shape[1]), blank)
            rows[:, 1] = own
            return np.vstack([table, rows])

        force = placed(old.levels.force - self.relief, -np.inf, np.log(self.first_noise))
        # A white force may have stood in for a sensor's noise.
        sensor = np.maximum(old.levels.sensor, np.log(0.1 * old.fitted.innovation_variance))
        starts = Belief(np.pad(mean, ((0, 0), (0, count))), widened(covariance))
        return old._replace(
            fitted=old.fitted.replace(starts=starts),
            levels=Levels(
                np.where(old.free.sensor, sensor, old.levels.sensor), old.levels.input, force
            ),
            free=old.free._replace(force=placed(old.free.force, False, True)),
            narrower=widened(old.narrower),
        )

    def toll(self, samples: Any) -> float:
        """The price of the noise levels, by Schwarz's criterion, and of the colour itself."""
        return float(len(self.names) * (0.5 * math.log(samples) + 1))

    def driven(self, state: State) -> bool:
        return bool(np.isfinite(state.levels.force[-len(self.names) :]).any())

    def strengths(self, fitted: Filter) -> np.ndarray:
        """The variances per unit time of the noises that drive the states."""
        return fitted.space.noise.diffusion[-len(self.names) :, 0]
