"""Between rounds, look at the errors, and offer the corrections that they call for."""

import dataclasses
import math

import numpy as np

from ..._measurement import Correction
from ..._measurement.alignment import on_one_clock, unfelt
from ..._measurement.modes import Mode, Tail
from ..._measurement.suggestions import Errors, new_tones, suggested
from ..._measurement.tones import Tone
from ..whiteness import coloured
from .fit import Fit, rebuilt, settled

EPOCH = 4  # rounds between looks at the errors
_RINGING = 0.3  # how far a frequency moves with half or twice the stiffness
_RESTORED = 0.1  # decay times in the record; a state that decays less might as well stay
_VERY_CLEAN, _AMPLE = 0.005, 0.03  # shares of the signal: in one step, and in a free run


def explored(fit: Fit, rounds: int) -> Fit:
    """Rounds, with a look at the errors after every few."""
    if fit.state.count < 0:
        fit = settled(fit, 0)
        tones = _early_tones(fit)
        fit = (rebuilt(fit, [*fit.chain.corrections, *tones]) if tones else None) or fit
    for _ in range(math.ceil(rounds / EPOCH)):
        last = max(fit.state.count, 0) + EPOCH
        fit = fit if fit.state.settled else settled(fit, EPOCH)
        stopped = bool(fit.state.settled or fit.state.count < last)
        wider = revised(fit, stopped)
        if wider is None and stopped:
            return fit
        fit = wider or fit
    return fit if fit.state.selection is not None else settled(fit, 1)


def _early_tones(fit: Fit) -> list[Correction]:
    """Sought before any term, since terms could turn a tone into a limit cycle.

    As yet the errors also hold a changed machine's own ringing, and the lines of a periodic input.
    """
    tones = new_tones(fit.offers, fit.chain, _whitened(fit))
    carried = {each.frequency for each in tones if each.channel.role == "inputs"}
    return [each for each in tones if each.frequency not in carried and not _rings(fit, each)]


def _rings(fit: Fit, new: Correction) -> bool:
    """Whether it is a tone that could be the machine's own ringing, not yet fitted."""
    if not isinstance(new, Tone) or new in fit.chain.corrections:
        return False
    natural = np.median(np.sort(np.abs(fit.state.fitted.rates.imag), axis=1), axis=0)
    return bool(np.any(np.abs(natural / new.frequency - 1) <= _RINGING))


def revised(fit: Fit, stopped: bool) -> Fit | None:
    if not fit.ample and _is_ample(fit):
        kept = [plain for each in fit.chain.corrections if (plain := each.plain())]
        return rebuilt(fit._replace(ample=True), kept)
    if chain := on_one_clock(fit.chain, len(fit.offers.channels.recorded)):
        state = fit.state._replace(fitted=dataclasses.replace(fit.state.fitted, data=chain))
        return rebuilt(fit._replace(state=state), chain.corrections)
    corrections = [each for each in _suggestions(fit, stopped) if stopped or not _rings(fit, each)]
    if any(isinstance(each, Mode) and each not in fit.chain.corrections for each in corrections):
        # Filters and tails will have stood in for it.
        shaping = [
            column.kind == "low_pass" or (column.kind == Tail.kind and column.late)
            for column in fit.chain.columns
        ]
        chain = fit.chain.at(np.where(shaping, 0.0, fit.chain.coefficients))
        state = fit.state._replace(fitted=fit.state.fitted.replace(data=chain), near=np.False_)
        fit = fit._replace(state=state)
    return None if corrections == list(fit.chain.corrections) else rebuilt(fit, corrections)


def _whitened(fit: Fit) -> list[np.ndarray]:
    selection = fit.state.selection
    return np.split(np.nan_to_num(selection.innovations), np.cumsum(selection.fitted.lengths)[:-1])


def _suggestions(fit: Fit, stopped: bool) -> list[Correction]:
    selection = fit.state.selection
    fitted = selection.fitted
    whitened, uneven = _whitened(fit), coloured(selection.innovations)
    rates = fitted.rates
    highest = float(np.median(np.abs(rates.imag).max(axis=1))) if uneven.any() else 0.0
    decay = -np.median(rates.real.max(axis=1)) * fit.setting.step * max(fitted.lengths)
    expected = fit.state.fitted.expected
    errors = Errors(whitened, expected, uneven, highest, stopped, fit.feedback, decay > _RESTORED)
    corrections = suggested(fit.offers, fit.chain, errors, suggest=not fit.ample)
    waiting = [each for each in fit.offers.repairs if each not in corrections and not fit.ample]
    corrections += [each for each in waiting if unfelt(each, fit.chain, fit.state.fitted)]
    return corrections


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
