"""From the dense fit to a regression about the most probable few changes."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import linalg

from ..._problem import RegressionProblem
from ..._subsets import Constraints, best_of_each_size
from ..common import Part
from .changes import Changes
from .fit import Linearised, Point, Stage, fitted, linearised, marginal, modal_information, moved, summed
from .misfit import Misfit, misfit_of

SLAB = 0.1  # the usual size of a change, as a share of its part
_ROUNDS = 4
# The errors' variance is known to be 1, which the sampler is told as this many rows that say so.
_ROWS = 1e6
# Without a measured force, a heavier structure is exactly a softer one. Few gain mass evenly, and
# all soften with age, so the mass has a twentieth of the weight; it is still named as a rival.
_EVEN_MASS = 3.0


@dataclass(frozen=True)
class Settled:
    """The columns of `part` are the changes, in units of `SLAB`."""

    stage: Stage
    point: Point
    visits: list[Linearised]
    covariance: Float[np.ndarray, "unknown unknown"]
    part: Part
    misfit: Misfit


def settled(dense: Stage, point: Point) -> Settled:
    places, cost = dense.unknowns.change, costs_of(dense.changes, dense)
    stage, chosen = dense, None
    for rounds in range(_ROUNDS + 1):
        information = modal_information(stage, point)
        visits = linearised(stage, point, information)
        misfit = misfit_of(dense, point, visits, information)
        stage = dataclasses.replace(stage, dispersion=misfit.dispersion)
        part = regression_of(*marginal(stage, point, visits, places), cost)
        best = _most_probable(part)
        if np.array_equal(best != 0, chosen) or rounds == _ROUNDS:
            precision = (summed(stage, visits)[1] + stage.precision)[np.ix_(stage.moving, stage.moving)]
            covariance = np.zeros((len(point.values), len(point.values)))
            identity = np.eye(len(precision))
            covariance[np.ix_(stage.moving, stage.moving)] = linalg.cho_solve(linalg.cho_factor(precision), identity)
            return Settled(stage, point, visits, covariance, part, misfit)
        chosen = best != 0
        stage = dataclasses.replace(stage, change_sd=1.0 * chosen)
        point = fitted(stage, _at(stage, point, visits, SLAB * best), tolerance=0.5, most=15)
    raise AssertionError("the last round returns")


def costs_of(changes: Changes, stage: Stage) -> Float[np.ndarray, " change"]:
    """That a whole family changes is as likely as that any one of its parts does."""
    parts = stage.setting.structure.parts
    heavy = np.array([part.stiffness is None for part in parts])
    members = changes.growth != 0
    even = (members == heavy[:, None]).all(axis=0) & (not len(stage.setting.force_scale))
    return _EVEN_MASS * even - np.log(members.sum(axis=0))


def regression_of(gram: np.ndarray, moment: np.ndarray, cost: np.ndarray) -> Part:
    """Rounding leaves the sums slightly inconsistent where columns depend on each other."""
    strengths, directions = linalg.eigh(SLAB**2 * gram)
    kept = strengths > max(1e-10 * strengths[-1], 1e-6)
    design = np.sqrt(strengths[kept])[:, None] * directions[:, kept].T
    target = SLAB * moment @ directions[:, kept] / np.sqrt(strengths[kept])
    problem = RegressionProblem(design.T @ design, target @ design, target @ target + _ROWS, _ROWS)
    nothing = np.zeros(len(cost))
    constraints = Constraints(cost, nothing > 0, nothing == 0, nothing, min(len(cost), 40))
    return Part(problem, constraints, np.arange(len(cost)))


def _most_probable(part: Part) -> Float[np.ndarray, " change"]:
    """Each change pays for its place among the others, and for the range of sizes it might have."""
    problem, given = part.problem, part.constraints
    # The slab's heavy tails do not shrink a large change, so only the price is taken from it.
    price = given.cost + np.log1p(np.diag(problem.gram)) / 2
    toll = np.log(len(price) * given.mean_weight)
    ridged = RegressionProblem(problem.gram + 0.01 * np.eye(len(price)), problem.moment, 0.0, _ROWS)
    found = best_of_each_size(ridged, dataclasses.replace(given, cost=price), lambda e: e / 2, toll)
    return found.coefficients[np.argmax(found.score)]


def _at(stage: Stage, point: Point, visits: list[Linearised], change: np.ndarray) -> Point:
    """With these changes, and the other unknowns where the linearised fit then puts them."""
    places, information = stage.unknowns.change, summed(stage, visits)[1]
    others, values = np.setdiff1d(stage.moving, places), point.values.copy()
    # A part cannot lose all it has, nor can the linearised fit be trusted far.
    values[places] = np.maximum(change, np.minimum(values[places], -0.9))
    curvature = (information + stage.precision)[np.ix_(others, others)]
    curvature += np.diag(stage.unknowns.belief.reach[others] ** -2.0)
    push = information[np.ix_(others, places)] @ (values - point.values)[places]
    values[others] -= linalg.cho_solve(linalg.cho_factor(curvature), push)
    try:
        return moved(stage, point, values)
    except np.linalg.LinAlgError:
        values = point.values.copy()
        values[places] *= change != 0
        return moved(stage, point, values)
