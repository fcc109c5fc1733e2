"""What a fit says has changed, and which of two such stories is to be believed."""

import math

import numpy as np
from jaxtyping import Bool

from ..._candidates import Term, elements
from ..whiteness import coloured
from .adequacy import patchwork
from .fit import Fit, lead_of

STRONG = 0.04  # log-likelihood per sample: errors 4% smaller
SHORT = 3  # changes, at the most
ODDS = 3.0  # in log-likelihood: 20 to 1, for the explanation that is likelier beforehand


def changes(fit: Fit) -> Bool[np.ndarray, " column"]:
    return fit.state.selection.best.active & fit.setting.constraints.physical


def unusual(fit: Fit) -> Bool[np.ndarray, " column"]:
    """The selected terms that neither move a number of the model nor name an element."""
    terms, active = fit.task.terms, fit.state.selection.best.active
    named = (*elements.KINDS, elements.COULOMB) if fit.task.sticking else elements.KINDS
    odd = [t.is_change and not (t.is_plain or t.forced or t.meaning in named) for t in terms]
    return np.pad(odd, (0, len(active) - len(odd))) & active


def weightiest(fit: Fit) -> dict[Term, float]:
    """The selected terms with their coefficients, by their effect on the sensors."""
    selection, terms = fit.state.selection, fit.task.terms
    values = selection.best.coefficients[: len(terms)]
    effects = values**2 * np.diag(selection.gram)[1 : 1 + len(terms)]
    return {terms[k]: float(values[k]) for k in np.argsort(-effects).tolist() if values[k]}


def slight(fit: Fit) -> float:
    """A lead that any real machine's fine detail can give."""
    selection = fit.state.selection
    return float(STRONG * selection.problem.count / selection.variance)


def free_run_error(fit: Fit) -> float:
    return fit.state.fitted.free_run_error(fit.state.fitted.coefficients)


def is_short(fit: Fit) -> bool:
    """Whether it has settled on a short story."""
    return bool(fit.state.settled and unusual(fit).sum() <= 1 and changes(fit).sum() <= SHORT)


def is_white(fit: Fit) -> bool:
    selection = fit.state.selection
    return bool(selection.variance == 1 and not coloured(selection.innovations).any())


def is_patchwork(fit: Fit) -> bool:
    """A fit that has not settled is none better: its loss is a promise, which it may never keep."""
    return bool(not fit.state.steady or patchwork(fit.setting, fit.state.selection).any())


def toll_of(fit: Fit) -> float:
    """The price of its colour, and of how far it narrowed the ranges of elements' inner sizes."""
    selection, unknowns = fit.state.selection, fit.task.unknowns
    spreads = np.sqrt(math.tau * selection.variance * selection.nuisance.covariance.diagonal())
    pairs = zip(unknowns, spreads, strict=False)
    shares = [(u.upper - u.lower) / spread for u, spread in pairs if u.name in fit.task.inner]
    colour = fit.hidden.toll(selection.problem.count) if fit.hidden else 0.0
    return colour + float(np.log(np.maximum(shares, 1.0)).sum())


def odds_of(new: Fit, old: Fit) -> float:
    """In log odds. A short model is preferred to a patchwork that fits slightly better."""
    if not new.followed:
        return -math.inf
    inner = len(new.task.unknowns) - len(old.task.unknowns)
    if inner > 0 and unusual(new).sum() > max(unusual(old).sum(), 1):
        return -math.inf  # an element that needs more patches than it saves is one itself
    lead = lead_of(new, old) - toll_of(new) + toll_of(old)
    lead += slight(old) * (is_patchwork(old) - is_patchwork(new))
    sticks = new.task.sticking > old.task.sticking
    if (inner > 0 or sticks) and is_patchwork(new) and is_patchwork(old):
        lead -= slight(old)  # beside a curve fit, an element is but one more patch
    # Two faults at once are rare, and far rarer two that together mimic a third.
    replaces = inner > 0 and unusual(old).sum() - unusual(new).sum() >= 2
    return lead + ODDS * (sticks + replaces)
