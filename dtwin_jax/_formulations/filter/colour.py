"""Coloured unmeasured loads, as hidden states that white noise drives.

Of the first order, a load is w' = -a w + noise. Of the second, w' = -a w + r v + noise and
v' = -b w + noise, which also covers a steeper fall and a hump. The rates a and b are columns of
the regression, and so is the share of each load that the other equations feel.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ..._candidates import Term
from ..._kalman.passes import Filter
from ..._surroundings import Colour, Load, Surroundings
from ..._terms import symbol
from ..task import Task
from ..whiteness import loudest_band
from .hidden import MOST_STATES, Hidden, free_names
from .setting import Setting, State

_SHARED_COST = -1.0


class LoadTerm(Term):
    is_change = False

    @property
    def name(self) -> str:
        return "a coloured load"


@dataclass(frozen=True)
class ColouredLoads(Hidden):
    """Only some equations get states of their own. The others can still feel those loads."""

    order: int  # states for each load
    equations: tuple[str, ...]
    slowest: float  # the rate below which the record cannot tell a load from a constant
    relief = 1.0

    @classmethod
    def of(cls, task: Task, setting: Setting, state: State, order: int) -> "ColouredLoads | None":
        """For the equations with an unmeasured force, each as strong as that at first."""
        fitted, equations = state.selection.fitted, tuple(task.model.equations)
        noise = fitted.space.noise
        white = noise.felt + noise.diffusion @ fitted.gathered("features").mean(axis=0)
        white = np.where(np.isnan(setting.given_diffusion), white, 0.0)
        loaded = [k for k in np.argsort(-white / setting.rough.force_size**2) if white[k] > 0]
        if not (loaded := sorted(loaded[: MOST_STATES // order])):
            return None
        names = free_names(task, order * len(loaded))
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
        return cls(names, forces, drift, values, strengths, order, equations, slowest)

    def found(self, values: np.ndarray, fitted: Filter, pip: float) -> Surroundings:
        rows = {name: row for row, name in enumerate([*self.equations, *self.names])}
        table = np.vstack([self.forces, self.drift])
        for term, value in zip(self.first_values, values, strict=True):
            table[rows[term.equations[0]], self.names.index(term.expression.name)] += value
        forces, drift = np.split(table, [len(self.equations)])
        drift[np.diag_indices_from(drift)] = np.minimum(np.diag(drift), -self.slowest)
        rates = self.strengths(fitted)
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
        return Surroundings((), tuple(loads), Colour(drift, np.sqrt(rates), forces, final), False)
