"""Alternate between fitting the noise, selecting terms and relinearising, until all settle.

Everything here is a pure function of the state, and the state's loop decides whether it runs from
Python or is traced. A traced program grows with each place that calls a kernel, so the stages
share one call of `settle`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from . import moves
from .adequacy import patchwork
from .disturbance import with_sparse_diffusion
from .setting import Setting, State

MOST_ROUNDS = 25
_FAIR = 0.01  # log-likelihood per sample that a round still gains: errors shrink by 1%
_LATEST = 10  # the round after which late candidates are offered in any case
_LEAP = 0.03  # of a gain; its square is then a thousandth of the signal
_PRICE = 10.0  # in log-likelihood: about that of one column
_CALM = 0.05  # share by which a term may still move in a round, while flaws or noise creep
_REMEMBERED = 4  # sets of terms
_NOTICEABLE_SHRINK = 0.01  # of an input's gain
_SOME_NOISE = -2.0  # a start for the fit: the logit of an eighth of the most that there can be


class Proposal(NamedTuple):
    state: State
    unsettled: Any = np.True_
    contested: Any = np.False_  # once settled, it must beat the state that it came from


Stage = Callable[[Setting, State], Proposal]


class _Run(NamedTuple):
    state: State
    recent: Any  # sets of terms
    variance: Any  # of the last round
    going: Any


def run_rounds(setting: Setting, first: State) -> State:
    """The last state. Its misfit is infinite if the nominal model cannot follow the record."""
    with np.errstate(all="ignore"):
        followed, state = started(setting, first)
        return first.fitted.loop.either(followed, lambda: staged(setting, state, STAGES), state)


def started(setting: Setting, first: State) -> tuple[Any, State]:
    """Whether the filter can follow the record, with short steps if need be, and its path."""
    loop, fitted = first.fitted.loop, moves.with_input_shape(setting, first.fitted, first.shape)

    def follow(share: Any) -> tuple[Any, Any]:
        trial = fitted.tracked(longest_step=share * fitted.space.longest_step)
        return loop.xp.isfinite(trial.misfit), trial

    followed, tracked = loop.first(0.25 ** np.arange(1 if setting.fixed_substeps else 5), follow)
    blank = loop.blank(lambda: moves.selection_at(setting, first, tracked))
    return followed, first._replace(fitted=tracked, selection=blank)


def staged(setting: Setting, first: State, stages: Sequence[Stage]) -> State:
    loop = first.fitted.loop

    def stage(state: State, number: Any) -> State:
        proposal = loop.switch(number, [functools.partial(s, setting, state) for s in stages])
        new = loop.either(
            proposal.unsettled, lambda: settle(setting, proposal.state), proposal.state
        )

        def winner() -> State:
            old = state.selection
            better = new.selection.loss(old.variance) < old.loss(old.variance)
            return loop.either(better, lambda: new, state)

        return loop.either(proposal.contested, winner, new)

    return loop.fold(stage, first, np.arange(len(stages)))


def settle(setting: Setting, state: State, rounds: int = MOST_ROUNDS) -> State:
    loop, xp = state.fitted.loop, state.fitted.loop.xp
    last = xp.maximum(state.count, 0) + rounds
    recent = xp.tile(state.fitted.coefficients != 0, (_REMEMBERED, 1))
    first = _Run(state, recent, state.least, np.True_)
    step = functools.partial(_round, setting)
    return loop.repeat(lambda run: run.going & (run.state.count < last), step, first).state


def _round(setting: Setting, run: _Run) -> _Run:
    """The first two offer no terms, and fit initial states and noise to the nominal model."""
    state = run.state._replace(count=run.state.count + 1)
    loop, xp, bare = state.fitted.loop, state.fitted.loop.xp, state.count <= 0
    loop.either(~bare, lambda: loop.tell(f"filtering, round {state.count}"), None)
    drift, state = moves.refreshed(state)
    gain, state = moves.with_noise(setting, moves.with_substeps(setting, state))
    state = state._replace(selection=moves.selection_at(setting, state, state.fitted))
    state = moves.with_unknowns(setting, state)
    state = loop.either(state.count == 2, lambda: moves.with_shape(setting, state), state)

    selection = state.selection
    promised = selection.squares(0.0) - selection.squares(1.0)
    size = xp.abs(promised) + selection.unknowns_lag
    tolerance = selection.variance * (1 + 1e-4 * selection.problem.count)
    # Rivals of equal merit may take turns for ever; the sampler weighs them.
    matches = (run.recent == selection.best.active[None]).all(axis=1)
    familiar = matches.any()
    # So may a long model with white errors and a short, tempered one. The tempering then stays.
    circling = familiar & ~matches[-1] & state.near
    state = state._replace(
        least=xp.where(circling & (run.variance > selection.variance), run.variance, state.least)
    )
    quiet = state.near & (gain + drift < tolerance)
    marginal = circling & (gain + drift + size / 2 < _PRICE * tolerance)
    # A gain multiplies the terms, so a trade between them is level only to first order.
    leap = selection.gain_change > _LEAP
    arrived = marginal | quiet & familiar & (size / 2 < tolerance) & ~leap
    # The sensitivities leave out the gain's own change, so a small step need not go downhill.
    slack = xp.where(
        bare & ~state.fitted.coefficients.any(),
        xp.inf,
        2 * selection.variance - xp.minimum(promised, 0.0),
    )
    moved, state = loop.either(
        ~arrived, lambda: moves.stepped(setting, state, slack), (np.False_, state)
    )
    stopped = marginal | quiet & ~moved
    recent = xp.vstack([run.recent[1:], state.fitted.coefficients != 0])
    fair = gain + size / 2 < _FAIR * selection.variance * selection.problem.count
    near = state.near | ~bare & (fair | ~moved | (state.count >= _LATEST))
    settled = stopped & (size / 2 < _PRICE * tolerance)
    calm = xp.abs(selection.change) <= _CALM * xp.abs(selection.best.coefficients)
    progress = xp.abs(run.state.fitted.misfit - state.fitted.misfit)
    calm |= selection.change**2 * xp.diag(selection.gram)[1:] < _PRICE * selection.variance
    calm |= ~(setting.constraints.physical & selection.best.active)
    steady = near & calm.all() & (progress < _PRICE * tolerance)
    state = state._replace(near=near, settled=settled, steady=steady | settled)
    return _Run(state, recent, selection.variance, ~stopped)


def _as_it_is(setting: Setting, state: State) -> Proposal:
    return Proposal(state)


def another_shape(setting: Setting, state: State) -> Proposal:
    new = moves.with_shape(setting, state)
    return Proposal(new, new.shape != state.shape)


def _noisier_input(setting: Setting, state: State) -> Proposal:
    """Noise on a white input fits exactly as a weaker actuator with an unmeasured force does.

    No slope leads from that pair to the shorter story, so it is tried without the inputs' terms.
    """
    loop, xp = state.fitted.loop, state.fitted.loop.xp
    room = setting.limits.input_floor / setting.limits.input_level > _NOTICEABLE_SHRINK
    doubted, none = state.free.input & room, Proposal(state, np.False_)

    def without_gains() -> Proposal:
        levels = state.levels._replace(input=xp.where(doubted, _SOME_NOISE, state.levels.input))
        coefficients = xp.where(setting.gains, 0.0, state.fitted.coefficients)
        fitted = state.fitted.replace(coefficients=coefficients)
        rival = state._replace(fitted=fitted, offered=state.offered & ~setting.gains)
        followed, rival = moves.with_levels(setting, rival, levels, np.inf)
        return loop.either(followed, lambda: Proposal(rival, contested=np.True_), none)

    due = doubted.any() & (setting.gains & state.selection.best.active).any()
    return loop.either(due, without_gains, none) if len(doubted) else none


def _weaker_actuator(setting: Setting, state: State) -> Proposal:
    """It looks like noise on a white input, but does not shake the system."""
    loop, none = state.fitted.loop, Proposal(state, np.False_)
    shares = state.fitted.space.noise.input / setting.limits.input_level
    doubted = state.free.input & (shares > _NOTICEABLE_SHRINK)

    def without_noise() -> Proposal:
        levels = state.levels._replace(input=state.levels.input - 5 * doubted)
        rival = moves.with_levels(setting, state, levels, np.inf)[1]
        selection = moves.selection_at(setting, rival, rival.fitted)
        rival, slack = rival._replace(selection=selection), 2 * selection.variance
        return loop.either(
            (setting.gains & selection.best.active & ~state.selection.best.active).any(),
            lambda: Proposal(moves.stepped(setting, rival, slack)[1], contested=np.True_),
            none,
        )

    return loop.either(doubted.any(), without_noise, none) if len(doubted) else none


def origins_and_diffusion(setting: Setting, state: State) -> Proposal:
    # Only the shape of the terms tells a sensor's offset from a shifted equilibrium, so where
    # they are a mere curve fit, the sensor defines the origin. So it does the scale.
    anchored = patchwork(setting, state.selection)[:, None] & setting.origins
    return Proposal(with_sparse_diffusion(setting, state._replace(offered=~anchored.any(axis=0))))


# Each proposes a state for the rounds to settle from.
RIVALS: list[Stage] = [another_shape, _weaker_actuator, _noisier_input]
STAGES: list[Stage] = [_as_it_is, *RIVALS, origins_and_diffusion]
