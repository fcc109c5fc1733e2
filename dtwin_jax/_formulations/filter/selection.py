"""One linearised regression of the filter, and the terms it favours."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ..._kalman.arrays import Belief, Parameters
from ..._kalman.passes import Eliminated, Filter, Regression
from ..._problem import RegressionProblem
from ..._subsets import Constraints, Subset, most_probable
from ..._terms import Unknown
from ..whiteness import tempering

INPUT_NOISE_DOUBT = 0.3  # relative; the share of a white input that is noise is hard to tell


@dataclass(frozen=True)
class Selection:
    """Its columns are the terms and then the sensors' offsets."""

    fitted: Filter
    regression: Regression
    nuisance: Eliminated  # unknowns, then input noise
    problem: RegressionProblem
    constraints: Constraints
    variance: float  # by which the likelihood is tempered
    best: Subset

    @property
    def change(self) -> Float[np.ndarray, " column"]:
        return self.best.coefficients - columns_of(self.fitted.parameters)

    def squares(self, change: Float[np.ndarray, " column"]) -> float:
        """The sum of squared innovations that a change would leave."""
        weights = np.concatenate([[1.0], -change])
        used = weights != 0
        return float(weights[used] @ self.regression.gram[np.ix_(used, used)] @ weights[used])

    @property
    def unknowns_lag(self) -> float:
        """The squared distance, in deviations, from the unknowns in use to their best values."""
        count = len(self.fitted.parameters.unknowns)
        change = self.nuisance.change(self.change)[:count]
        return float(np.sum(change**2 / np.diag(self.nuisance.covariance)[:count]))

    def loss(self, variance: float) -> float:
        """The penalised misfit after the change, comparable between linearisations."""
        cost = self.best.explained / (2 * self.variance) - self.best.score
        return (self.regression.log_scale + self.squares(self.change) / 2) / variance + cost

    def moved(self, change: np.ndarray, share: float, unknowns: tuple[Unknown, ...]) -> Filter:
        """The filter after a share of a change, with initial states and unknowns following."""
        fitted, count = self.fitted, len(unknowns)
        terms = len(fitted.parameters.coefficients)
        nuisance = self.nuisance.change(change)
        joint = np.concatenate([change[:terms], nuisance[:count], change[terms:], nuisance[count:]])
        starts = [
            Belief(start.mean + share * taken.change(joint), start.covariance)
            for start, taken in zip(fitted.starts, self.regression.starts, strict=True)
        ]
        columns = columns_of(fitted.parameters) + share * change
        values = fitted.parameters.unknowns + share * nuisance[:count]
        values = np.clip(values, [u.lower for u in unknowns], [u.upper for u in unknowns])
        return fitted.replace(
            parameters=Parameters(columns[:terms], values, columns[terms:]), starts=starts
        )


def columns_of(parameters: Parameters) -> Float[np.ndarray, " column"]:
    return np.concatenate([parameters.coefficients, parameters.offsets])


def select(
    fitted: Filter,
    constraints: Constraints,
    start_priors: list[Belief],
    unknowns: tuple[Unknown, ...],
) -> Selection:
    parameters, on_input = fitted.parameters, np.asarray(fitted.noise.input)
    terms, count = len(parameters.coefficients), len(unknowns)
    regression = fitted.regression(constraints.allowed[:terms], start_priors)
    last = len(regression.prior)
    columns = np.r_[1 + terms : 1 + terms + count, last - len(on_input) : last]
    pull = [
        0.0 if u.mean is None else u.mean - v
        for u, v in zip(unknowns, parameters.unknowns, strict=True)
    ]
    spread = [*(u.spread for u in unknowns), *(INPUT_NOISE_DOUBT * on_input + 1e-100)]
    regression, nuisance = regression.without(
        columns, np.concatenate([pull, 0 * on_input]), np.array(spread)
    )
    current = columns_of(parameters)
    gram, score = regression.gram[1:, 1:], regression.gram[0, 1:]
    active = current != 0
    moment = score + gram[:, active] @ current[active]
    energy = regression.gram[0, 0] + (score + moment)[active] @ current[active]
    rows = float(fitted.gathered("seen").sum())
    problem = RegressionProblem(gram, moment, np.asarray(energy), np.asarray(rows))
    # Below this the sums of squares are lost in rounding.
    least = max(1.0, 1e-13 * energy)
    variance = least
    best = most_probable(problem, constraints, variance, active)
    for _ in range(2):
        measured = tempering(
            regression.groups, best.coefficients - current, best.active, constraints.allowed
        )
        if abs(math.log(max(measured, least) / variance)) < 0.2:
            break
        variance = max(measured, least)
        best = most_probable(problem, constraints, variance, best.active)
    return Selection(fitted, regression, nuisance, problem, constraints, variance, best)
