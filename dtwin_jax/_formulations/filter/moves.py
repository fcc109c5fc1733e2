"""The moves that a round is made of. Each takes a state and gives a new one."""

import dataclasses
import math
from typing import Any

import numpy as np

from ..._candidates.gains import STRAINED
from ..._kalman.arrays import Belief
from ..._kalman.noise import Levels, fit_noise, misfit_and_gradient, noise_of, revived
from ..._kalman.passes import Filter
from ..._loops import put
from ..._measurement import Chain
from ..screening import faults_of
from .selection import Selection, select, shortlist
from .setting import SCANNED, SHAPE_NAMES, SLACK, Setting, State

_MOST_SUBSTEPS = 64
_LOOSEST = 1e-4  # relative error
# A column's error counts only in proportion to a move along it, and no resonance magnifies it.
_COLUMN_SLACK = 100.0
_SHAPE_MARGIN, _DECISIVE, LOST_TRACK = 3.0, 500.0, 20.0  # in log-likelihood


def term_faults(setting: Setting, fitted: Filter) -> Any:
    xp, points, unknowns = fitted.loop.xp, fitted.points, fitted.space.unknowns
    points = xp.hstack([points, xp.broadcast_to(unknowns, (len(points), len(unknowns)))])
    return faults_of(
        fitted.space.system.terms, points, fitted.space.system.loads, setting.constraints
    )


def selection_at(setting: Setting, state: State, fitted: Filter, among: Any = True) -> Selection:
    faults = term_faults(setting, fitted)
    faults = fitted.loop.xp.pad(faults, (0, len(state.offered) - len(faults)))
    in_use = fitted.coefficients != 0
    due = (state.count > 0) | in_use
    usable = state.offered & (faults == 0) & due & (state.near | ~setting.late | in_use)
    usable &= ~_unneeded_gains(setting, fitted)
    selection = select(fitted, setting.constraints.only(usable), setting.priors, state.least, among)
    return _with_holders(setting, selection, state.least) if fitted.loop.xp is np else selection


def _with_holders(setting: Setting, selection: Selection, least: Any) -> Selection:
    """The last terms that hold an unknown go only if the filter does without them.

    To first order the unknown's slope can stand in for them, and a hard limit's size does nothing.
    """
    fitted, given, priors = selection.fitted, selection.constraints, setting.priors
    held = setting.holders & (given.allowed & (fitted.coefficients != 0))
    lost = held[~(setting.holders & selection.best.active).any(axis=1)].any(axis=0)
    if not lost.any():
        return selection
    without = selection.moved(selection.change, 1.0, priors).tracked()
    if without.misfit < fitted.misfit + LOST_TRACK * selection.variance:
        return selection
    return select(fitted, dataclasses.replace(given, forced=given.forced | lost), priors, least)


def _unneeded_gains(setting: Setting, fitted: Filter) -> Any:
    """A gross gain waits until the usual one is strained.

    Where terms can take up a coordinate's scale, a gain of -100% would seem to do without them.
    """
    xp, system = fitted.loop.xp, fitted.space.system
    terms = system.loads.shape[1]
    totals = system.readings @ (system.gains * fitted.space.coefficients[terms:])
    calm = system.gains * ((xp.abs(totals) < STRAINED) @ system.readings) > 0
    gross = setting.priors.precision < STRAINED**-2
    return gross & xp.pad(calm, (terms, len(gross) - terms - len(calm)))


def with_input_shape(setting: Setting, fitted: Filter, shape: Any) -> Filter:
    if isinstance(fitted.data, Chain):
        return fitted.replace(data=fitted.data.shaped(SHAPE_NAMES[shape]))
    return fitted.replace(blocks=setting.blocks(shape))


