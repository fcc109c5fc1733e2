"""Run the rounds with flaws and loads on offer, and offer more as the errors call for them."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._kalman.noise import noise_of
from ..._loops import put
from ..._measurement import Chain, Correction
from ..._measurement.alignment import realignments, under_feedback, unfelt
from ..._measurement.modes import Mode, Tail
from ..._measurement.offers import Errors, Offers
from ..task import Task
from ..whiteness import colour_gain, coloured
from .adequacy import patchwork
from .colour import Hidden
from .moves import LOST_TRACK, with_input_shape, with_levels
from .rounds import MOST_ROUNDS, RIVALS, origins_and_diffusion, settle, staged, started
from .setting import SHAPE_NAMES, Setting, State, prepared

_EPOCH = 4  # rounds between looks at the errors
_PATIENCE = 16  # rounds before another start is tried
_STRONG = 0.04  # log-likelihood per sample: errors 4% smaller
_VERY_CLEAN, _AMPLE = 0.005, 0.03  # shares of the signal: in one step, and in a free run
_TRIAL = 8  # rounds that a rival gets
_TIMING = ("delay", "low_pass", "high_pass", "higher_modes")
_SHAPE_ODDS = 3.0  # in log-likelihood, for the shape that the spectrum suggests
_MISALIGNED_COST = 3.0  # one test in twenty has a reversed or badly timed channel


class Fit(NamedTuple):
    task: Task  # with the hidden states of coloured loads, if there are any
    offers: Offers
    setting: Setting
    state: State
    first: State  # before any round
    feedback: bool = False
    ample: bool = False  # see `_is_ample`
    hidden: Hidden | None = None
    lead: float = 0.0  # in log-likelihood, of the coloured loads over white ones

    @property
    def chain(self) -> Chain:
        assert isinstance(self.state.fitted.data, Chain)
        return self.state.fitted.data

    @property
    def followed(self) -> bool:
        return bool(np.isfinite(self.state.fitted.misfit))


def surveyed(task: Task) -> Fit:
    """Its misfit is infinite if the nominal model cannot follow the record."""
    offers = Offers.of(task.observations, task.layout, task.declared)
    with np.errstate(all="ignore"):
        fit = _begun(task, offers, offers.first())
        if not fit.followed:
            return fit
        fit = _either_start(_aligned(fit))
        # A load's colour may be what keeps the rounds from settling.
        if not fit.state.settled and (loaded := _with_colour(fit)).hidden and loaded.state.settled:
            return loaded
        fit = fit if fit.state.settled else _explored(fit, MOST_ROUNDS - _PATIENCE)
        return _with_colour(_finished(fit))


def _begun(task: Task, offers: Offers, chain: Chain, feedback: bool = False) -> Fit:
    setting, first = prepared(task, chain.segments, chain)
    state = started(setting, first)[1]
    return Fit(task, offers, setting, state, state, feedback)


def _aligned(fit: Fit) -> Fit:
    """With reversed and badly timed channels put right, and with any feedback allowed for."""
    task, offers, stated = fit.task, fit.offers, fit.task.declared.loads.get("feedback")
    fresh = fit
    for _ in offers.channels.recorded:
        chains = realignments(offers, fresh.chain, fresh.state.fitted)
        starts = [_begun(task, offers, chain) for chain in chains]
        rivals = [(_settled(each, _TRIAL), each) for each in starts if each.followed]
        if not rivals:
            break
        fit = _settled(fit, _TRIAL) if fit is fresh else fit
        # The first is the likelier beforehand.
        leads = [_lead(rival, fit) - k * _MISALIGNED_COST for k, (rival, _) in enumerate(rivals, 1)]
        if not max(leads) > 0:
            break
        fit, fresh = rivals[int(np.argmax(leads))]
    if not task.layout.inputs or stated is False:
        return fit
    if not (stated or under_feedback(offers, fresh.chain, fresh.state.fitted)):
        return fit
    # A controller's output is what drove the machine, noise and all, and it is held.
    exact = {**dict.fromkeys(task.layout.inputs, 0.0), **task.input_noise}
    task = dataclasses.replace(task, input_shape=task.input_shape or "held", input_noise=exact)
    closed = _begun(task, offers, offers.first(feedback=True, like=fresh.chain), feedback=True)
    return closed if closed.followed else fit


def _either_start(fit: Fit) -> Fit:
    """From a large unmeasured force, or from none where that start goes astray.

    Under a few sines the misfit is no white force, and terms then gain more by hiding the ringing
    that such a force implies than by fitting the sines.
    """
    if not fit.task.layout.inputs or fit.feedback:
        return _explored(fit, _PATIENCE)
    spectra = [spectrum for segment in fit.chain.segments for spectrum in segment.spectra]
    free = _without_force(fit) if all(spectrum.sines for spectrum in spectra) else None
    if free and free.state.settled and not coloured(free.state.selection.innovations).any():
        return free
    forced = _explored(fit, _PATIENCE)
    if not (free or forced.state.settled):
        free = _without_force(fit)
    return free if free and _lead(free, forced) > 0 else forced


def _without_force(fit: Fit) -> Fit | None:
    first = fit.first
    levels = first.levels._replace(force=np.full_like(first.levels.force, -np.inf))
    variance = first.fitted.tracked(noise=noise_of(levels, fit.setting.limits)).innovation_variance
    levels = levels._replace(sensor=np.where(first.free.sensor, np.log(variance), levels.sensor))
    followed, state = with_levels(fit.setting, first, levels, np.inf)
    return _explored(fit._replace(state=state), _TRIAL) if followed else None


def _with_plain_shape(fit: Fit) -> Fit:
    """Holding an input delays it by half a step, which a flaw of timing can make up for.

    So the other shape needs rounds of its own. On a tie the input's spectrum decides, as at first.
    """
    state, first, held = fit.state, fit.first.shape, SHAPE_NAMES.index("held")
    columns = zip(fit.chain.columns, fit.chain.coefficients, strict=True)
    if not any(value and column.kind in _TIMING for column, value in columns):
        return fit
    if fit.task.input_shape or not fit.task.layout.inputs:
        return fit
    other = (
        first if state.shape != first else SHAPE_NAMES.index("smooth") if first == held else held
    )
    fitted = with_input_shape(fit.setting, state.fitted, other).tracked()
    rival = fit._replace(state=state._replace(fitted=fitted, shape=other, settled=np.False_))
    if not rival.followed:
        return fit
    # It goes on for as long as it could still catch up.
    for rounds, behind in ((1, np.inf), (3, state.selection.problem.count / 2), (4, LOST_TRACK)):
        if not rival.state.settled and _lead(rival, fit) > -behind:
            rival = _settled(rival, rounds)
    if _lead(rival, fit) > (-_SHAPE_ODDS if other == first else _SHAPE_ODDS):
        fit, other = _explored(rival, _PATIENCE), state.shape
    return fit._replace(state=fit.state._replace(open_shapes=put(state.open_shapes, other, False)))


def _lead(new: Fit, old: Fit) -> float:
    """In log-likelihood. A shifted sensor has fewer samples, so they count at their mean."""
    mine, theirs = new.state.selection, old.state.selection
    variance = min(mine.variance, theirs.variance)
    lost = theirs.problem.count - mine.problem.count
    typical = (mine.log_scale + mine.squares() / 2) / mine.problem.count / variance
    return float(theirs.loss(variance) - mine.loss(variance) - lost * typical)


def _settled(fit: Fit, rounds: int) -> Fit:
    return fit._replace(state=settle(fit.setting, fit.state, rounds))


def _explored(fit: Fit, rounds: int) -> Fit:
    """Rounds, with a look at the errors after every few."""
    for _ in range(math.ceil(rounds / _EPOCH)):
        last = max(fit.state.count, 0) + _EPOCH
        fit = fit if fit.state.settled else _settled(fit, _EPOCH)
        stopped = bool(fit.state.settled or fit.state.count < last)
        wider = _revised(fit, stopped)
        if wider is None and stopped:
            return fit
        fit = wider or fit
    return fit if fit.state.selection is not None else _settled(fit, 1)


def _finished(fit: Fit) -> Fit:
    """With its rivals tried, and only the diffusion that is needed, which may bare a flaw."""
    fit = _with_plain_shape(fit)
    fit = fit._replace(state=staged(fit.setting, fit.state, [*RIVALS, origins_and_diffusion]))
    if (wider := _revised(fit, True)) is None:
        return fit
    fit = _explored(wider, _PATIENCE)
    return fit._replace(state=staged(fit.setting, fit.state, [origins_and_diffusion]))


def _is_ample(fit: Fit) -> bool:
    """Whether terms alone explain a very clean record so well that no flaw could be behind them.

    What is left there is the real machine's fine detail, and flaws would only cancel each other
    in fitting it.
    """
    fitted = fit.state.fitted
    if np.any(fitted.innovation_variance > (_VERY_CLEAN * fit.setting.rough.sensor_size) ** 2):
        return False
    physical = fit.setting.constraints.physical
    error = fitted.free_run_error(np.where(fit.setting.late, 0.0, fitted.coefficients))
    nominal = fitted.free_run_error(np.where(physical, 0.0, fitted.coefficients))
    return error < min(_AMPLE, nominal / 10)


def _revised(fit: Fit, settled: bool) -> Fit | None:
    if not fit.ample and _is_ample(fit):
        kept = [
            each
            for each in fit.chain.corrections
            if not any(c.late for c in each.coefficients)
            or each.acts(np.zeros(len(each.coefficients)))
        ]
        return _rebuilt(fit._replace(ample=True), kept)
    selection = fit.state.selection
    fitted = selection.fitted
    whitened = np.split(np.nan_to_num(selection.innovations), np.cumsum(fitted.lengths)[:-1])
    highest = float(np.median(np.abs(fitted.rates.imag).max(axis=1)))
    expected = fit.state.fitted.expected
    errors = Errors(
        whitened, expected, coloured(selection.innovations), highest, settled, fit.feedback
    )
    corrections = fit.offers.revised(fit.chain, errors, suggest=not fit.ample)
    waiting = [each for each in fit.offers.repairs if each not in corrections and not fit.ample]
    corrections += [each for each in waiting if unfelt(each, fit.chain, fitted, whitened)]
    if any(isinstance(each, Mode) and each not in fit.chain.corrections for each in corrections):
        # Filters and tails will have stood in for it.
        shaping = [
            column.kind == "low_pass" or column.kind == Tail.kind and column.late
            for column in fit.chain.columns
        ]
        chain = fit.chain.at(np.where(shaping, 0.0, fit.chain.coefficients))
        state = fit.state._replace(fitted=fit.state.fitted.replace(data=chain), near=np.False_)
        fit = fit._replace(state=state)
    return None if corrections == list(fit.chain.corrections) else _rebuilt(fit, corrections)


def _rebuilt(
    fit: Fit, corrections: Sequence[Correction], hidden: Hidden | None = None
) -> Fit | None:
    """Where the fit stands, with other corrections, or with these loads' states added."""
    old, chain, task, rough = fit.state, fit.chain.having(corrections), fit.task, fit.setting.rough
    values = dict(zip(task.candidates, old.fitted.space.coefficients, strict=True))
    if hidden:
        task, rough, old = hidden.task(task), hidden.guess(rough), hidden.state(old)
        values |= hidden.first_values
    setting, first = prepared(task, chain.segments, chain, rough)
    fitted = first.fitted.tracked(
        coefficients=np.append([values[each] for each in task.candidates], chain.coefficients),
        unknowns=old.fitted.space.unknowns,
        noise=noise_of(old.levels, setting.limits),
        longest_step=old.fitted.space.longest_step,
        starts=old.fitted.starts,
        blocks=chain.blocks,
    )
    state = old._replace(fitted=fitted, offered=first.offered, settled=np.False_, selection=None)
    state = state._replace(least=first.least)
    new = fit._replace(task=task, setting=setting, state=state, hidden=hidden or fit.hidden)
    return new if new.followed else None


