"""All records at one value of the unknowns, and their likelihood linearised there."""

import contextlib
import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import linalg, sparse

from .bands import Bands
from .changes import Changes
from .likelihood import Fit, Modal, fit_of, information_of
from .modes import Modes
from .setting import Setting
from .unknowns import Unknowns, driven_places, flattened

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

    @functools.cached_property
    def moving_precision(self) -> Float[np.ndarray, "some some"]:
        return self.precision[np.ix_(self.moving, self.moving)]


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


def reached(stage: Stage, point: Point, values: np.ndarray) -> Point | None:
    """As `moved`, but None if the values give no structure."""
    try:
        with np.errstate(over="raise", invalid="raise"):
            return moved(stage, point, values)
    except (np.linalg.LinAlgError, FloatingPointError):
        return None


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
    slopes = [
        by_state * (1 + relative * change)[:, None],
        by_change * (1 + relative * state)[:, None],
    ]
    growth = state + change + relative * state * change
    return growth, flattened([lasting, unknowns.change]), np.hstack(slopes)


def _direct(stage: Stage, number: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The unknowns that are simply added: which, to which entry of `Modal`, and times what."""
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
    results = []
    for modal, blocks in zip(point.modals, stage.blocks, strict=True):
        sums = [information_of(modal, stage.setting.sensing, block) for block in blocks]
        information, bending = (np.sum(each, axis=0) for each in zip(*sums, strict=True))
        strengths, directions = linalg.eigh(bending)
        for shape in stage.unknowns.places.forces.T[: modal.patterns]:
            information[np.ix_(shape, shape)] += directions * strengths.clip(0) @ directions.T
        results.append(information)
    return results


def _slopes(
    stage: Stage, point: Point, number: int, among: Int[np.ndarray, " some"] | None
) -> tuple[np.ndarray, np.ndarray, Any]:
    """Of a visit's modal values: the unknowns, the slopes through parts, and the direct ones."""
    setting, places, modes = stage.setting, stage.unknowns.places, point.modes[number]
    size = len(point.fits[number].gradient)
    by_squares, by_rows = modes.slopes(np.vstack([setting.rows, modes.forces.T]))
    by_shapes, by_forces = np.split(by_rows, [len(setting.rows)], axis=1)
    by_forces = by_forces.mT + modes.shapes.T @ setting.reduced.part_forces
    by_part = np.zeros((len(by_squares), size))
    by_part[:, places.log_square], by_part[:, places.shapes] = by_squares, by_shapes
    by_part[:, driven_places(setting, places)] = by_forces * setting.force_scale

    _, growing, growth = growth_of(stage, number, point.values)
    sources, targets, weights = _direct(stage, number)
    if among is not None:
        wanted = np.isin(sources, among)
        sources, targets, weights = sources[wanted], targets[wanted], weights[wanted]
    added, columns = np.unique(sources, return_inverse=True)
    direct = sparse.csr_array((weights, (targets, columns)), (size, len(added)))
    return flattened([growing, added]), by_part.T @ growth, direct


def linearised(
    stage: Stage,
    point: Point,
    information: Information,
    among: Int[np.ndarray, " some"] | None = None,
) -> list[Linearised]:
    """It is faster where only the slopes `among` some unknowns are wanted."""
    results = []
    for number, (own, fit) in enumerate(zip(information, point.fits, strict=True)):
        places, through, direct = _slopes(stage, point, number, among)
        half = np.hstack([own @ through, own @ direct])
        slopes = np.hstack([through, direct.toarray()])
        gram = np.vstack([through.T @ half, direct.T @ half])
        results.append(Linearised(places, slopes, fit.gradient @ slopes, gram))
    return results


def summed(
    stage: Stage, visits: Sequence[Linearised], places: Int[np.ndarray, " place"]
) -> tuple[Float[np.ndarray, " place"], Float[np.ndarray, "place place"]]:
    """The gradient and the information of these visits' tempered deviance, by some unknowns."""
    gradient, information = np.zeros(len(places)), np.zeros((len(places), len(places)))
    for visit in visits:
        _, here, there = np.intersect1d(places, visit.places, True, return_indices=True)
        gradient[here] += visit.gradient[there]
        # Unknowns of one kind lie side by side, and slices are far faster than lists of indices.
        breaks = np.flatnonzero((np.diff(here) != 1) | (np.diff(there) != 1)) + 1
        runs = [
            (slice(into[0], into[-1] + 1), slice(out[0], out[-1] + 1))
            for into, out in zip(np.split(here, breaks), np.split(there, breaks), strict=True)
        ]
        for (rows, own_rows), (columns, own_columns) in itertools.product(runs, runs):
            information[rows, columns] += visit.information[own_rows, own_columns]
    return gradient / stage.dispersion, information / stage.dispersion


def factorised(precision: Float[np.ndarray, "unknown unknown"]) -> tuple[np.ndarray, bool]:
    """Cholesky's factor. A very clean record leaves its priors below the rounding of its sums."""
    for jitter in (1e-13, 1e-10):
        with contextlib.suppress(np.linalg.LinAlgError):
            return linalg.cho_factor(precision + jitter * np.diag(np.diag(precision)))
    return linalg.cho_factor(precision + 1e-7 * np.diag(np.diag(precision)))


def marginal(
    stage: Stage, point: Point, visits: Sequence[Linearised], places: Int[np.ndarray, " column"]
) -> tuple[Float[np.ndarray, "column column"], Float[np.ndarray, " column"]]:
    """The Gram matrix and the moment of some unknowns, with all others integrated out."""
    others = np.setdiff1d(stage.moving, places)
    (gradient, information), count = summed(stage, visits, flattened([others, places])), len(others)
    pull = (
        gradient[:count] + (stage.precision @ (point.values - stage.unknowns.belief.mean))[others]
    )
    factor = factorised(information[:count, :count] + stage.precision[np.ix_(others, others)])
    absorbed = linalg.cho_solve(factor, information[:count, count:])
    gram = information[count:, count:] - information[count:, :count] @ absorbed
    return gram, gram @ point.values[places] - gradient[count:] + pull @ absorbed