def refreshed(state: State) -> tuple[Any, State]:
    """With the corrections given the model's free run, and how far that moved the misfit."""
    fitted = state.fitted
    if not isinstance(fitted.data, Chain) or not state.near:
        return 0.0, state
    new = fitted.replace(data=fitted.data.following(fitted))
    new = new.tracked() if fitted.data.looks_back else new
    if not np.isfinite(new.misfit):
        return 0.0, state
    return abs(new.misfit - fitted.misfit), state._replace(fitted=new)


def with_substeps(setting: Setting, state: State) -> State:
    """Short enough that Runge-Kutta's error in frequency is far below what the data resolve."""
    if setting.fixed_substeps:
        return state
    fitted, loop, xp = state.fitted, state.fitted.loop, state.fitted.loop.xp
    blur = xp.min(xp.sqrt(fitted.innovation_variance) / setting.rough.sensor_size)
    resolved = 0.03 * blur / math.sqrt(sum(fitted.lengths))
    tolerance = xp.maximum(xp.maximum(resolved, xp.minimum(3e-3 * blur, 2e-6)), 1e-8)
    rates = fitted.space.stepper.followed(fitted.rates, setting.step)
    tolerances = xp.minimum(tolerance * np.array([1.0, _COLUMN_SLACK]), _LOOSEST)
    needed = xp.ceil(xp.abs(rates).max() * setting.step / (120 * tolerances) ** 0.25)
    needed, coarse = xp.clip(needed, fitted.space.stepper.fewest, _MOST_SUBSTEPS)
    fitted = fitted.replace(column_step=SLACK * setting.step / coarse)
    present = xp.round(SLACK * setting.step / fitted.space.longest_step)
    due, longest = (needed <= present / 2) | (needed > present), SLACK * setting.step / needed
    trial = loop.either(due, lambda: fitted.tracked(longest_step=longest), fitted)
    return loop.either(xp.isfinite(trial.misfit), lambda: state._replace(fitted=trial), state)


def with_levels(setting: Setting, state: State, levels: Levels, ceiling: Any) -> tuple[Any, State]:
    """Whether the misfit stays under `ceiling` with these levels, and the state if it does."""
    loop, xp = state.fitted.loop, state.fitted.loop.xp
    # No initial state is more uncertain than its typical size.
    spreads = xp.sqrt(xp.abs(xp.diagonal(state.narrower, axis1=1, axis2=2)))
    scale = xp.minimum(1.0, setting.rough.state_size[None] / spreads)
    starts = Belief(state.fitted.starts.mean, state.narrower * scale[:, None] * scale[..., None])
    trial = state.fitted.tracked(noise=noise_of(levels, setting.limits), starts=starts)
    good = trial.misfit < ceiling
    return good, loop.either(good, lambda: state._replace(fitted=trial, levels=levels), state)


def with_noise(setting: Setting, state: State) -> tuple[Any, State]:
    """The gain in log-likelihood from fitting the noise, and the state with it."""
    fitted, xp = state.fitted, state.fitted.loop.xp
    before, slope = misfit_and_gradient(fitted, fitted.space.noise)
    levels = revived(fitted, state.levels, state.free, slope)
    target, after = fit_noise(fitted, levels, state.free, setting.limits)

    # The fit holds the filter's path fixed, and less noise may make the filter lose the track.
    def attempt(share: Any) -> tuple[Any, tuple[Any, State]]:
        between = (
            xp.where(xp.isfinite(old), old + share * (new - old), old)
            for old, new in zip(levels, target, strict=True)
        )
        good, moved = with_levels(setting, state, Levels(*between), fitted.misfit + LOST_TRACK)
        return good, (xp.where(good, share * (before - after), 0.0), moved)

    return fitted.loop.first((1.0, 0.5, 0.2), attempt)[1]


