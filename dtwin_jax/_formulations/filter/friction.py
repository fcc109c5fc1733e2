"""Where a fit with friction that sticks should start, from one without."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._candidates import Parameter, Term, elements
from ..._system.contacts import nominal_slips, slip_of
from ..._terms import evaluated
from .fit import Fit
from .stories import weightiest

_DISSIPATIVE = 0.2  # correlation with the rate; a spring's force has none, a damper's 1
_LEADING = 5  # terms, among which friction must be for its sticking to matter


def rubbing(fit: Fit) -> dict[Term, float] | None:
    """The selected friction and elements, with no unusual term; None if there is no friction."""
    task, chosen = fit.task, weightiest(fit)
    leading = itertools.islice(chosen.items(), _LEADING)
    signs = {term: size for term, size in leading if slip_of(term.expression, task.layout)}
    if not signs and not any(nominal_slips(task.physics)):
        return None
    return signs | {t: v for t, v in chosen.items() if t.meaning in elements.KINDS}


def gripping(fit: Fit) -> dict[Term, float]:
    """Friction as strong as the terms at the place of a leading one, the first that dissipates.

    A contact that is mostly stuck passes for a stiff, heavily damped spring, with no sign in it.
    """
    chosen = {t: size for t, size in weightiest(fit).items() if not isinstance(t, Parameter)}
    places = dict.fromkeys(term.loads for term in itertools.islice(chosen, _LEADING))
    return next(filter(None, (_grip(fit, chosen, loads) for loads in places)), {})


def _grip(fit: Fit, chosen: Mapping[Term, float], loads: Any) -> dict[Term, float]:
    task, fitted = fit.task, fit.state.selection.fitted
    plain = (term for term in task.terms if not (term.unknowns or isinstance(term, Parameter)))
    here = [term for term in plain if term.loads == loads]
    sign = next((term for term in here if term.meaning == elements.COULOMB), None)
    site = next((s for s in elements.sites_of(task.physics, here) if s.rate is not None), None)
    if sign is None or site is None:
        return {}
    points = dict(zip(task.layout.variables, fitted.points.T, strict=True))
    inner = dict(zip((each.name for each in task.unknowns), fitted.space.unknowns, strict=True))
    own = [term for term in chosen if term.loads == loads]
    table = evaluated([site.rate, *(elements.frozen(t, inner).expression for t in own)], points)
    force = table[:, 1:] @ np.array([chosen[term] for term in own])
    dissipates = site.way * np.corrcoef(force, table[:, 0])[0, 1] > _DISSIPATIVE
    return {sign: site.way * float(force.std())} if dissipates else {}
