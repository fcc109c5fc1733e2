"""Fisher scoring, damped as Levenberg and Marquardt do."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy import linalg

from .fit import (
    Information,
    Linearised,
    Point,
    Stage,
    factorised,
    linearised,
    modal_information,
    moved,
    reached,
    summed,
)

_FIRST_DAMPING = 10.0  # a step of one reach then costs five nats
_MOST_DAMPING = 1e10


def cost_of(stage: Stage, point: Point) -> float:
    """Minus the logarithm of the posterior density."""
    off = point.values - stage.unknowns.belief.mean
    deviance = sum(fit.deviance for fit in point.fits)
    cost = float(deviance / stage.dispersion + off @ stage.precision @ off / 2)
    return cost if np.isfinite(cost) else np.inf


def fitted(
    stage: Stage, start: Point, tolerance: float, most: int, known: Information | None = None
) -> Point:
    """Stops when a lightly damped step would gain less than `tolerance` nats, or after `most`.

    The information of a point nearby serves for the first step, if it is `known`.
    """
    point, damping = moved(stage, start, start.values), _FIRST_DAMPING
    information, is_stale = known or modal_information(stage, point), known is not None
    for _ in range(most):
        model = _Quadratic(stage, point, linearised(stage, point, information, stage.moving))
        while True:
            step, hoped = model.step(damping)
            if hoped < tolerance and model.step(min(damping, _FIRST_DAMPING))[1] < tolerance:
                return min(point, model.tried(step), key=lambda p: cost_of(stage, p))
            trial = model.tried(step)
            gain = cost_of(stage, point) - cost_of(stage, trial)
            if gain < hoped / 4:  # too far along the stiff directions, which damping hardly holds
                trial = min(trial, model.tried(step / 2), key=lambda p: cost_of(stage, p))
            is_good, gain = gain > hoped / 2, cost_of(stage, point) - cost_of(stage, trial)
            if gain > 0 or is_stale or damping > _MOST_DAMPING:
                break
            damping = max(5 * damping, 1.0)
        if gain <= 0 and not is_stale:
            break
        point = trial if gain > 0 else point
        damping *= 0.2 if is_good else 1.0 if is_stale or gain > hoped / 4 else 3.0
        # The information changes slowly, and costs more than all else in a step.
        is_stale = not is_stale and abs(gain / hoped - 1) < 0.25
        information = information if is_stale else modal_information(stage, point)
    return point


class _Quadratic:
    """The cost near a point, by the unknowns that move."""

    def __init__(self, stage: Stage, point: Point, visits: Sequence[Linearised]) -> None:
        self.stage, self.point, self.moving = stage, point, stage.moving
        gradient, information = summed(stage, visits, self.moving)
        off = point.values - stage.unknowns.belief.mean
        self.gradient = gradient + stage.moving_precision @ off[self.moving]
        self.curvature = information + stage.moving_precision

    def step(self, damping: float) -> tuple[Float[np.ndarray, " moving"], float]:
        """Also what it should gain."""
        reach, matrix = self.stage.unknowns.belief.reach[self.moving], self.curvature.copy()
        matrix[np.diag_indices_from(matrix)] += damping / reach**2
        step = -linalg.cho_solve(factorised(matrix), self.gradient)
        return step, float(-step @ (self.gradient + self.curvature @ step / 2))

    def tried(self, step: Float[np.ndarray, " moving"]) -> Point:
        """The point itself if the step leads to no structure."""
        values = self.point.values.copy()
        values[self.moving] += step
        return reached(self.stage, self.point, values) or self.point
