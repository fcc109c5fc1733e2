"""Where a state that no sensor shows meets a limit.

The filter's path of such a state is only as good as the model, so a regression along it misplaces
the limit. Free runs with the limit in them do not need that path.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from ..._candidates import Term, Unknown, elements
from ..._candidates.gains import GAIN
from ..._measurement.calibration import InputGain
from ..task import Task
from .fit import Fit, begun

_MOST = 2  # states that are tried; a bound on time
_PLACES = 12  # in the limit's range; the rounds find it from a twelfth away
_STEEPER = 3.0 ** np.arange(4)  # a regression beyond the true limit finds too gentle a slope


def overflows(fit: Fit, task: Task) -> Iterator[Task]:
    """With an upper limit on each such state, whose place and slope are still to be found."""
    if not (task.layout.inputs and task.seeks(elements.SATURATION)):
        return
    rough, points = fit.setting.rough, fit.state.selection.fitted.points
    # Of a state's sites, the last follows its outflow.
    sites = {site.term.name: site for site in elements.sites_of(task.physics, task.terms)}
    for name in _hidden(task)[:_MOST]:
        row, index = task.layout.coordinates.index(name), task.layout.states.index(name)
        levels = points[:, 1 + index]
        if np.ptp(levels) > 0:
            gap = elements.free_name("gap", elements.names_in(task.model, task.unknowns))
            size = sites[name].way * float(rough.force_size[row] / rough.state_size[index])
            unknown = Unknown(gap, float(levels.min()), float(levels.max()))
            terms = elements.stop(sites[name], unknown, 1, size)
            yield task.with_element(terms, size, {gap: unknown.centre})


def _hidden(task: Task) -> list[str]:
    return [n for n in task.unseen if task.layout.orders[n] == 1 and n not in task.added]


def placed(old: Fit, task: Task, new: Sequence[Term]) -> Fit | None:
    """From the start that runs free best; None if no `new` term has such a state.

    The channels define the scale: their gains would trade with the limit's place and every rate.
    """
    names = set(map(str, new[0].expression.free_symbols)) if new else set()
    if not task.layout.inputs or names.isdisjoint(_hidden(task)):
        return None
    task = dataclasses.replace(task, flaws=[each for each in task.flaws if each.kind != GAIN])
    first = old._replace(state=old.first).chain
    chain = first.having([each for each in first.corrections if not isinstance(each, InputGain)])
    fitted = begun(task, old.offers, chain, old.feedback).state.fitted
    (unknown,), size = new[0].unknowns, task.start[new[0]]
    index = task.unknowns.index(unknown)
    others = {term: value for term, value in task.start.items() if term not in new}

    def error(start: dict[Term, float], place: float) -> float:
        unknowns, values = fitted.space.unknowns.copy(), fitted.coefficients.copy()
        unknowns[index], values[: len(task.terms)] = place, [start.get(t, 0.0) for t in task.terms]
        return fitted.replace(unknowns=unknowns).free_run_error(values)

    places = np.linspace(unknown.lower, unknown.upper, _PLACES + 2)[1:-1].tolist()
    options = [(dict(task.start), task.inner[unknown.name])]
    for beside, term, factor in itertools.product((others, {}) if others else ({},), new, _STEEPER):
        options += [({**beside, term: factor * size}, place) for place in places]
    start, place = min(options, key=lambda option: error(*option))
    task = dataclasses.replace(task, start=start, inner={**task.inner, unknown.name: place})
    return begun(task, old.offers, chain, old.feedback)
