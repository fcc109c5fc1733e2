"""A start for a large change. No slope leads to a resonance that has moved beyond its width."""

import dataclasses

import numpy as np

from ..._candidates.parameters import stiffness_scale
from ..._kalman.arrays import Belief
from ..._kalman.passes import Filter
from .fit import Fit, begun, lead_of, settled
from .stories import ODDS, STRONG

_FACTORS = 10 ** (np.array([-4, -3, -2, -1, 1, 2, 3, 4]) / 4)
_FINER = 10 ** (np.array([-2, -1, 1, 2]) / 12)
_ROUNDS = 3  # after which the two starts are compared
_BLOCKS = 2  # of the longest record, that are scanned


def rescaled(fit: Fit) -> Fit:
    """From the common factor on stiffness that fits best, if that is clearly not 1."""
    task = fit.task
    if (scale := stiffness_scale(task.physics, task.terms)) is None:
        return fit
    (term, whole), fitted = scale, fit.first.fitted
    longest = int(np.argmax(fitted.lengths))
    blocks = fitted.blocks[longest][:_BLOCKS]
    length = min(fitted.lengths[longest], sum(len(block.time) for block in blocks))
    starts = Belief(*(part[longest : longest + 1] for part in fitted.starts))
    head, unit = Filter(fitted.space, starts, [blocks], (length,)), np.zeros(len(task.candidates))
    unit[task.terms.index(term)] = whole

    head = _without_offsets(head)

    def misfit(factor: float) -> float:
        return float(head.tracked(coefficients=(factor - 1) * unit).misfit)

    seen = head.gathered("seen").sum()
    tried = {factor: misfit(factor) for factor in _FACTORS.tolist()}
    best = min(tried, key=tried.__getitem__)
    if not tried[best] < misfit(1.0) - STRONG * seen:
        return fit
    tried |= {factor: misfit(factor) for factor in (best * _FINER).tolist()}
    start = {term: (min(tried, key=tried.__getitem__) - 1) * whole}
    new = begun(dataclasses.replace(task, start=start), fit.offers, fit.chain)
    if not new.followed:
        return fit
    # The scan knows no other flaw.
    return new if lead_of(settled(new, _ROUNDS), settled(fit, _ROUNDS)) > ODDS else fit


def _without_offsets(head: Filter) -> Filter:
    """With each sensor about the nominal model's mean, as an offset makes any spring look soft."""
    rest = head.replace(starts=Belief(0 * head.starts.mean, head.starts.covariance)).blind()
    seen = head.gathered("seen")
    errors = np.where(seen, rest.gathered("innovation"), 0.0)
    offsets = np.nan_to_num(errors.sum(axis=0) / seen.sum(axis=0), posinf=0.0, neginf=0.0)
    blocks = [block._replace(values=np.asarray(block.values) - offsets) for block in head.blocks[0]]
    starts = Belief(head.starts.mean, head.starts.covariance + np.diag(head.starts.mean[0] ** 2))
    return head.replace(blocks=[blocks], starts=starts)
