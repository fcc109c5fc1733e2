"""The `kramers-moyal` formulation: drift from increments, diffusion from their products."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence

import numpy as np
import sympy

from .._candidates import Term
from .._errors import InputError
from .._library.families import monomials
from .._model import Model, layout_of
from .._subsets import Constraints
from .._system import DiffusionTerm
from .._terms import evaluated, symbol
from . import direct
from .common import Formulated, Part
from .screening import screen
from .task import Task
from .whiteness import whiteness_caveats

_LEAST_VARIANCE = 0.05  # of its mean, so that no sample gets nearly all the weight
_NEGLIGIBLE = 1e-3  # share of an equation's forces below which a residual is no diffusion
_ALL_PRODUCTS_UP_TO = 8  # states


def formulate(task: Task) -> Formulated:
    model = task.model
    records = []
    for series, measured in zip(
        task.observations.series, direct.direct_columns(task, "kramers-moyal"), strict=True
    ):
        if missing := [name for name in model.states if name not in measured]:
            raise InputError(
                f"{series.source} has no column for {', '.join(missing)}, and the kramers-moyal "
                "method needs every state. Add it, or use the filter method."
            )
        states = {name: measured[name] for name in model.states}
        records.append(
            {"t": series.time, **states, **dict(zip(model.inputs, series.inputs.T, strict=True))}
        )
    start = direct.joined([{name: values[:-1] for name, values in r.items()} for r in records])
    change = direct.joined([{name: np.diff(values) for name, values in r.items()} for r in records])
    steps = change["t"]
    rates = np.stack([change[name] / steps for name in task.layout.last_states], axis=1)
    points = led_points(model, start, change)
    usable, caveats = screen(task.terms, points)
    inertia = direct.inertia_of(model, points, rates)
    weights = (
        None
        if np.ptp(steps) < 1e-6 * steps.mean()
        else np.outer(steps / steps.mean(), np.ones(len(rates.T)))
    )
    parts, residuals = direct.drift_parts(task, usable, points, inertia, weights)
    task.progress("regressing the diffusion")
    candidates = _diffusion_candidates(model, task.terms)
    pairs = list(itertools.combinations_with_replacement(range(len(rates.T)), 2))
    diffusion, variances = _diffusion(candidates, pairs, start, residuals, inertia, steps, None)
    if np.any(np.ptp(variances, axis=0) > 0):
        # The noise grows with the state, so quiet samples say more, of drift and diffusion alike.
        for _ in range(2):
            diffusion, variances = _diffusion(
                candidates, pairs, start, residuals, inertia, steps, variances
            )
        weights = steps[:, None] / variances
        parts, residuals = direct.drift_parts(
            task, usable, points, inertia, weights / weights.mean(axis=0)
        )
        diffusion, variances = _diffusion(
            candidates, pairs, start, residuals, inertia, steps, variances
        )
    fit = direct.fit_of(model, inertia, residuals)
    caveats += direct.noise_caveats(
        records, [n for n, order in layout_of(model).orders.items() if order > 1]
    )
    large = {n: f[2] for n, f in fit.items() if np.std(f[0] - f[1]) > 1e-2 * np.std(f[0])}
    caveats += whiteness_caveats(large, 1.0)
    names, step = list(model.equations), direct.longest_step(task, points, steps)
    shape = task.input_shape or "held"
    return Formulated(
        parts=parts,
        points=start,
        lengths=[len(record["t"]) - 1 for record in records],
        input_shape=shape,
        longest_step=step,
        caveats=caveats,
        free_run=direct.exact_filter(model, task.terms, records, shape, step).free_run_error,
        fit=fit,
        final=direct.final_state(model, records[-1]),
        diffusion_terms=[
            DiffusionTerm(names[i], names[j], c.expression) for i, j in pairs for c in candidates
        ],
        diffusion_parts=diffusion,
    )


def led_points(
    model: Model, start: Mapping[str, np.ndarray], change: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Where to evaluate the drift: at the start of a step, or half a step on.

    In continuous time the start would feign a damping of half the stiffness times the step.
    Positions are moved on by their velocities, which are known beforehand, as Itô's rule needs.
    Data made by Euler-Maruyama at the sampling step are recognised, and left as they are.
    """
    points, steps = dict(start), change["t"]
    for name, rate in layout_of(model).rates.items():
        excess, half = change[name] - steps * start[rate], steps * change[rate] / 2
        if excess @ half > 0.5 * half @ half:
            points[name] = start[name] + steps * start[rate] / 2
    return points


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
    points: direct.Points,
    residuals: np.ndarray,
    inertia: np.ndarray,
    steps: np.ndarray,
    variances: np.ndarray | None,
) -> tuple[list[Part], np.ndarray]:
    """A regression per entry of the diffusion matrix, and its fitted diagonal at each sample."""
    usable, _ = screen(candidates, points)
    constraints, expressions = (
        Constraints.of(candidates, usable),
        [c.expression for c in candidates],
    )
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
            diagonal.append(
                np.maximum(fitted, _LEAST_VARIANCE * targets[:, number].mean() + 1e-150)
            )
    return parts, np.stack(diagonal, axis=1)
