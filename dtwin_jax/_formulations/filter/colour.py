"""Coloured unmeasured loads, as hidden states that white noise drives.

Of the first order, a load is w' = -a w + noise. Of the second, w' = -a w + r v + noise and
v' = -b w + noise, which also covers a steeper fall and a hump. The rates a and b are columns of
the regression, and so is the share of each load that the other equations feel.
"""

import dataclasses
import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from ..._candidates import Term
from ..._candidates.elements import names_in
from ..._kalman.arrays import Belief
from ..._kalman.guess import Guess
from ..._kalman.noise import Levels
from ..._kalman.passes import Filter
from ..._model import Model, tables_of
from ..._surroundings import Colour, Load
from ..._terms import symbol
from ..task import Task
from ..whiteness import loudest_band
from .setting import Setting, State

_MOST_STATES = 4  # a bound on time; the other equations can still feel these loads
_SHARED_COST = -1.0


class LoadTerm(Term):
    is_change = False

    @property
    def name(self) -> str:
        return "a coloured load"


@dataclass(frozen=True)
class Hidden:
    """Each state has a variance near 1 at first."""

    names: tuple[str, ...]  # `order` for each load
    order: int
    forces: np.ndarray  # equation by state
    drift: np.ndarray  # but for the terms
    first_values: dict[Term, float]
    first_noise: np.ndarray
    equations: tuple[str, ...]
    slowest: float  # the rate below which the record cannot tell a load from a constant

    @classmethod
    def of(cls, task: Task, setting: Setting, state: State, order: int) -> "Hidden | None":
        """For the equations with an unmeasured force, each as strong as that at first."""
        fitted, equations = state.selection.fitted, tuple(task.model.equations)
        noise = fitted.space.noise
        white = noise.felt + noise.diffusion @ fitted.gathered("features").mean(axis=0)
        white = np.where(np.isnan(setting.given_diffusion), white, 0.0)
        loaded = [k for k in np.argsort(-white / setting.rough.force_size**2) if white[k] > 0]
        if not (loaded := sorted(loaded[: _MOST_STATES // order])):
            return None
        taken = names_in(task.model, task.unknowns)
        free = (f"load{k}" for k in itertools.count(1) if f"load{k}" not in taken)
        names = tuple(itertools.islice(free, order * len(loaded)))
        slowest, motion = 1 / (max(fitted.lengths) * setting.step), setting.rough.frequency
        if order == 1:
            own, fixed, strength = np.array([[-motion / 2]]), np.zeros((1, 1)), np.ones(1)
        else:
            rate = max(loudest_band(state.selection.innovations) / setting.step, motion / 4)
            own, fixed = np.array([[-rate, 0], [-rate, 0]]), np.array([[0, rate], [0, -slowest]])
            strength = np.array([0.1, 1.0])
        strength /= linalg.solve_continuous_lyapunov(own + fixed, -np.diag(strength))[0, 0]
        response = np.linalg.inv(1j * motion * np.eye(order) - own - fixed)[0]
        forces, values = np.zeros((len(equations), len(names))), {}
        for first, row in zip(range(0, len(names), order), loaded, strict=True):
            forces[row, first] = math.sqrt(white[row] / (np.abs(response) ** 2 @ strength))
            for k in range(order):
                decay = LoadTerm(symbol(names[first]), ((names[first + k], 1.0),), forced=True)
                values[dataclasses.replace(decay, sign=-1)] = float(own[k, 0])
            for other in (name for name in equations if name != equations[row]):
                values[LoadTerm(symbol(names[first]), ((other, 1.0),), _SHARED_COST)] = 0.0
        drift, strengths = np.kron(np.eye(len(loaded)), fixed), np.tile(strength, len(loaded))
        return cls(names, order, forces, drift, values, strengths, equations, slowest)

    def task(self, task: Task) -> Task:
        def added(weights: np.ndarray) -> str:
            pairs = zip(weights.tolist(), self.names, strict=True)
            return "".join(f" + ({weight!r})*{name}" for weight, name in pairs if weight)

        tables, rows = tables_of(task.model), zip(self.equations, self.forces, strict=True)
        equations = {name: task.model.equations[name] + added(row) for name, row in rows}
        for name, row in zip(self.names, self.drift, strict=True):
            equations[name] = f"{name}' = 0{added(row)}"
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

        force = placed(old.levels.force - 1, -np.inf, np.log(self.first_noise))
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

    def found(self, values: np.ndarray, fitted: Filter, pip: float) -> tuple[Colour, list[Load]]:
        """For these values of the terms."""
        rows = {name: row for row, name in enumerate([*self.equations, *self.names])}
        table = np.vstack([self.forces, self.drift])
        for term, value in zip(self.first_values, values, strict=True):
            table[rows[term.equations[0]], self.names.index(term.expression.name)] += value
        forces, drift = np.split(table, [len(self.equations)])
        drift[np.diag_indices_from(drift)] = np.minimum(np.diag(drift), -self.slowest)
        rates = fitted.space.noise.diffusion[len(self.equations) :, 0]
        covariance = linalg.solve_continuous_lyapunov(drift, -np.diag(rates))
        loads = []
        for name, row in zip(self.equations, forces, strict=True):
            if (variance := row @ covariance @ row) > 0:
                first = int(np.argmax(row**2 * np.diag(covariance)))
                own = drift[first : first + self.order, first : first + self.order]
                corner = abs(np.linalg.det(own)) ** (1 / self.order) / math.tau
                sizes = {"rms": math.sqrt(variance), "frequency": float(corner)}
                loads.append(Load(name, "coloured", pip, sizes))
        final = np.asarray(fitted.final.mean)[-len(self.names) :]
        return Colour(drift, np.sqrt(rates), forces, final), loads
