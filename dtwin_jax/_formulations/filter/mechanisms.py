"""Rivals to a fit that name a mechanism: the model's own numbers, friction that sticks, elements.

Each starts afresh, since a patchwork will have bent the noise and the flaws to suit itself.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator

import numpy as np

from ..._candidates import elements
from ..._free_runs import FOLLOWS, clearly_worse
from ..task import Task
from ..whiteness import coloured
from .adequacy import patchwork
from .contests import ODDS, PATIENCE, TRIAL
from .exploration import EPOCH, explored
from .fit import Fit, begun, lead_of
from .friction import gripping, rubbing
from .hunches import hunches, slight, unusual, weightiest

_MOST_ELEMENTS = 3
_ALONE = 3  # more rounds in which friction has no company, as it starts far from its size
_HOPELESS = 10.0  # slight leads, by which a rival is behind after its first rounds
_ROUGH = 0.1  # a free-run error that leaves room for an unmeasured load


def with_mechanisms(fit: Fit) -> Fit:
    if not fit.task.searching:
        return fit
    best = _with_elements(fit)
    if _is_sound(best) or best.ample:
        return best
    fit.task.progress("trying the model's own numbers alone")
    plain = explored(_afresh(fit, dataclasses.replace(fit.task, plain=True)), TRIAL)
    astray = not (best.state.settled or _free_run_error(best) < FOLLOWS)
    if astray or lead_of(plain, best) > -slight(best):
        start = dict(zip(fit.task.terms, plain.state.selection.best.coefficients, strict=False))
        rival = explored(_afresh(fit, dataclasses.replace(fit.task, start=start)), PATIENCE)
        if _lead(rival, best) > 0:
            best = _with_elements(rival)
    if not _is_patchwork(best):
        return best
    own = _free_run_error(plain)
    return plain if own < FOLLOWS and clearly_worse(_free_run_error(best), own) else best


def unless_a_load(named: Fit, without: Callable[[], Fit]) -> Fit:
    """A state of hysteresis can colour a white force, so a coloured load gets its turn too.

    Both are finished fits. No load is behind an element with which the machine runs free.
    """
    if not named.own.added or _free_run_error(named) < _ROUGH:
        return named
    other = without()
    toll = _inner_toll(named) - _inner_toll(other)
    for fit, sign in ((named, 1), (other, -1)):
        toll += sign * fit.hidden.toll(fit.state.selection.problem.count) if fit.hidden else 0
    return named if lead_of(named, other) > toll else other


def _free_run_error(fit: Fit) -> float:
    return fit.state.fitted.free_run_error(fit.state.fitted.coefficients)


def _with_elements(fit: Fit) -> Fit:
    for _ in range(_MOST_ELEMENTS):
        best, doubts = fit, []
        for task in _rivals(fit):
            if (rival := _tried(fit, task, best)) is None:
                continue
            lead = _lead(rival, best)
            best, loser = (rival, best) if lead > 0 else (best, rival)
            if abs(lead) < ODDS and len(task.terms) > len(fit.task.terms):
                doubts.append(_story(loser))
            if best is not fit and _is_sound(best):
                break
        ended, fit = best is fit, best._replace(doubts=(*fit.doubts, *doubts))
        if ended:
            break
    return fit


def _story(fit: Fit) -> str:
    named = (f"{t.meaning} at {t.place}" if t.unknowns else t.name for t in weightiest(fit))
    return " and ".join(named).replace("_", " ") or "no change"


def _is_sound(fit: Fit) -> bool:
    """Whether it has settled on a short story."""
    changes = fit.state.selection.best.active & fit.setting.constraints.physical
    return bool(fit.state.settled and unusual(fit).sum() <= 1 and changes.sum() <= 3)


def _afresh(fit: Fit, task: Task) -> Fit:
    first = fit.first.fitted.data
    return begun(task, fit.offers, first, fit.feedback)  # pyright: ignore[reportArgumentType]


def _rivals(fit: Fit) -> Iterator[Task]:
    task, selection = fit.task, fit.state.selection
    inner = zip(task.unknowns, selection.fitted.space.unknowns.tolist(), strict=True)
    task = dataclasses.replace(
        task, inner={u.name: value for u, value in inner if u.name in task.inner}
    )
    may_stick = not task.sticking and task.seeks(elements.FRICTION)
    first = rubbing(fit) if may_stick else None
    last = gripping(fit) if may_stick and not (_is_sound(fit) or fit.ample) else {}
    if last.keys() & weightiest(fit).keys():
        first, last = (first or {}) | last, {}
    if first is not None:
        yield dataclasses.replace(task, sticking=True, start=first)
    changed = (selection.best.active & selection.constraints.physical).any()
    if changed or coloured(selection.innovations).any():
        task.progress("looking for elements")
        for hunch in hunches(fit):
            if len((rival := hunch.applied(task)).terms) > len(task.terms):
                yield rival
    if last:
        yield dataclasses.replace(task, sticking=True, start=last)


def _tried(fit: Fit, task: Task, best: Fit) -> Fit | None:
    """None for a rival that lets its element go, or falls hopelessly behind."""
    new = task.terms[len(fit.task.terms) :]
    task.progress(f"trying {new[0].meaning if new else 'friction that sticks'}".replace("_", " "))
    rival, behind = _afresh(fit, task), 2 * _HOPELESS * slight(best)
    if task.sticking and not new:
        rival = rival._replace(state=rival.state._replace(count=rival.state.count - _ALONE))
    for _ in range(PATIENCE // EPOCH):
        if not rival.followed:
            return None
        last, rival = max(rival.state.count, 0) + EPOCH, explored(rival, EPOCH)
        kept = rival.state.selection.best.active[len(fit.task.terms) : len(task.terms)]
        before, behind = behind, -lead_of(rival, best)
        stalled = behind > max(before / 2, slight(best))
        if stalled or not (kept.any() if new else rubbing(rival) is not None):
            return None
        if rival.state.settled or rival.state.count < last:
            break
    return rival


def _is_patchwork(fit: Fit) -> bool:
    return bool(not fit.state.settled or patchwork(fit.setting, fit.state.selection).any())


def _inner_toll(fit: Fit) -> float:
    """How far the record has narrowed the ranges of the elements' inner sizes, as a logarithm."""
    selection, unknowns = fit.state.selection, fit.task.unknowns
    spreads = np.sqrt(math.tau * selection.variance * selection.nuisance.covariance.diagonal())
    pairs = zip(unknowns, spreads, strict=False)
    shares = [(u.upper - u.lower) / spread for u, spread in pairs if u.name in fit.task.inner]
    return float(np.log(np.maximum(shares, 1.0)).sum())


def _lead(new: Fit, old: Fit) -> float:
    """In log odds. A short model is preferred to a patchwork that fits slightly better."""
    if not new.followed:
        return -math.inf
    inner = len(new.task.unknowns) - len(old.task.unknowns)
    if inner > 0 and unusual(new).sum() > max(unusual(old).sum(), 1):
        return -math.inf  # an element that needs more patches than it saves is one itself
    lead = lead_of(new, old) - _inner_toll(new) + _inner_toll(old)
    lead += slight(old) * (_is_patchwork(old) - _is_patchwork(new))
    sticks = new.task.sticking > old.task.sticking
    if (inner > 0 or sticks) and _is_patchwork(new) and _is_patchwork(old):
        lead -= slight(old)  # beside a curve fit, an element is but one more patch
    return lead + ODDS * sticks
