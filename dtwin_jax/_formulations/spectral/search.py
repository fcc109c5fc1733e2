"""From the first guess to the fit in which every part may have changed."""

import dataclasses

import numpy as np

from .bands import Bands, banded, even_edges, resonant_edges
from .changes import Changes
from .fit import Information, Point, Stage, modal_information, moved, point_at
from .likelihood import Modal
from .misfit import chance_limit, model_errors
from .scan import CAPTURE
from .scoring import cost_of, fitted
from .setting import Heard, Hearing, Setting, Visit, setting_of
from .unknowns import unknowns_of

# Each coarse stage has bands this wide, worth this many lines at most. Blurred resonances overlap
# the record's from further away, and with little weight the priors keep the model sensible.
_COARSE = ((0.1, 10.0), (0.03, 50.0))
_PASSES = 4
_PATTERNS, _MOST_PATTERNS = 2, 8
# A band's median misfit. A true model's is just below 1, and scatters by 0.04 with four sensors.
_ROUGH = 1.1
_PART_SD, _FAMILY_SD = 0.2, 1.0


def dense_fit(hearing: Hearing, temperature_effect: float) -> tuple[Stage, Point, Information]:
    factors: list[float] = []
    for heard in hearing.records:
        agrees = any(abs(np.log(heard.factors[0] / known)) < 2 * CAPTURE for known in factors)
        factors.append(heard.factors[0] if agrees else _factor(hearing, heard, temperature_effect))
    setting = setting_of(hearing, factors, min(factors), _PATTERNS)
    # A few point forces reach the modes in as many patterns, and sensors see up to their number.
    richer = dataclasses.replace(setting, patterns=min(len(setting.rows), _MOST_PATTERNS))
    has_room = richer.patterns > setting.patterns
    stage, point = _first_fit(setting, temperature_effect, gives_up=has_room)
    if has_room and _is_rough(point):
        stage, point = _first_fit(richer, temperature_effect, gives_up=False)
    idle, errors, passes = _idle(point), (0.0, 0.0), 0
    while True:
        before, stage = point, _with_fine_bands(stage, point)
        stage = _without_outliers(stage, moved(stage, point, point.values))
        stage = dataclasses.replace(stage, discrepancy_sd=errors[0], remainder_sd=errors[1])
        values = point.values.copy()
        values[stage.unknowns.discrepancy] *= bool(errors[0])
        values[stage.unknowns.remainder] *= bool(errors[1])
        point = fitted(stage, point._replace(values=values), idle / 50, most=30)
        information, passes = modal_information(stage, point), passes + 1
        used, errors = errors, model_errors(stage, point, information)
        has_moved = any(map(_has_moved, before.modals, point.modals))
        if passes == _PASSES or (errors == used and not has_moved):
            return stage, point, information


def _first_fit(setting: Setting, temperature_effect: float, gives_up: bool) -> tuple[Stage, Point]:
    """Coarse, and then loosely on fine bands, unless it `gives_up` on a rough fit."""
    stage, point = _coarse_fit(setting, temperature_effect)
    if gives_up and _is_rough(point):
        return stage, point
    point = _unblurred(stage, point)
    stage = _with_fine_bands(stage, point)
    return stage, fitted(stage, point, _idle(point) / 5, most=30)


def _is_rough(point: Point) -> bool:
    return any(np.median(fit.misfit) > _ROUGH for fit in point.fits)


def _idle(point: Point) -> float:
    """What chance alone lets the unknowns gain, in nats. A step counts against this."""
    return len(point.values) / 2


def _factor(hearing: Hearing, heard: Heard, temperature_effect: float) -> float:
    """Of those that the peaks suggest, the one from which a coarse fit gets furthest."""
    alone = heard._replace(recording=heard.recording._replace(is_baseline=False))
    hearing = dataclasses.replace(hearing, records=(alone,))

    def deviance(factor: float) -> float:
        setting = setting_of(hearing, [factor], min(heard.factors), _PATTERNS)
        stage, point = _coarse_fit(setting, temperature_effect)
        return cost_of(stage, point)

    return min(heard.factors, key=deviance) if len(heard.factors) > 1 else heard.factors[0]


def _coarse_fit(setting: Setting, temperature_effect: float) -> tuple[Stage, Point]:
    changes = Changes.of(setting.structure)
    unknowns = unknowns_of(setting, changes, temperature_effect)
    values = unknowns.belief.mean.copy()
    factors = np.log([visit.factor for visit in setting.visits])
    later = np.array([not visit.is_baseline for visit in setting.visits])
    values[unknowns.change[changes.uniform(setting.structure)]] = factors[later].mean()
    values[unknowns.warmth] = factors - later * factors[later].mean()
    sd = np.full(len(unknowns.competing), _PART_SD)
    sd[[changes.uniform(setting.structure), *range(len(changes.growth), len(changes.names))]] = (
        _FAMILY_SD
    )
    stages = [
        Stage(setting, changes, unknowns, [_coarse(setting, v, *own) for v in setting.visits], sd)
        for own in _COARSE
    ]
    point = point_at(stages[0], values, [setting.start] * len(setting.visits))
    for stage in stages:
        point = fitted(stage, point, _idle(point) / 10, most=20)
    return stages[-1], point


def _has_moved(before: Modal, after: Modal) -> bool:
    """Whether a resonance has left the bands that were laid for it."""
    shift = np.abs(after.log_square - before.log_square) / 2
    narrowing = before.log_damping - after.log_damping
    return bool(np.any((shift > np.exp(before.log_damping)) | (narrowing > np.log(2))))


def _unblurred(stage: Stage, point: Point) -> Point:
    """With the damping that the blur stood for, since the fit sheds it faster than it gains it."""
    unknowns, values = stage.unknowns, point.values.copy()
    damping = unknowns.filling(unknowns.places.log_damping)
    values[damping] = np.log(np.exp(values[damping]) + stage.blocks[0][0].blur / 2)
    return moved(stage, point, values)


def _without_outliers(stage: Stage, point: Point) -> Stage:
    """A band far off the model, as at a resonance that it lacks, counts for what it can explain."""
    blocks, sensors = [], len(stage.setting.rows)
    for own, fit in zip(stage.blocks, point.fits, strict=True):
        bands = Bands.joined(own)
        limit = chance_limit(bands.lines, sensors) * max(np.median(fit.misfit), 1.0)
        blocks.append(
            bands._replace(lines=bands.lines / np.maximum(fit.misfit / limit, 1)).blocks()
        )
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
