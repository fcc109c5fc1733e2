"""From the first guess to the fit in which every part may have changed."""

import dataclasses

import numpy as np
from scipy import linalg

from .bands import Bands, banded, even_edges, resonant_edges
from .changes import Changes
from .fit import Information, Point, Stage, fitted, linearised, marginal, moved, point_at
from .likelihood import Modal
from .misfit import chance_limit
from .setting import Setting, Visit
from .unknowns import unknowns_of

# Each coarse stage has bands this wide, worth this many lines at most. Blurred resonances overlap
# the record's from further away, and with little weight the priors keep the model sensible.
_COARSE = ((0.1, 10.0), (0.03, 50.0))
_PASSES = 3
_PART_SD, _FAMILY_SD = 0.2, 1.0
_DISCREPANCIES = (0.0, 0.003, 0.01, 0.03, 0.1)


def dense_fit(setting: Setting, temperature_effect: float) -> tuple[Stage, Point, Information]:
    changes = Changes.of(setting.structure)
    unknowns = unknowns_of(setting, changes, temperature_effect)
    values = unknowns.belief.mean.copy()
    factors = np.array([visit.factor for visit in setting.visits])
    later = np.array([not visit.is_baseline for visit in setting.visits])
    common = np.exp(np.log(factors[later]).mean())
    values[unknowns.change[changes.uniform(setting.structure)]] = common - 1
    values[unknowns.warmth] = np.log(factors / np.where(later, common, 1.0))
    sd = np.where(np.arange(len(changes.names)) < len(changes.growth), _PART_SD, _FAMILY_SD)
    sd = np.concatenate([sd, np.full(len(unknowns.drift), _PART_SD)])
    stage, point = Stage(setting, changes, unknowns, [], sd), None
    # A step that gains less than this is not worth its time: chance alone costs half a nat each.
    idle = len(values) / 2
    for width, most in _COARSE:
        blocks = [_coarse(setting, visit, width, most) for visit in setting.visits]
        stage = dataclasses.replace(stage, blocks=blocks)
        point = point or point_at(stage, values, [setting.start] * len(blocks))
        point, _ = fitted(stage, point, idle / 10, most=20)
    assert point is not None
    point = _unblurred(stage, point)
    stage = _with_fine_bands(stage, point)
    point, information = fitted(stage, point, idle / 5, most=30)
    for _ in range(_PASSES):
        before, scale = point, _discrepancy(stage, point, information)
        stage = dataclasses.replace(stage, discrepancy_sd=max(scale, stage.discrepancy_sd))
        stage = _with_fine_bands(stage, point)
        stage = _without_outliers(stage, moved(stage, point, point.values))
        point, information = fitted(stage, point, idle / 50, most=30)
        if not any(map(_has_moved, before.modals, point.modals)):
            break
    return stage, point, information


def _has_moved(before: Modal, after: Modal) -> bool:
    """Whether a resonance has left the bands that were laid for it."""
    shift = np.abs(after.log_square - before.log_square) / 2
    narrowing = before.log_damping - after.log_damping
    return bool(np.any((shift > np.exp(before.log_damping)) | (narrowing > np.log(2))))


def _unblurred(stage: Stage, point: Point) -> Point:
    """With the damping that the blur stood for, since the fit sheds it faster than it gains it."""
    unknowns, values = stage.unknowns, point.values.copy()
    damping = unknowns.own[:, np.isin(unknowns.free, unknowns.places.log_damping)]
    values[damping] = np.log(np.exp(values[damping]) + stage.blocks[0][0].blur / 2)
    return moved(stage, point, values)


def _without_outliers(stage: Stage, point: Point) -> Stage:
    """A band far off the model, as at a resonance that it lacks, counts for what it can explain."""
    blocks, sensors = [], len(stage.setting.rows)
    for own, fit in zip(stage.blocks, point.fits, strict=True):
        bands = Bands.joined(own)
        limit = chance_limit(bands.lines, sensors) * max(np.median(fit.misfit), 1.0)
        blocks.append(bands._replace(lines=bands.lines / np.maximum(fit.misfit / limit, 1)).blocks())
    return dataclasses.replace(stage, blocks=blocks)


def _coarse(setting: Setting, visit: Visit, width: float, most: float) -> list[Bands]:
    bands = banded(visit.lines, even_edges(setting.low, width), width / 2)
    return bands._replace(lines=np.minimum(bands.lines, most)).blocks()


def poles_of(modal: Modal, order: int) -> np.ndarray:
    natural = np.exp(modal.log_square / order)
    return natural * (1j - np.exp(modal.log_damping)) if order == 2 else -natural + 0j


def _with_fine_bands(stage: Stage, point: Point) -> Stage:
    setting, blocks = stage.setting, []
    for visit, modal in zip(setting.visits, point.modals, strict=True):
        edges = resonant_edges(setting.low, poles_of(modal, setting.structure.order))
        blocks.append(banded(visit.lines, edges).blocks())
    return dataclasses.replace(stage, blocks=blocks)


def _discrepancy(stage: Stage, point: Point, information: Information) -> float:
    """By what share the modes differ from any that the parts can give, judged by the evidence.

    That difference is the same in the baseline, and must not pass for a change.
    """
    if not stage.setting.has_baseline:
        return 0.0
    places = stage.unknowns.discrepancy
    gram, moment = marginal(stage, point, linearised(stage, point, information), places)
    sizes, directions = linalg.eigh(gram)
    sizes, squares = np.maximum(sizes, 0), (moment @ directions) ** 2
    evidence = [
        np.sum(squares * sd**2 / (1 + sizes * sd**2) - np.log1p(sizes * sd**2))
        for sd in _DISCREPANCIES
    ]
    return _DISCREPANCIES[int(np.argmax(evidence))]
