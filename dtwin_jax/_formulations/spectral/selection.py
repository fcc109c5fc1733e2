"""From the dense fit to a regression about the most probable few changes."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg

from ..._model.variation import ALL_STIFFNESS
from ..._problem import RegressionProblem
from ..._subsets import Constraints, best_of_each_size
from ..common import Part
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
_COMPARABLE = 0.1  # nats that a step may still gain; slow ones add up to about ten times as much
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


class _Round(NamedTuple):
    """A fit with some changes, and the regression about it."""

    stage: Stage
    point: Point
    information: Information
    visits: list[Linearised]
    misfit: Misfit
    part: Part
    is_stable: bool = False


def settled(dense: Stage, point: Point, information: Information) -> Settled:
    found = _challenged(dense, _rounds(dense, _regression(dense, dense, point, information)))
    stage = dataclasses.replace(found.stage, dispersion=found.misfit.dispersion)
    moving, covariance = np.ix_(stage.moving, stage.moving), np.zeros_like(stage.precision)
    factor = factorised(summed(stage, found.visits, stage.moving)[1] + stage.moving_precision)
    covariance[moving] = linalg.cho_solve(factor, np.eye(len(stage.moving)))
    return Settled(
        stage, found.point, found.visits, covariance, found.part, found.misfit, found.is_stable
    )


def _rounds(dense: Stage, last: _Round) -> _Round:
    for _ in range(_ROUNDS):
        best = _most_probable(last.part)
        if last.stage is not dense and np.array_equal(best != 0, last.stage.competing_sd):
            return last._replace(is_stable=True)
        last = _with_only(dense, last, best)
    return last


def _with_only(dense: Stage, last: _Round, sizes: Float[np.ndarray, " column"]) -> _Round:
    stage = dataclasses.replace(
        dense, competing_sd=1.0 * (sizes != 0), dispersion=last.misfit.dispersion
    )
    point = _refitted(stage, last.point, last.information, SLAB * sizes)
    return _regression(dense, stage, point, modal_information(stage, point))


def _challenged(dense: Stage, found: _Round) -> _Round:
    """The better of this choice and the one reached from no change at all.

    With every part free, a short record lets close modes take each other's peaks. A false change
    then holds them there, and no regression about that fit shows the way back.
    """
    sizes = found.point.values[dense.unknowns.competing] / SLAB
    # Exchanged modes gain what chance gives the unknowns at most; more is a true change.
    if not 0 < sizes @ found.part.problem.gram @ sizes < len(found.point.values):
        return found
    rival = _rounds(dense, _with_only(dense, found, 0 * sizes))
    if np.array_equal(rival.stage.competing_sd, found.stage.competing_sd):
        return rival
    return min((_polished(dense, each, found) for each in (found, rival)), key=_priced)


def _polished(dense: Stage, one: _Round, like: _Round) -> _Round:
    """Tempered `like` the other, and converged far enough to be compared with it."""
    stage = dataclasses.replace(one.stage, dispersion=like.stage.dispersion)
    point = fitted(stage, one.point, _COMPARABLE, most=40, known=one.information)
    polished = _regression(dense, stage, point, modal_information(stage, point))
    return polished._replace(is_stable=one.is_stable)


def _priced(one: _Round) -> float:
    return cost_of(one.stage, one.point) + float(_prices(one.part) @ one.stage.competing_sd)


def _regression(dense: Stage, stage: Stage, point: Point, information: Information) -> _Round:
    visits = linearised(stage, point, information)
    misfit = misfit_of(dense, point, visits)
    tempered = dataclasses.replace(stage, dispersion=misfit.dispersion)
    sums = marginal(tempered, point, visits, stage.unknowns.competing)
    return _Round(stage, point, information, visits, misfit, regression_of(*sums, costs_of(dense)))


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


def _prices(part: Part) -> Float[np.ndarray, " column"]:
    """Each change pays for its prior odds, and for the range of sizes it might have."""
    return part.constraints.cost + np.log1p(np.diag(part.problem.gram)) / 2


def _most_probable(part: Part) -> Float[np.ndarray, " change"]:
    # The slab's heavy tails do not shrink a large change, so only the price is taken from it.
    problem, given, price = part.problem, part.constraints, _prices(part)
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
    places = stage.unknowns.competing
    others, values = np.setdiff1d(stage.moving, places), point.values.copy()
    both, count = np.concatenate([others, places]), len(others)
    gram = summed(stage, linearised(stage, point, information, both), both)[1][:count]
    values[places] = sizes
    curvature = gram[:, :count] + stage.precision[np.ix_(others, others)]
    curvature += np.diag(stage.unknowns.belief.reach[others] ** -2.0)
    push = gram[:, count:] @ (values - point.values)[places]
    values[others] -= linalg.cho_solve(factorised(curvature), push)
    if landed := reached(stage, point, values):
        return landed
    values = point.values.copy()
    values[places] *= sizes != 0
    return moved(stage, point, values)
