"""Other starts for a fit whose story is in doubt: the sound machine, and the model's own numbers.

A regression that is offered everything at once may hide a flaw or a changed number behind terms,
and no single step then leads back. So the terms are held back until those have had their turn.
"""

import dataclasses

import numpy as np

from ..._free_runs import FOLLOWS, clearly_worse
from ..._measurement.alignment import matched_to_run
from ..._terms import symbol
from ..task import Task
from .colouring import coloured_instead
from .contests import TIMING, TRIAL, aligned, pursued
from .exploration import explored
from .fit import Fit, afresh, begun, lead_of, rebuilt
from .mechanisms import with_elements
from .stories import (
    SHORT,
    changes,
    free_run_error,
    is_patchwork,
    is_short,
    is_white,
    odds_of,
    slight,
    unusual,
    weightiest,
)

_BEYOND_DOUBT = 50.0  # in log-likelihood: ten deviations


def with_mechanisms(fit: Fit, task: Task) -> Fit:
    """The likeliest of the fit and its rivals. `task` is the one before any round."""
    best = with_elements(fit) if task.searching else fit
    if best.ample:
        return best
    if not (_is_plain_to_see(best) or (fit.task.start and is_short(best))):
        task.progress("trying the sound machine")
        sound = _sound(fit, task)
        if _has_flaws(sound) or not best.state.settled:
            best = _likelier(sound, best)
        if unusual(best).sum() > 1 or changes(best).sum() > 2:
            best = _likelier(coloured_instead(sound, best), best)
    if is_short(best) or not task.searching:
        return best
    task.progress("trying the model's own numbers alone")
    plain = explored(afresh(fit, dataclasses.replace(fit.task, scope="numbers")), TRIAL)
    # Terms bend the filter's path, and so hide where it meets a limit.
    bent = task.unseen or is_patchwork(best) or changes(best).sum() > SHORT
    if bent and (named := with_elements(plain)).task.inner:
        best = _likelier(named, best)
    if is_short(best) or best.hidden:
        return best
    astray = not (best.state.settled or free_run_error(best) < FOLLOWS)
    if astray or lead_of(plain, best) > -slight(best):
        best = _likelier(plain, best)
    if not is_patchwork(best):
        return best
    own = free_run_error(plain)
    return plain if own < FOLLOWS and clearly_worse(free_run_error(best), own) else best


def _is_plain_to_see(fit: Fit) -> bool:
    """Whether there is no change, or one or two that no flaw or load is likely to be behind.

    Without an input, a tone at a resonance passes for a shift of it, or any loss of damping.
    """
    selection, changed = fit.state.selection, changes(fit)
    if not changed.any():
        return bool(fit.state.settled)
    if not (fit.state.settled and is_white(fit) and changed.sum() <= 2):
        return False
    shaping = zip(fit.chain.columns, fit.chain.coefficients, strict=True)
    if len({column.kind for column, value in shaping if value} & {*TIMING}) > 1:
        return False  # filters and tails can undo a term, in all but the band where it fits a flaw
    rates = set(map(symbol, fit.task.layout.rates.values()))
    mimicked = (term.is_plain or rates & term.expression.free_symbols for term in weightiest(fit))
    if not fit.task.layout.inputs and any(mimicked):
        return False
    active = np.flatnonzero(selection.best.active)
    norms = np.sqrt(np.diag(selection.problem.gram)[active])
    square = selection.problem.gram[np.ix_(active, active)] / np.outer(norms, norms)
    gains = (selection.best.coefficients[active] * norms) ** 2 / np.diag(np.linalg.pinv(square)) / 2
    return bool(gains[changed[active]].min() > _BEYOND_DOUBT)


def _sound(fit: Fit, task: Task) -> Fit:
    """With flaws and periodic loads alone."""
    fresh = begun(dataclasses.replace(task, scope="nothing"), fit.offers, fit.offers.first())
    sound = explored(aligned(fresh), TRIAL)
    if sound.feedback or not (chain := matched_to_run(fit.offers, fresh.chain, fresh.state.fitted)):
        return sound
    timed = begun(fresh.task, fit.offers, chain)
    return (
        timed if timed.followed and lead_of(timed := explored(timed, TRIAL), sound) > 0 else sound
    )


def _has_flaws(fit: Fit) -> bool:
    """Other than those that every start has."""
    known = fit.offers.first().corrections
    new = (each not in known and each.acts(values) for each, _, values in fit.chain.parts)
    return bool(fit.chain.coefficients.any() or any(new))


def _likelier(start: Fit | None, best: Fit) -> Fit:
    """`best`, or the fit that goes on from `start` with all terms."""
    if start is None:
        return best
    task, own = (dataclasses.replace(each, scope="all") for each in (start.task, start.own))
    state = start.state._replace(count=np.int64(0), open_shapes=start.first.open_shapes)
    rival = rebuilt(start._replace(task=task, own=own, state=state), start.chain.corrections)
    rival = rival and pursued(rival, best)
    if rival is None:
        return best
    # Flaws that took a real change's place may stay, and fit the noise beside it.
    shorter = start.task.scope != "nothing" or changes(rival).sum() < changes(best).sum()
    if not odds_of(rival, best) > (0 if shorter else slight(best)):
        return best
    return with_elements(rival) if task.searching and not rival.hidden else rival
