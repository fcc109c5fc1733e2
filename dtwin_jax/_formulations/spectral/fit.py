"""Fisher scoring of all records at once, damped as Levenberg and Marquardt do."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg, sparse

from .bands import Bands
from .changes import Changes
from .likelihood import Fit, Modal, fit_of, information_of
from .modes import Modes
from .setting import Setting
from .unknowns import Unknowns, driven_places, flattened

_FIRST_DAMPING = 10.0  # a step of one reach then costs five nats

Information = list[Float[np.ndarray, "modal modal"]]  # of each visit


@dataclass(frozen=True)
class Stage:
    """What is being fitted. An unknown whose standard deviation is 0 is held where it is."""

    setting: Setting
    changes: Changes
    unknowns: Unknowns
    blocks: Sequence[Sequence[Bands]]  # of each visit
    competing_sd: Float[np.ndarray, " column"]
    discrepancy_sd: float = 0.0
    remainder_sd: float = 0.0
    dispersion: float = 1.0  # by which the likelihood is tempered

    @functools.cached_property
    def precision(self) -> Float[np.ndarray, "unknown unknown"]:
        precision, unknowns = self.unknowns.belief.precision.copy(), self.unknowns
        for places, sd in (
            (unknowns.competing, self.competing_sd),
            (unknowns.discrepancy, self.discrepancy_sd),
            (unknowns.remainder, self.remainder_sd),
        ):
            precision[places, places] = np.where(sd, sd, np.inf) ** -2.0
        return precision

    @property
    def moving(self) -> Int[np.ndarray, " some"]:
        return np.flatnonzero(np.diag(self.precision))


class Point(NamedTuple):
    """The unknowns' values, and for each visit what follows from them."""

    values: Float[np.ndarray, " unknown"]
    modes: list[Modes]
    modals: list[Modal]
    fits: list[Fit]


class Linearised(NamedTuple):
    """Of one visit's deviance, untempered, by the unknowns in `places`."""

    places: Int[np.ndarray, " place"]
    slopes: Float[np.ndarray, "modal place"]
    gradient: Float[np.ndarray, " place"]
    information: Float[np.ndarray, "place place"]


def point_at(stage: Stage, values: np.ndarray, like: Sequence[np.ndarray]) -> Point:
    """Each visit follows the modes that resemble its entry of `like`."""
    point, unknowns = Point(values, [], [], []), stage.unknowns
    for number, blocks in enumerate(stage.blocks):
        modes = Modes.of(stage.setting.reduced, growth_of(stage, number, values)[0], like[number])
        flat = _modal(stage, number, values, modes)
        modal = Modal(*(flat[each] for each in unknowns.places))
        fits = [fit_of(modal, stage.setting.sensing, block) for block in blocks]
        deviance, gradient, *by_band = zip(*fits, strict=True)
        totals = np.sum(deviance), np.sum(gradient, axis=0)
        point.modes.append(modes)
        point.modals.append(modal)
        used = flattened(block.lines for block in blocks) > 0
        point.fits.append(Fit(*totals, *(np.concatenate(each)[used] for each in by_band)))
    return point


def moved(stage: Stage, point: Point, values: np.ndarray) -> Point:
    return point_at(stage, values, [modes.shapes for modes in point.modes])


def growth_of(
    stage: Stage, number: int, values: np.ndarray
) -> tuple[Float[np.ndarray, " part"], np.ndarray, Float[np.ndarray, "part place"]]:
    """How far the parts of a visit have grown, the unknowns that do it, and the slopes by those.

    A change is a share of the part as it was built, so that it needs no knowledge of that size.
    """
    visit, unknowns = stage.setting.visits[number], stage.unknowns
    parts = stage.setting.structure.parts
    relative = stage.changes.relative[: len(parts)]
    by_state = np.hstack(
        [
            np.eye(len(parts), len(unknowns.built)),
            np.eye(len(parts), len(unknowns.per_degree)) * visit.warmth,
        ]
    )
    change, by_change = stage.changes.compounded(values[unknowns.change])
    if visit.is_baseline:
        change, by_change = 0 * change, 0 * by_change
    lasting = flattened([unknowns.built, unknowns.per_degree])
    state = by_state @ values[lasting]
    slopes = [by_state * (1 + relative * change)[:, None], by_change * (1 + relative * state)[:, None]]
    growth = state + change + relative * state * change
    return growth, flattened([lasting, unknowns.change]), np.hstack(slopes)