def _with_first_shape(fit: Fit) -> Fit:
    """Under the wrong load, another shape and flaws of timing may have won by mimicking it."""
    state, chain, first = fit.state, fit.chain, fit.first
    if state.shape != first.shape:
        timing = [column.kind in _TIMING for column in chain.columns]
        chain = chain.at(np.where(timing, 0.0, chain.coefficients)).shaped(SHAPE_NAMES[first.shape])
    fitted = state.fitted.replace(data=chain)
    state = state._replace(fitted=fitted, shape=first.shape, open_shapes=first.open_shapes)
    return fit._replace(state=state)


def _with_colour(white: Fit) -> Fit:
    """Loads of the first order, and then of the second, each if it pays for its parameters."""
    best, variance, count = (
        white,
        white.state.selection.variance,
        white.state.selection.problem.count,
    )
    # Any real machine's errors have some colour. Beside a patchwork, only a strong one matters.
    least = _STRONG * count * patchwork(white.setting, white.state.selection).any()
    for order in (1, 2) if white.task.declared.loads.get("coloured", True) else ():
        hidden = Hidden.of(white.task, white.setting, white.state, order)
        if hidden is None or white.ample:
            break
        toll = hidden.toll(count)
        if colour_gain(best.state.selection.innovations) < max(toll * variance / 2, least):
            break
        white.task.progress("trying coloured loads")
        if (rival := _rebuilt(_with_first_shape(white), white.chain.corrections, hidden)) is None:
            continue
        rival = _explored(rival, _EPOCH)
        if _lead(rival, white) < least / variance:
            if least:
                break
            continue
        rival = _explored(rival, _PATIENCE)
        if _lead(rival, white) - toll > best.lead:
            rival = _finished(rival)
            lead = _lead(rival, white) - toll
            if lead > best.lead and hidden.driven(rival.state):
                best = rival._replace(lead=lead)
    return best
