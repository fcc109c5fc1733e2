"""A fit in progress, whose corrections and loads can be exchanged between rounds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._candidates import Term
from ..._kalman.noise import noise_of
from ..._measurement import Chain, Correction
from ..._measurement.offers import Offers
from ..task import Task
from .hidden import Hidden
from .rounds import settle, started
from .setting import Setting, State, prepared


class Fit(NamedTuple):
    task: Task  # with the hidden states of coloured loads or noise, if there are any
    offers: Offers
    setting: Setting
    state: State
    first: State  # before any round
    own: Task  # without those states
    feedback: bool = False
    ample: bool = False  # terms alone explain the record, so no more flaws are sought
    hidden: Hidden | None = None
    lead: float = 0.0  # in log-likelihood, of the colour over white errors
    doubts: tuple[str, ...] = ()  # the stories of fits that were nearly as likely
    proven: frozenset[Term] = frozenset()  # elements that won their contests by far

    @property
    def chain(self) -> Chain:
        assert isinstance(self.state.fitted.data, Chain)
        return self.state.fitted.data

    @property
    def followed(self) -> bool:
        return bool(np.isfinite(self.state.fitted.misfit))


def begun(task: Task, offers: Offers, chain: Chain, feedback: bool = False) -> Fit:
    setting, first = prepared(task, chain.segments, chain)
    state = started(setting, first)[1]
    return Fit(task, offers, setting, state, state, task, feedback)


def afresh(fit: Fit, task: Task) -> Fit:
    """From the channels as they were aligned."""
    chain = fit.first.fitted.data
    assert isinstance(chain, Chain)
    return begun(task, fit.offers, chain, fit.feedback)


def settled(fit: Fit, rounds: int) -> Fit:
    return fit._replace(state=settle(fit.setting, fit.state, rounds))


def lead_of(new: Fit, old: Fit) -> float:
    """In log-likelihood. A shifted sensor has fewer samples, so they count at their mean."""
    mine, theirs = new.state.selection, old.state.selection
    variance = min(mine.variance, theirs.variance)
    seen, before = (np.isfinite(each.innovations).sum(axis=0) for each in (mine, theirs))
    # Each sensor's misfit holds the logarithm of its unit.
    scales = np.nan_to_num(np.log(mine.fitted.innovation_variance) / 2, neginf=0.0)
    typical = scales + (mine.log_scale + mine.squares() / 2 - seen @ scales) / seen.sum()
    return float(theirs.loss(variance) - mine.loss(variance) - (before - seen) @ typical / variance)


def rebuilt(
    fit: Fit, corrections: Sequence[Correction], hidden: Hidden | None = None
) -> Fit | None:
    """Where the fit stands, with other corrections, or with these states added."""
    old, chain, task, rough = fit.state, fit.chain.having(corrections), fit.task, fit.setting.rough
    values = dict(zip(task.candidates, old.fitted.space.coefficients, strict=True))
    if hidden:
        task, rough, old = hidden.task(task), hidden.guess(rough), hidden.state(old)
        values |= hidden.first_values
    setting, first = prepared(task, chain.segments, chain, rough)
    if np.any(setting.limits.input_floor < fit.setting.limits.input_floor / 2):
        # An input's false samples passed for its noise, and that for the unmeasured forces.
        forces = np.where(old.free.force, first.levels.force, -np.inf)
        old = old._replace(levels=old.levels._replace(force=np.maximum(old.levels.force, forces)))
    fitted = first.fitted.tracked(
        coefficients=np.append([values[each] for each in task.candidates], chain.coefficients),
        unknowns=old.fitted.space.unknowns,
        noise=noise_of(old.levels, setting.limits),
        longest_step=old.fitted.space.longest_step,
        starts=old.fitted.starts,
        blocks=chain.blocks,
    )
    state = old._replace(fitted=fitted, offered=first.offered, least=first.least)
    state = state._replace(settled=np.False_, steady=np.False_, selection=None)
    new = fit._replace(task=task, setting=setting, state=state, hidden=hidden or fit.hidden)
    return new if new.followed else None