def _direct(stage: Stage, number: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The unknowns that are simply added: which, to which entry of `Modal`, and with what weight."""
    unknowns, places = stage.unknowns, stage.unknowns.places
    ones = np.ones(len(places.log_square))
    modal = flattened([places.shapes, places.log_square]), flattened([unknowns.shape_size, ones])
    gains = places.log_gain, np.ones(len(unknowns.gain))
    links = [
        (unknowns.gain, *gains),
        (np.full(len(ones), unknowns.warmth[number]), places.log_square, ones),
        (unknowns.own[number], unknowns.free, np.ones(len(unknowns.free))),
        (unknowns.discrepancy, *modal),
    ]
    if not stage.setting.visits[number].is_baseline:
        links += [(unknowns.drift, *gains), (unknowns.remainder, *modal)]
    links = [link for link in links if len(link[0])]
    sources, targets, weights = map(flattened, zip(*links, strict=True))
    return sources, targets, weights


def _modal(stage: Stage, number: int, values: np.ndarray, modes: Modes) -> np.ndarray:
    setting, places = stage.setting, stage.unknowns.places
    sources, targets, weights = _direct(stage, number)
    flat = np.bincount(targets, weights * values[sources], len(flattened(places)))
    flat[places.shapes] += setting.rows @ modes.shapes
    unit = setting.top**setting.structure.order / setting.level
    flat[places.log_square] += np.log(modes.squares / unit)
    flat[driven_places(setting, places)] += modes.shapes.T @ modes.forces * setting.force_scale
    return flat


def modal_information(stage: Stage, point: Point) -> Information:
    return [
        np.sum([information_of(modal, stage.setting.sensing, block) for block in blocks], axis=0)
        for modal, blocks in zip(point.modals, stage.blocks, strict=True)
    ]


def linearised(stage: Stage, point: Point, information: Information) -> list[Linearised]:
    setting, places, results = stage.setting, stage.unknowns.places, []
    for number, (modes, fit) in enumerate(zip(point.modes, point.fits, strict=True)):
        by_squares, by_rows = modes.slopes(np.vstack([setting.rows, modes.forces.T]))
        by_shapes, by_forces = np.split(by_rows, [len(setting.rows)], axis=1)
        by_forces = by_forces.mT + modes.shapes.T @ setting.reduced.part_forces
        by_part = np.zeros((len(by_squares), len(fit.gradient)))
        by_part[:, places.log_square], by_part[:, places.shapes] = by_squares, by_shapes
        by_part[:, driven_places(setting, places)] = by_forces * setting.force_scale

        _, growing, growth = growth_of(stage, number, point.values)
        sources, targets, weights = _direct(stage, number)
        added, columns = np.unique(sources, return_inverse=True)
        direct = sparse.csr_array((weights, (targets, columns)), (len(fit.gradient), len(added)))
        through = by_part.T @ growth
        half = np.hstack([information[number] @ through, information[number] @ direct])
        slopes = np.hstack([through, direct.toarray()])
        gram = np.vstack([through.T @ half, direct.T @ half])
        results.append(Linearised(flattened([growing, added]), slopes, fit.gradient @ slopes, gram))
    return results


def summed(stage: Stage, visits: Sequence[Linearised]) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the information of these visits' tempered deviance, by all unknowns."""
    size = len(stage.unknowns.belief.mean)
    gradient, information = np.zeros(size), np.zeros((size, size))
    for visit in visits:
        gradient[visit.places] += visit.gradient
        information[np.ix_(visit.places, visit.places)] += visit.information
    return gradient / stage.dispersion, information / stage.dispersion


def cost_of(stage: Stage, point: Point) -> float:
    """Minus the logarithm of the posterior density."""
    off = point.values - stage.unknowns.belief.mean
    deviance = sum(fit.deviance for fit in point.fits)
    return float(deviance / stage.dispersion + off @ stage.precision @ off / 2)


def fitted(
    stage: Stage, start: Point, tolerance: float, most: int, known: Information | None = None
) -> tuple[Point, Information]:
    """Stops when a step would gain less than `tolerance` nats, or after `most` steps.

    The information, as it is `known` and as it is returned, is that of a point nearby.
    """
    belief, precision, moving = stage.unknowns.belief, stage.precision, stage.moving
    point, damping = moved(stage, start, start.values), _FIRST_DAMPING
    information, stale = known or modal_information(stage, point), False
    for _ in range(most):
        gradient, curvature = summed(stage, linearised(stage, point, information))
        gradient = (gradient + precision @ (point.values - belief.mean))[moving]
        curvature = (curvature + precision)[np.ix_(moving, moving)]
        while True:
            values = point.values.copy()
            try:
                damped = curvature + np.diag(damping / belief.reach[moving] ** 2)
                step = -linalg.cho_solve(linalg.cho_factor(damped), gradient)
                values[moving] += step
                trial = moved(stage, point, values)
                gain, hoped = cost_of(stage, point) - cost_of(stage, trial), -step @ (gradient + curvature @ step / 2)
            except (np.linalg.LinAlgError, ValueError):
                trial, gain, hoped = point, -np.inf, np.inf
            if gain > 0 or hoped < tolerance or damping > 1e12:
                break
            damping = max(5 * damping, 1.0)
        point = trial if gain > 0 else point
        if hoped < tolerance or not gain > 0:
            break
        damping *= 0.3 if gain > 0.6 * hoped else 1.0 if gain > 0.25 * hoped else 3.0
        # The information changes slowly, and costs more than all else in a step.
        stale = not stale and abs(gain / hoped - 1) < 0.4
        information = information if stale else modal_information(stage, point)
    return point, information


def marginal(
    stage: Stage, point: Point, visits: Sequence[Linearised], places: Int[np.ndarray, " column"]
) -> tuple[Float[np.ndarray, "column column"], Float[np.ndarray, " column"]]:
    """The Gram matrix and the moment of some unknowns, with all others integrated out."""
    (gradient, information), others = summed(stage, visits), np.setdiff1d(stage.moving, places)
    pull = gradient + stage.precision @ (point.values - stage.unknowns.belief.mean)
    factor = linalg.cho_factor((information + stage.precision)[np.ix_(others, others)])
    absorbed = linalg.cho_solve(factor, information[np.ix_(others, places)])
    gram = information[np.ix_(places, places)] - information[np.ix_(places, others)] @ absorbed
    return gram, gram @ point.values[places] - gradient[places] + pull[others] @ absorbed
