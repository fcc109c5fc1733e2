"""From the dense fit to a regression about the most probable few changes."""

import dataclasses
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import linalg

from ..._problem import RegressionProblem
from ..._subsets import Constraints, best_of_each_size
from ..common import Part
from .changes import ALL_STIFFNESS
from .fit import (
    Information,
    Linearised,
    Point,
    Stage,
    factorised,
    linearised,
    marginal,
    modal_information,
    moved,
    reached,
    summed,
)
from .misfit import Misfit, misfit_of
from .scoring import cost_of, fitted

SLAB = 0.05  # the scale of a change, as a share of its part; the tails are Cauchy's
# That some part has changed, and that a given sensor's gain has. A change then has a prior
# probability of a third.
_ODDS = 0.4
_ROUNDS = 4
_SHRINKING = (0.01, 0.001)
# The errors' variance is known to be 1, which the sampler is told as this many rows that say so.
_ROWS = 1e6
# Without a measured force, a heavier structure is exactly a softer one. Few gain mass evenly, and
# all soften with age, so the mass has a twentieth of the weight; it is still named as a rival.
_EVEN_MASS = 20.0


@dataclass(frozen=True)
class Settled:
    """The columns of `part` are the changes and then the sensors' drifts, in units of `SLAB`."""

    stage: Stage
    point: Point
    visits: list[Linearised]
    covariance: Float[np.ndarray, "unknown unknown"]
    part: Part
    misfit: Misfit
    is_stable: bool  # whether the last round chose what the one before had


def settled(dense: Stage, point: Point, information: Information) -> Settled:
    stage, chosen, is_stable, cost = dense, [], False, costs_of(dense)
    visits, misfit, part = _regression(dense, stage, point, information, cost)
    for _ in range(_ROUNDS):
        best = _most_probable(part)
        if is_stable := np.array_equal(best != 0, chosen):
            break
        chosen = best != 0
        stage = dataclasses.replace(dense, competing_sd=1.0 * chosen, dispersion=misfit.dispersion)
        point = _refitted(stage, point, information, SLAB * best)
        information = modal_information(stage, point)
        visits, misfit, part = _regression(dense, stage, point, information, cost)
    stage = dataclasses.replace(stage, dispersion=misfit.dispersion)
    moving, covariance = np.ix_(stage.moving, stage.moving), np.zeros_like(stage.precision)
    factor = factorised((summed(stage, visits)[1] + stage.precision)[moving])
    covariance[moving] = linalg.cho_solve(factor, np.eye(len(stage.moving)))
    return Settled(stage, point, visits, covariance, part, misfit, is_stable)


def _regression(
    dense: Stage, stage: Stage, point: Point, information: Information, cost: np.ndarray
) -> tuple[list[Linearised], Misfit, Part]:
    visits = linearised(stage, point, information)
    misfit = misfit_of(dense, point, visits)
    tempered = dataclasses.replace(stage, dispersion=misfit.dispersion)
    sums = marginal(tempered, point, visits, stage.unknowns.competing)
    return visits, misfit, regression_of(*sums, cost)


def costs_of(stage: Stage) -> Float[np.ndarray, " column"]:
    """Minus the logarithm of the prior odds of each change, and then of each sensor's drift."""
    parts, members = stage.setting.structure.parts, stage.changes.growth != 0
    # That a field's parameter changes everywhere is as likely as in some one of its regions.
    weights = np.where(np.array(stage.changes.names) == ALL_STIFFNESS, 1, members.sum(axis=0))
    heavy = np.array([part.stiffness is None for part in parts])
    if not len(stage.setting.force_scale):
        weights = weights / np.where((members == heavy[:, None]).all(axis=0), _EVEN_MASS, 1)
    odds = _ODDS * weights / weights.sum()
    return -np.log(np.concatenate([odds, np.full(len(stage.unknowns.drift), _ODDS)]))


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
    """Each change pays for its prior odds, and for the range of sizes it might have."""
    problem, given = part.problem, part.constraints
    # The slab's heavy tails do not shrink a large change, so only the price is taken from it.
    price = given.cost + np.log1p(np.diag(problem.gram)) / 2
    ridged = RegressionProblem(
        problem.gram + SLAB**2 * np.eye(len(price)), problem.moment, 0.0, _ROWS
    )
    found = best_of_each_size(
        ridged, dataclasses.replace(given, cost=price - 1), lambda e: e / 2, toll=1.0
    )
    return found.coefficients[np.argmax(found.score)]


def _refitted(
    stage: Stage, point: Point, information: Information, sizes: Float[np.ndarray, " column"]
) -> Point:
    """With only the chosen changes. Where a leap to them lands badly, the others shrink first."""
    tolerance = len(point.values) / 200
    for sd in _SHRINKING:
        start = _leap(stage, point, information, sizes)
        if cost_of(stage, start) < cost_of(stage, point) + len(point.values):
            return fitted(stage, start, tolerance, most=15, known=information)
        between = dataclasses.replace(stage, competing_sd=np.maximum(stage.competing_sd, sd))
        point = fitted(between, point, tolerance, most=15, known=information)
        information = modal_information(stage, point)
        sizes = point.values[stage.unknowns.competing] * (sizes != 0)
    return fitted(stage, _leap(stage, point, information, sizes), tolerance, most=30)


def _leap(stage: Stage, point: Point, information: Information, sizes: np.ndarray) -> Point:
    """To these sizes, with the other unknowns where the linearised fit then puts them."""
    places, gram = stage.unknowns.competing, summed(stage, linearised(stage, point, information))[1]
    others, values = np.setdiff1d(stage.moving, places), point.values.copy()
    values[places] = sizes
    curvature = (gram + stage.precision)[np.ix_(others, others)]
    curvature += np.diag(stage.unknowns.belief.reach[others] ** -2.0)
    push = gram[np.ix_(others, places)] @ (values - point.values)[places]
    values[others] -= linalg.cho_solve(factorised(curvature), push)
    if landed := reached(stage, point, values):
        return landed
    values = point.values.copy()
    values[places] *= sizes != 0
    return moved(stage, point, values)
