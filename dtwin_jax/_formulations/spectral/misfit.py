"""What no change of the parts explains, and how far it widens the intervals."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg

from .bands import Bands
from .fit import Information, Linearised, Point, Stage, linearised, marginal
from .unknowns import flattened

_ERRORS = (0.0, 0.001, 0.003, 0.01, 0.03, 0.1)  # of shapes and eigenvalues, as shares of them
_BY_CHANCE = 5.0  # log evidence that a true model gives such an error once in a thousand fits


class Misfit(NamedTuple):
    dispersion: float  # by which the likelihood is tempered
    freedom: float  # the directions of frequencies and shapes that are known, and no part takes


def misfit_of(stage: Stage, point: Point, visits: Sequence[Linearised]) -> Misfit:
    """`stage` is untempered, and lets every part change.

    The rows scatter more than they should when the load comes in bursts. The modes count beyond
    one standard deviation of chance, unless their remainder is being fitted.
    """
    gram, moment = marginal(stage, point, visits, stage.unknowns.remainder)
    strengths, directions = linalg.eigh(gram)
    weights = 1 / (np.maximum(strengths, 0) + _ERRORS[-1] ** -2)
    freedom = float(np.maximum(strengths, 0) @ weights)
    squares = (moment @ directions) ** 2 @ weights * (not stage.remainder_sd)
    usual = freedom + np.sqrt(2 * max(freedom, 1.0))
    return Misfit(max(_of_rows(point), float(squares / usual)), freedom)


def _of_rows(point: Point) -> float:
    return max(float(flattened(fit.misfit for fit in point.fits).mean()), 1.0)


def model_errors(stage: Stage, point: Point, information: Information) -> tuple[float, float]:
    """The sizes of the discrepancy and the remainder that have the most evidence."""
    unknowns, tempered = stage.unknowns, dataclasses.replace(stage, dispersion=_of_rows(point))
    blocks = unknowns.discrepancy, unknowns.remainder
    visits = linearised(stage, point, information)
    gram, moment = marginal(tempered, point, visits, flattened(blocks))
    gram += 1e-9 * np.trace(gram) * np.eye(len(gram))  # against rounding

    def evidence(sizes: tuple[float, float]) -> float:
        sd = np.repeat(sizes, [len(each) for each in blocks])
        on = np.flatnonzero(sd)
        root = linalg.cholesky(
            np.eye(len(on)) + gram[np.ix_(on, on)] * np.outer(sd[on], sd[on]), True
        )
        fit = linalg.solve_triangular(root, (moment * sd)[on], lower=True)
        return fit @ fit / 2 - np.log(np.diag(root)).sum() - _BY_CHANCE * np.count_nonzero(sizes)

    old = max(_ERRORS, key=lambda sd: evidence((sd, stage.remainder_sd)))
    new = max(_ERRORS, key=lambda sd: evidence((old, sd)))
    if new:
        old = max(_ERRORS, key=lambda sd: evidence((sd, new)))
    return old, new


def chance_limit(lines: Float[np.ndarray, " band"], sensors: int) -> Float[np.ndarray, " band"]:
    """The misfit that about one band in 300 exceeds by chance. Few lines have long tails."""
    return 1 + (8 + 16 / np.maximum(lines, 1)) / sensors


def stray_bands(stage: Stage, point: Point, number: int) -> Bool[np.ndarray, " band"]:
    """Those of a visit in which the model is clearly wrong by more than the spectrum itself."""
    lines, fit = Bands.joined(stage.blocks[number]).lines, point.fits[number]
    return (fit.error > 1) & (fit.misfit > 0.8 * chance_limit(lines, len(stage.setting.rows)))


def is_silent(stage: Stage, point: Point, number: int) -> bool:
    """Whether a visit is fitted as well by smooth noise, with no structure behind it."""
    bands, sensors = Bands.joined(stage.blocks[number]), len(stage.setting.rows)
    measured, splines = bands.power(sensors), bands.splines[:, 1]
    root = np.sqrt(bands.lines)[:, None]
    smoother = splines @ np.linalg.pinv(root * splines) * root.T
    level = smoother @ np.log(measured + 1e-300)
    for _ in range(5):  # Fisher scoring
        level += smoother @ np.minimum(measured * np.exp(-level) - 1, 3)
    deviance = bands.lines @ np.sum(level + measured * np.exp(-level) - 1, axis=1)
    return bool(deviance - point.fits[number].deviance < len(stage.unknowns.free))
