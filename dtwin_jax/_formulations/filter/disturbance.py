"""Which terms the diffusion keeps."""

import functools
import math
from typing import Any

import numpy as np

from ..._kalman.noise import Fitted, Levels, fit_noise, misfit_and_gradient, noise_of
from ..._loops import put
from ..whiteness import CLEARLY_TEMPERED, coloured
from .moves import LOST_TRACK, selection_at, with_levels
from .setting import Setting, State

_NEGLIGIBLE = 2.5  # loss of log-likelihood for which a diffusion term is let go
_FORGETFUL = 100.0  # decay times in the data, from which a free run can be fitted safely
_CLEARLY_BETTER = 0.85  # ratio of free-run errors


def with_sparse_diffusion(setting: Setting, state: State) -> State:
    """The user's diffusion comes in only here: until the terms are right, the filter needs more."""
    loop, xp, force = state.fitted.loop, state.fitted.loop.xp, state.levels.force
    loop.tell("selecting the diffusion")
    given = xp.isfinite(setting.given_diffusion)[:, None]
    # It goes to whichever of the two kinds of force the data favoured.
    kind = xp.arange(force.shape[1])[None] == (force[:, :1] <= force[:, 1:2])
    own = xp.where(kind, 2 * xp.log(setting.given_diffusion)[:, None], -xp.inf)
    state = state._replace(free=state.free._replace(force=state.free.force & ~given))

    def sparse() -> tuple[Levels, Any]:
        levels = state.levels._replace(force=xp.where(given, own, force))
        # The user's levels hold whatever they cost.
        allowance = xp.where(given.any(), xp.inf, LOST_TRACK * state.selection.variance)
        return _pruned(setting, state, _grown(setting, state, levels)), allowance

    better, levels = _running_free(setting, state, ~given.any())
    levels, allowance = loop.either(~better, sparse, (levels, np.float64(np.inf)))
    return with_levels(setting, state, levels, state.fitted.misfit + allowance)[1]


def _running_free(setting: Setting, state: State, allowed: Any) -> tuple[Any, Levels]:
    """Whether the diffusion only stands in for coloured sensor noise, and the levels without it.

    The signs are residuals that are not white, and a fit without it that predicts clearly better.
    An unmeasured force would leave both fits with the same error.
    """
    selection, fitted = state.selection, state.fitted
    loop, xp = fitted.loop, fitted.loop.xp
    silent = state.levels._replace(force=xp.full(state.levels.force.shape, -np.inf, float))
    no = np.False_, silent
    if not len(silent.input):
        return no
    decay = -xp.median(fitted.rates.real.max(axis=1))
    forgetful = decay * setting.step * sum(fitted.lengths) >= _FORGETFUL * len(fitted.lengths)
    suspect = coloured(selection.innovations).any() | (selection.variance >= CLEARLY_TEMPERED)

    def attempt() -> tuple[Any, Levels]:
        squares = fitted.tracked(noise=noise_of(silent, setting.limits)).innovation_variance
        levels = silent._replace(sensor=xp.where(state.free.sensor, xp.log(squares), silent.sensor))

        def judged() -> tuple[Any, Levels]:
            trial = fitted.tracked(noise=noise_of(levels, setting.limits))
            free = selection_at(setting, state, trial)
            return free.squares(1.0) < _CLEARLY_BETTER**2 * free.squares(0.0), levels

        return loop.either(xp.isfinite(squares).all(), judged, no)

    return loop.either(allowed & forgetful & suspect, attempt, no)


def _grown(setting: Setting, state: State, levels: Levels) -> Fitted:
    """Add the state-dependent terms that pay for themselves, trying the three likeliest."""
    fitted, loop, xp = state.fitted, state.fitted.loop, state.fitted.loop.xp
    features, (equations, _) = fitted.gathered("features"), levels.force.shape
    means, spreads = (each(axis=0)[None] + 1e-300 for each in (features.mean, features.std))
    toll = 0.5 * math.log(len(features)) + math.log(equations * features.shape[1]) + 2

    def fit(levels: Levels) -> Fitted:
        return fit_noise(fitted, levels, state.free, setting.limits)

    def grow(search: tuple[Any, Fitted]) -> tuple[Any, Fitted]:
        left, best = search
        noise = noise_of(best.levels, setting.limits)
        slope = misfit_and_gradient(fitted, noise)[1].diffusion
        typical = noise.diffusion @ means.T
        promise = -(slope - slope[:, :1] * means) * typical / spreads
        promise *= (noise.diffusion == 0) & state.free.force[:, 1:]

        def tried(winner: Fitted, flat: Any) -> Fitted:
            row, column = divmod(flat, promise.shape[1])
            halved = best.levels.force[row] - math.log(2) * (xp.arange(len(means.T) + 1) > 0)
            shared = put(halved, 1 + column, xp.log(typical[row, 0] / means[0, column] / 2))
            levels = best.levels._replace(force=put(best.levels.force, row, shared))
            trial = loop.either(promise[row, column] > 4, lambda: fit(levels), winner)
            return loop.either(trial.misfit < winner.misfit, lambda: trial, winner)

        winner = loop.fold(tried, best, xp.argsort(-promise.ravel())[:3])
        pays = winner.misfit < best.misfit - toll * state.selection.variance
        return loop.either(pays, lambda: (left - 1, winner), (0 * left, best))

    first = np.int64(2 * equations), fit(levels)
    return loop.repeat(lambda search: search[0] > 0, grow, first)[1]


def _pruned(setting: Setting, state: State, best: Fitted) -> Levels:
    """Drop the terms that the likelihood does not miss: all at once, or else one by one."""
    fitted, loop, xp = state.fitted, state.fitted.loop, state.fitted.loop.xp
    present, variance = xp.isfinite(best.levels.force) & state.free.force, state.selection.variance

    def without(levels: Levels, dropped: Any) -> Levels:
        return levels._replace(force=xp.where(dropped, -xp.inf, levels.force))

    def dropping(kept: Fitted, place: Any) -> Fitted:
        def tried() -> Fitted:
            trial = without(kept.levels, xp.arange(present.size).reshape(present.shape) == place)
            loss = misfit_and_gradient(fitted, noise_of(trial, setting.limits))[0]
            negligible = loss < kept.misfit + variance * _NEGLIGIBLE
            return loop.either(negligible, lambda: Fitted(trial, loss), kept)

        return loop.either(present.ravel()[place] & (present.sum() > 1), tried, kept)

    none = fit_noise(fitted, without(best.levels, present), state.free, setting.limits)
    missed = ~(none.misfit < best.misfit + variance * (_NEGLIGIBLE + 0.5 * (present.sum() - 1)))
    one_by_one = functools.partial(loop.fold, dropping, best, np.arange(present.size))
    return loop.either(missed, one_by_one, none).levels
