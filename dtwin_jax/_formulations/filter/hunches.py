"""Which elements might explain a record better than the selected terms do, and at what sizes.

Each kind is probed at each site over a grid of its inner size. Two neighbours on the grid stand for
the sizes between them, and the best are probed again on a finer grid.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._candidates import Parameter, Term, Unknown, elements
from ..._candidates.elements import Site
from ..._loops import put
from ..._subsets import price_of, projected
from ..._terms import evaluate
from ..task import Task
from .fit import Fit
from .probes import Along, Probe, along, probed
from .stories import slight, unusual, weightiest

_MOST_SITES, _FEW_SITES = 12, 4  # bounds on time: beside a patchwork, and beside a short story
_MOST_VALUES = 3e7  # of the probes' forces in one pass; a bound on memory
_MOST_HUNCHES = 3
_CLEAR = 3.0  # deviations
_MOST_PASSES = 6  # a switch's time must be within a sample or two for a slope to lead there
_FINE = 8  # sizes on a finer grid
_QUANTILES = np.array([0.3, 0.5, 0.68, 0.82, 0.92, 0.97, 0.993])  # of the distance from the middle
# Of what a patchwork explains: a regression that is linearised there cannot quite replace it.
_ALLOWANCE = 0.15


class Option(NamedTuple):
    site: Site
    grid: Float[np.ndarray, " size"]
    force: Callable[[np.ndarray], Float[np.ndarray, "size 4 sample"]]
    # From the task, the inner size and the coefficient: the task with the element at its start.
    applied: Callable[[Task, float, float], Task]
    unknowns: int = 1
    passes: int = 3


class Hunch(NamedTuple):
    option: Option
    promise: float  # in log-likelihood, after the prices of terms
    allowance: float
    inner: float
    size: float
    beside: Mapping[Term, float]  # the terms that stay

    def applied(self, task: Task) -> Task:
        task = dataclasses.replace(task, start=self.beside)
        return self.option.applied(task, self.inner, self.size)


def hunches(fit: Fit) -> list[Hunch]:
    """The most promising first."""
    path = along(fit.state.selection.fitted, fit.task.layout)
    options, settled = [*_options(fit, path)], []
    for done in range(1, 1 + _MOST_PASSES):
        found = [each for each in _judged(fit, options) if each.promise + each.allowance > 0]
        found = sorted(found, key=lambda each: -each.promise)[:_MOST_HUNCHES]
        options = [_finer(each) for each in found if done < each.option.passes]
        settled += [each for each in found if done == each.option.passes]
    return sorted(settled, key=lambda each: -each.promise)


def _finer(hunch: Hunch) -> Option:
    grid = hunch.option.grid
    if len(grid) == 1:
        return hunch.option
    place = np.interp(hunch.inner, grid, np.arange(len(grid))) + np.linspace(-1.1, 1.1, _FINE)
    return hunch.option._replace(grid=np.unique(np.interp(place, np.arange(len(grid)), grid)))


def _judged(fit: Fit, options: Sequence[Option]) -> Iterator[Hunch]:
    selection, layout = fit.state.selection, fit.task.layout
    each = 3 * _FINE * sum(selection.fitted.lengths) * len(layout.coordinates)
    places = {option.site.term.place for option in options}
    plain = [term.is_plain and term.place in places for term in fit.task.terms]
    plain = np.pad(plain, (0, len(selection.best.active) - len(plain)))
    together = max(int(_MOST_VALUES / each), 1)
    for first in range(0, len(options), together):
        own = options[first : first + together]
        probes = [Probe(o.site.term, values) for o in own for values in o.force(o.grid)]
        problem = probed(selection, fit.setting.priors, layout, probes, plain).problem
        gram, moment = np.nan_to_num(problem.gram), np.nan_to_num(problem.moment)
        ends = len(selection.best.active) + np.cumsum([0, *(len(o.grid) for o in own)])
        for option, start, end in zip(own, ends, ends[1:], strict=False):
            yield _hunch(fit, option, gram, moment, np.arange(start, end))


def _hunch(
    fit: Fit, option: Option, gram: np.ndarray, moment: np.ndarray, own: np.ndarray
) -> Hunch:
    """In the place of the unusual terms at its site, or else beside all that are selected."""
    selection, terms, site = fit.state.selection, fit.task.terms, option.site.term
    given, active = selection.constraints, selection.best.active
    scale, pad = 2 * selection.variance, (0, len(active) - len(terms))
    price = price_of(selection.problem, selection.variance)
    toll = math.log(given.total_weight) + price
    here = np.pad([set(term.equations) <= set(site.equations) for term in terms], pad)
    linear = np.pad([term.place == site.place and term.is_plain for term in terms], pad)
    # Where no sensor fixes the origin, a constant moves it to the edge. A gap will do that instead.
    shifting = np.pad([not term.expression.free_symbols for term in terms], pad)
    odd, found = unusual(fit), []
    replaced = odd & here
    whole = _fitted(gram, moment, np.flatnonzero(active), own[:0])[0]
    # Of two changes at one site, the library may hold one.
    leading = [terms.index(term) for term in weightiest(fit) if replaced[terms.index(term)]]
    partly = [put(replaced, k, False) for k in leading[:_MOST_HUNCHES] if len(leading) > 1]
    for dropped in (replaced, *partly, replaced & False) if leading else (replaced,):
        kept = np.flatnonzero(active & (shifting | ~dropped) | linear & given.allowed)
        without, gain, weights, first = _fitted(gram, moment, kept, own)
        fee = site.cost + elements.COST + toll + option.unknowns * price
        promise = (without + gain - whole) / scale + (given.cost + toll)[dropped].sum() - fee
        allowance = (
            _ALLOWANCE * (whole - without) / scale * float(dropped.sum() > 1 and not fit.ample)
        )
        values, pair = np.split(weights, [len(kept)])
        share = float(np.clip(np.nan_to_num(pair[-1] / pair.sum()), 0, 1))
        inner = float(np.interp(first + share, np.arange(len(own)), option.grid))
        beside = {terms[k]: v for k, v in zip(kept.tolist(), values, strict=True) if k < len(terms)}
        # Beside a curve fit, an element is but one more patch unless it gains much.
        patch = (odd & ~dropped).sum() > 2 and gain / scale < slight(fit)
        promise = promise if gain / scale > fee and not patch else -math.inf
        found.append(Hunch(option, float(promise), allowance, inner, float(pair.sum()), beside))
    instead = max(found[: 1 + len(partly)], key=lambda each: each.promise)
    return instead if instead.promise + instead.allowance > 0 else found[-1]


def _fitted(
    gram: np.ndarray, moment: np.ndarray, kept: np.ndarray, own: np.ndarray
) -> tuple[float, float, np.ndarray, int]:
    """What `kept` explain, what the best neighbours in `own` add, all weights, and the first."""
    columns, count = np.append(kept, own), len(kept)
    gram, moment = gram[np.ix_(columns, columns)], moment[columns]
    held = np.flatnonzero(np.diag(gram)[:count] > 0)
    left, pull, fits = projected(gram, moment, held)
    weights, norms = np.zeros(count), np.sqrt(np.diag(gram)[held])
    square = gram[np.ix_(held, held)] / np.outer(norms, norms)
    weights[held] = np.linalg.lstsq(square, moment[held] / norms, rcond=1e-12)[0] / norms
    best = 0.0, np.append(weights, np.zeros(min(len(own), 2))), 0
    for first in range(max(len(own) - 1, 1) if len(own) else 0):
        pair = count + np.arange(first, min(first + 2, len(own)))
        square = left[np.ix_(pair, pair)] + np.diag(1e-9 * np.diag(gram)[pair] + 1e-300)
        sizes = np.linalg.solve(square, pull[pair])
        if len(pair) == 2 and sizes[0] * sizes[1] < 0:  # that is no size between the two
            alone = pull[pair] / np.diag(square)
            sizes = alone * (np.arange(2) == np.argmax(alone * pull[pair]))
        if (gain := float(sizes @ pull[pair])) > best[0]:
            others = weights.copy()
            others[held] -= fits[:, pair] @ sizes
            best = gain, np.append(others, sizes), first
    return float(weights @ moment[:count]), best[0], best[1], best[2]


def _options(fit: Fit, path: Mapping[str, Along]) -> Iterator[Option]:
    task, selection = fit.task, fit.state.selection
    chosen = list(weightiest(fit))

    def nearness(site: Site) -> float:
        """Sites come in the order of the weightiest selected term that acts there."""
        own = set(site.term.equations)
        ranks = [k + (own != {*t.equations}) for k, t in enumerate(chosen) if own & {*t.equations}]
        return min(ranks, default=len(chosen) + 1) + site.term.cost

    sites = [
        s for s in elements.sites_of(task.physics, task.terms) if s.term.place not in task.added
    ]
    # Where friction sticks, a steep damper could only take its place.
    rubbing = {term.place for term in chosen if term.meaning == elements.COULOMB and task.sticking}
    sites = [
        s for s in sites if not (s.term.meaning == elements.DAMPING and s.term.place in rubbing)
    ]
    sites = sorted(sites, key=nearness)[: _MOST_SITES if unusual(fit).sum() > 1 else _FEW_SITES]
    # The floor of an input's spectrum may all be noise, unless the input is white itself.
    limits = fit.setting.limits
    variances = np.where(limits.white, selection.fitted.space.noise.input, limits.input_floor)
    noises = dict(zip(task.layout.inputs, np.sqrt(variances), strict=True))
    for site in sites:
        values = evaluate(site.term.expression, path)
        if np.ptp(values) > 0:
            yield from _stops(site, values, noises.get(site.term.name, 0.0))
            amount = site.term.meaning == elements.LEVEL and 0 <= values.min() < values.max() / 2
            if amount and task.seeks(elements.SATURATION):
                yield _levelling(site, values)
            if site.rate is not None and task.seeks(elements.HYSTERESIS):
                yield _loop(site, values, selection.fitted.lengths)
    time = path["t"][0]
    if task.seeks(elements.SWITCH) and (np.diff(time) > 0).all():
        movable = [t for t in chosen if not (isinstance(t, Parameter) or t.unknowns)][:2]
        springs = [site.term for site in sites if site.term.meaning != elements.INPUT]
        for term in dict.fromkeys([*movable, *springs]):
            yield _switch(term, path, float(fit.setting.step))


def _stops(site: Site, values: Along, noise: float) -> Iterator[Option]:
    """An edge within the `noise` of an input's plateau, or of 0, would only cut that noise off."""
    middle = float(np.median(values[1]))

    def option(side: int, reached: np.ndarray, grid: np.ndarray) -> Iterator[Option]:
        least = max(reached.min(), -math.inf if side else _CLEAR * noise)
        most = np.quantile(reached, _QUANTILES[-1] if noise else 1.0) - 2 * _CLEAR * noise

        def force(gaps: np.ndarray) -> np.ndarray:
            beyond = np.maximum(
                (side * values if side else np.abs(values)) - gaps[:, None, None], 0
            )
            return beyond * (side or np.sign(values))

        def applied(task: Task, gap: float, size: float) -> Task:
            name = elements.free_name("gap", elements.names_in(task.model, task.unknowns))
            unknown = Unknown(name, float(least), float(most))
            terms = elements.stop(site, unknown, side, size)
            terms = [each for each in terms if task.seeks(each.meaning)]
            return task.with_element(terms, size, {name: gap}) if terms else task

        if len(grid := np.unique(grid[(least < grid) & (grid < most)])):
            yield Option(site, grid, force, applied)

    for side in (1, -1):
        reached = side * values[1]
        if len(outer := reached[reached > side * middle]):
            yield from option(side, reached, np.quantile(outer, [0.05, *_QUANTILES]))
    if values.min() < 0 < values.max():
        yield from option(0, np.abs(values[1]), np.quantile(np.abs(values[1]), [0.1, *_QUANTILES]))


