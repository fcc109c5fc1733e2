"""The `kramers-moyal` formulation: drift from increments, diffusion from their products."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence

import numpy as np
import sympy

from .._candidates import Term
from .._errors import InputError
from .._library.families import monomials
from .._model import Model
from .._subsets import Constraints
from .._system import DiffusionTerm
from .._terms import evaluated, symbol
from . import direct
from .common import Formulated, Part
from .direct import Points
from .screening import screen
from .task import Task

_LEAST_VARIANCE = 0.05  # of its mean, so that no sample gets nearly all the weight
_NEGLIGIBLE = 1e-3  # share of an equation's forces below which a residual is no diffusion
_ALL_PRODUCTS_UP_TO = 8  # states


def formulate(task: Task) -> Formulated:
    records, start, steps, points, rates = rows_of(task)
    model, names = task.model, task.layout.coordinates
    usable, caveats = screen(task.terms, points)
    inertia, even = direct.inertia_of(task, points, rates), np.ptp(steps) < 1e-6 * steps.mean()
    weights = None if even else np.outer(steps / steps.mean(), np.ones(len(names)))
    parts, residuals = direct.drift_parts(task, usable, points, inertia, weights)
    task.progress("regressing the diffusion")
    candidates = _diffusion_candidates(model, task.terms)
    pairs = list(itertools.combinations_with_replacement(range(len(names)), 2))
    regressed = functools.partial(_diffusion, candidates, pairs, start, inertia, steps)
    diffusion, variances = regressed(residuals, None)
    if np.any(np.ptp(variances, axis=0) > 0):
        # The noise grows with the state, so quiet samples say more, of drift and diffusion alike.
        for _ in range(2):
            diffusion, variances = regressed(residuals, variances)
        weights = steps[:, None] / variances
        weights /= weights.mean(axis=0)
        parts, residuals = direct.drift_parts(task, usable, points, inertia, weights)
        diffusion, variances = regressed(residuals, variances)
    fit = direct.fit_of(task, inertia, residuals)
    caveats += direct.noise_caveats(records, [n for n in names if task.layout.orders[n] > 1])
    caveats += direct.colour_caveats(fit, 1e-2)
    terms = [DiffusionTerm(names[i], names[j], c.expression) for i, j in pairs for c in candidates]
    following = direct.following(task, records, points, task.input_shape or "held", steps)
    lengths = [len(record["t"]) - 1 for record in records]
    of_drift = Formulated(parts, start, lengths, caveats, fit, *following)
    return dataclasses.replace(of_drift, diffusion_terms=terms, diffusion_parts=diffusion)


def rows_of(task: Task) -> tuple[list[Points], Points, np.ndarray, Points, np.ndarray]:
    """The records, and each step's start, length, point of the drift, and rates of last states.

    In continuous time a drift taken at the start would feign a damping of half the stiffness times
    the step. So positions are moved on half a step by their velocities, which are known beforehand,
    as Itô's rule needs. Data made by Euler-Maruyama at the sampling step are left as they are.
    """
    layout, records, columns = task.layout, [], direct.direct_columns(task, "kramers-moyal")
    for series, measured in zip(task.observations.series, columns, strict=True):
        if missing := [name for name in layout.states if name not in measured]:
            raise InputError(
                f"{series.source} has no column for {', '.join(missing)}, and the kramers-moyal "
                "method needs every state. Add it, or use the filter method."
            )
        values = [series.time, *(measured[name] for name in layout.states), *series.inputs.T]
        records.append(dict(zip(layout.variables, values, strict=True)))
    start = direct.joined([{name: values[:-1] for name, values in r.items()} for r in records])
    change = direct.joined([{name: np.diff(values) for name, values in r.items()} for r in records])
    points, steps = dict(start), change["t"]
    for name, rate in layout.rates.items():
        excess, half = change[name] - steps * start[rate], steps * change[rate] / 2
        if excess @ half > 0.5 * half @ half:
            points[name] = start[name] + steps * start[rate] / 2
    rates = np.stack([change[name] / steps for name in layout.last_states], axis=1)
    return records, start, steps, points, rates


def _diffusion_candidates(model: Model, terms: Sequence[Term]) -> list[Term]:
    states = [symbol(name) for name in model.states]
    costs = {sympy.S.One: -3.0} | {z**2: 0.0 for z in states} | {sympy.Abs(z): 1.0 for z in states}
    found = list(monomials(states, 2 if len(states) <= _ALL_PRODUCTS_UP_TO else 1))
    if len(states) <= _ALL_PRODUCTS_UP_TO:
        found += [(term.expression, term.cost + 1) for term in terms]
    return [Term(expression, (), cost) for expression, cost in (dict(found[::-1]) | costs).items()]


def _diffusion(
    candidates: list[Term],
    pairs: list[tuple[int, int]],
    points: Points,
    inertia: np.ndarray,
    steps: np.ndarray,
    residuals: np.ndarray,
    variances: np.ndarray | None,
) -> tuple[list[Part], np.ndarray]:
    """A regression per entry of the diffusion matrix, and its fitted diagonal at each sample."""
    usable, expressions = screen(candidates, points)[0], [c.expression for c in candidates]
    constraints = Constraints.of(candidates, usable)
    targets = np.stack([residuals[:, i] * residuals[:, j] * steps for i, j in pairs], axis=1)
    weights = None
    if variances is not None:
        relative = variances / variances.mean(axis=0)
        weights = np.stack([1 / (relative[:, i] * relative[:, j]) for i, j in pairs], axis=1)
    parts, diagonal = [], []
    negligible = _NEGLIGIBLE * np.sqrt(np.mean(inertia**2, axis=0))
    problems = direct.problems_of(expressions, usable, points, targets, weights)
    for number, ((i, j), problem) in enumerate(zip(pairs, problems, strict=True)):
        floor = np.asarray(problem.count * (negligible[i] * negligible[j] * steps.mean()) ** 2)
        problem = dataclasses.replace(problem, energy=problem.energy + floor)
        coefficients, _ = direct.least_squares_start(problem, constraints)
        chosen = np.flatnonzero(coefficients)
        columns = number * len(candidates) + np.arange(len(candidates))
        parts.append(Part(problem, constraints, columns))
        if i == j:
            fitted = evaluated([expressions[k] for k in chosen], points) @ coefficients[chosen]
            diagonal.append(fitted.clip(_LEAST_VARIANCE * targets[:, number].mean() + 1e-150))
    return parts, np.stack(diagonal, axis=1)