def stepped(setting: Setting, state: State, slack: Any) -> tuple[Any, State]:
    """Move to the selected terms, or as far towards them as loses less than `slack`."""
    selection, loop = state.selection, state.fitted.loop

    def attempt(share: Any) -> tuple[Any, Filter]:
        trial = selection.moved(selection.change, share, setting.priors).tracked()
        return trial.misfit < selection.fitted.misfit + slack * share, trial

    good, trial = loop.first((1.0, 0.5, 0.2, 0.05), attempt)
    # The regression's covariance is the filter's initial one plus the smoothed one. Halving it
    # tends to the smoothed one, and the path then starts where the record says it did.
    moved = state._replace(fitted=trial, narrower=selection.starts.covariance / 2)
    return good, loop.either(good, lambda: moved, state)


def _considered(
    setting: Setting, state: State, rival: Filter, margin: float, among: Any = True
) -> tuple[Any, State]:
    """By how much the best terms of `rival` explain the record better; switch past `margin`.

    It is judged `among` some columns, and gets all if it wins.
    """
    loop, held = rival.loop, state.selection

    def compared() -> tuple[Any, State]:
        selection = selection_at(setting, state, rival, among)
        variance = loop.xp.minimum(selection.variance, held.variance)
        lead = held.loss(variance) - selection.loss(variance)

        def switched() -> State:
            whole = selection if np.all(among) else selection_at(setting, state, rival)
            return state._replace(fitted=rival, selection=whole)

        return lead, loop.either(lead > margin, switched, state)

    return loop.either(loop.xp.isfinite(rival.misfit), compared, (np.float64(-np.inf), state))


def with_unknowns(setting: Setting, state: State) -> State:
    """Scan the ranges of unknowns whose terms are not in yet: no slope leads them there."""
    space, loop, xp = state.fitted.space, state.fitted.loop, state.fitted.loop.xp
    if not len(setting.scans):
        return state
    idle = ~(setting.holders & (state.fitted.coefficients != 0)[None]).any(axis=1)
    due = (state.count > 0) & (state.count <= len(setting.scans))

    def tried(scan: tuple[Any, State]) -> tuple[Any, State]:
        values = xp.where(idle, setting.scans[state.count - 1, scan[0]], space.unknowns)
        rival = scan[1].fitted.tracked(unknowns=values)
        return scan[0] + 1, _considered(setting, scan[1], rival, 0.0)[1]

    count = due * xp.minimum(12 * idle.sum(), SCANNED)
    return loop.repeat(lambda scan: scan[0] < count, tried, (np.int64(0), state))[1]


def with_shape(setting: Setting, first: State) -> State:
    """The inputs' likeliest shape between samples. One that is far worse is not tried again.

    All but the held one have the same timing, so where that beats the smoothest, it beats them all.
    """
    loop, xp = first.fitted.loop, first.fitted.loop.xp

    def step(search: tuple[State, Any], shape: Any) -> tuple[State, Any]:
        state, decided = search

        def tried() -> tuple[State, Any]:
            loop.tell("choosing the input's shape between samples")
            rival = with_input_shape(setting, state.fitted, shape).tracked()
            # A flaw that is not in yet could only help the other shape to a draw.
            offered = state.offered & (~setting.late | (state.fitted.coefficients != 0))
            plain, among = state._replace(offered=offered), shortlist(state.selection)
            lead, new = _considered(setting, plain, rival, _SHAPE_MARGIN, among)
            held = (state.shape == SHAPE_NAMES.index("held")) & (lead < -_SHAPE_MARGIN)
            closed = xp.where(held, np.arange(len(SHAPE_NAMES)) != state.shape, False)
            closed = put(closed, shape, True) & (lead < -_DECISIVE)
            return new._replace(
                offered=state.offered,
                shape=xp.where(lead > _SHAPE_MARGIN, shape, state.shape),
                open_shapes=state.open_shapes & ~closed,
            ), held

        due = state.open_shapes[shape] & (shape != first.shape) & ~decided
        return loop.either(due, tried, search)

    if not len(first.levels.input):
        return first
    return loop.fold(step, (first, np.False_), np.arange(len(SHAPE_NAMES))[::-1])[0]