def _levelling(site: Site, amount: Along) -> Option:
    """Far outside the amount's range, the limit leaves a constant or a line."""
    grid = float(amount[1].mean()) * 2.0 ** np.arange(-3, 4)

    def force(limits: np.ndarray) -> np.ndarray:
        return limits[:, None, None] * amount / (limits[:, None, None] + amount)

    def applied(task: Task, limit: float, size: float) -> Task:
        name = elements.free_name("gap", elements.names_in(task.model, task.unknowns))
        term = elements.levelling(site, Unknown(name, float(grid[0]), float(grid[-1])))
        return task.with_element([term], size, {name: limit})

    return Option(site, grid, force, applied)


def _loop(site: Site, stretch: Along, lengths: Sequence[int]) -> Option:
    def applied(task: Task, reach: float, size: float) -> Task:
        taken = elements.names_in(task.model, task.unknowns)
        model, term = elements.with_loop(task.model, site, reach, taken)
        inner = {each.name: model.parameters[each.name] for each in term.unknowns}
        task = dataclasses.replace(task, model=model, added=(*task.added, term.name))
        return task.with_element([term], size, inner)

    grid = float(stretch[1].std()) * 2.0 ** np.arange(-4, 4)
    return Option(site, grid, functools.partial(_unslipped, stretch, lengths), applied, 2)


