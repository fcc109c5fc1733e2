"""Rivals to a fit that name a mechanism: friction that sticks, and elements.

Each starts afresh, since a patchwork will have bent the noise and the faint flaws to suit itself.
"""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from ..._candidates import elements
from ..task import Task
from ..whiteness import coloured
from .contests import pursued
from .fit import Fit, afresh, begun, lead_of
from .friction import gripping, rubbing
from .hunches import hunches
from .limits import overflows, placed
from .stories import (
    ODDS,
    changes,
    free_run_error,
    is_short,
    odds_of,
    slight,
    toll_of,
    weightiest,
)

_MOST_ELEMENTS = 3
_ALONE = 3  # more rounds in which friction has no company, as it starts far from its size
_WEIGHTY = 10.0  # slight leads; without such a flaw, the errors would be half as large again
_PROOF = 7.0  # in log odds: a thousand to 1
_ROUGH = 0.1  # a free-run error that leaves room for an unmeasured load


def unless_a_load(named: Fit, without: Callable[[], Fit]) -> Fit:
    """An element may have stood in for a colour, so the fit without it gets one too.

    Both are finished fits. A state of hysteresis can stand in for all of the colour. No load is
    behind an element with which the machine runs free.
    """
    if (
        not (named.own.added or (named.own.inner and named.hidden))
        or free_run_error(named) < _ROUGH
    ):
        return named
    other = without()
    return named if lead_of(named, other) > toll_of(named) - toll_of(other) else other


def with_elements(fit: Fit) -> Fit:
    for _ in range(_MOST_ELEMENTS):
        best, doubts = fit, []
        for task in _rivals(fit):
            if (rival := _tried(fit, task, best)) is None:
                continue
            lead = odds_of(rival, best)
            best, loser = (rival, best) if lead > 0 else (best, rival)
            if abs(lead) < ODDS and len(task.terms) > len(fit.task.terms):
                doubts.append(_story(loser))
            # Without other terms every story is short.
            if best is not fit and is_short(best) and task.scope == "all":
                break
        ended, new = best is fit, best.task.terms[len(fit.task.terms) :]
        lead = lead_of(best, fit) - toll_of(best) + toll_of(fit)
        proven = fit.proven.union(new if lead > _PROOF else ())
        fit = best._replace(doubts=(*fit.doubts, *doubts), proven=proven)
        if ended:
            break
    return fit


def _story(fit: Fit) -> str:
    named = (f"{t.meaning} at {t.place}" if t.unknowns else t.name for t in weightiest(fit))
    return " and ".join(named).replace("_", " ") or "no change"


def _rivals(fit: Fit) -> Iterator[Task]:
    task, selection = fit.task, fit.state.selection
    inner = zip(task.unknowns, selection.fitted.space.unknowns.tolist(), strict=True)
    task = dataclasses.replace(
        task, inner={u.name: value for u, value in inner if u.name in task.inner}
    )
    may_stick = not task.sticking and task.seeks(elements.FRICTION)
    first = rubbing(fit) if may_stick else None
    last = gripping(fit) if may_stick and not (is_short(fit) or fit.ample) else {}
    if last.keys() & weightiest(fit).keys():
        first, last = (first or {}) | last, {}
    if first is not None:
        yield dataclasses.replace(task, sticking=True, start=first)
    if task.scope == "numbers" and not task.inner:
        yield from overflows(fit, task)
    changed = changes(fit).any()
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
    rival = placed(fit, task, new) or _with_its_flaws(fit, task)
    if task.sticking and not new:
        rival = rival._replace(state=rival.state._replace(count=rival.state.count - _ALONE))

    def alive(rival: Fit) -> bool:
        kept = rival.state.selection.best.active[len(fit.task.terms) : len(task.terms)]
        return bool(kept.any()) if new else rubbing(rival) is not None

    return pursued(rival, best, alive)


def _with_its_flaws(fit: Fit, task: Task) -> Fit:
    """A new fit, with the flaws that are too weighty to be mere patches."""
    chain, selection = fit.chain, fit.state.selection
    own = len(fit.task.candidates)
    effects = chain.coefficients**2 * np.diag(selection.gram)[1 + own :] / selection.variance
    weighty = np.zeros(len(effects), bool)
    for _, columns, _ in chain.parts:
        weighty[columns] = effects[columns].sum() / 2 > _WEIGHTY * slight(fit)
    if not weighty.any():
        return afresh(fit, task)
    return begun(task, fit.offers, chain.at(chain.coefficients * weighty), fit.feedback)