def _unslipped(stretch: Along, lengths: Sequence[int], reaches: np.ndarray) -> np.ndarray:
    """Dahl's state, which tends to ± its reach as the stretch goes one way."""
    steps = np.diff(stretch[1:], axis=0).T[..., None]
    keeps, ends = np.exp(-np.abs(steps) / reaches), np.sign(steps) * reaches
    gains, states = ends * (1 - keeps), np.zeros((4, stretch.shape[1], len(reaches)))
    whole, added = keeps.prod(axis=1), gains[:, 0] * keeps[:, 1] + gains[:, 1]
    for first, count in zip(np.cumsum([0, *lengths]), lengths, strict=False):
        for k in range(first, first + count - 1):
            states[1, k + 1] = states[1, k] * whole[k] + added[k]
    states[0] = states[1]
    for half in (0, 1):
        states[2 + half] = states[1 + half] * keeps[:, half] + gains[:, half]
    return states.transpose(2, 0, 1)


def _switch(term: Term, path: Mapping[str, Along], step: float) -> Option:
    time, values = path["t"], evaluate(term.expression, path)

    def force(times: np.ndarray) -> np.ndarray:
        return values * (1 + np.tanh((time - times[:, None, None]) / step)) / 2

    def applied(task: Task, onset: float, size: float) -> Task:
        name = elements.free_name("time", elements.names_in(task.model, task.unknowns))
        unknown = Unknown(name, float(time.min()), float(time.max()))
        return task.with_element([elements.switched(term, unknown, step)], size, {name: onset})

    return Option(
        Site(term, 1.0),
        np.quantile(time[0], np.linspace(0.05, 0.95, 8)),
        force,
        applied,
        1,
        _MOST_PASSES,
    )
