"""What the paper's two frameworks share: regression on states that are taken as exact."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.sparse import csgraph

from .._errors import Caveat, InputError
from .._kalman.arrays import Belief, Noise, StateSpace
from .._kalman.passes import Filter
from .._kalman.segments import Segment
from .._loops import EAGER, Loop, stacked
from .._observations import Series
from .._problem import RegressionProblem
from .._subsets import Constraints, most_probable
from .._system import System, load_matrix
from .._terms import Basis, evaluated, symbol
from .common import Part
from .task import FEWEST_SAMPLES, Task
from .whiteness import whiteness_caveats

ROWS = 1024  # of the design matrix that exist at any one time
ACCURACY = 1e-5  # share of the forces below which an error may be rounding or truncation
_NOISY = 0.01

Points = Mapping[str, Float[np.ndarray, " sample"]]


def moments(
    basis: Basis,
    usable: Bool[Array, " expression"],
    points: Float[Array, "sample variable"],
    targets: Float[Array, "sample target"],
    weights: Float[Array, " sample"],
) -> Float[Array, "column column"]:
    """The weighted Gram matrix of the expressions followed by the targets."""
    design = jax.vmap(basis.only(usable))(points)[:, jnp.argsort(basis.order)] * usable[None]
    rows = jnp.concatenate([design, targets], axis=1) * jnp.sqrt(weights)[:, None]
    return jnp.matmul(rows.T, rows, precision="highest")


_moments = jax.jit(moments)


def problems_of(
    expressions: Sequence[Any],
    usable: np.ndarray,
    points: Points,
    targets: Float[np.ndarray, "sample target"],
    weights: Float[np.ndarray, "sample target"] | None = None,
) -> list[RegressionProblem]:
    """One regression per target, gathered block by block."""
    if weights is not None and targets.shape[1] > 1:
        pairs = zip(targets.T[:, :, None], weights.T[:, :, None], strict=True)
        return [problems_of(expressions, usable, points, *pair)[0] for pair in pairs]
    basis, count, size = Basis.of(expressions, list(points)), len(targets), len(expressions)
    total = np.zeros((size + targets.shape[1],) * 2)
    for start in range(0, count, ROWS):
        rows = np.minimum(np.arange(start, start + ROWS), count - 1)
        weight = (start + np.arange(ROWS) < count) * (1.0 if weights is None else weights[rows, 0])
        block = np.stack([values[rows] for values in points.values()], axis=1)
        total += _moments(basis, usable, block, targets[rows], weight)
    gram, samples = total[:size, :size], np.asarray(float(count))
    return [
        RegressionProblem(gram, total[k, :size], total[k, k], samples)
        for k in range(size, len(total))
    ]


def least_squares_start(
    problem: RegressionProblem, constraints: Constraints, loop: Loop = EAGER
) -> tuple[Any, Any]:
    """The most probable coefficients, and the variance of what they leave."""
    xp, energy = loop.xp, problem.energy

    def search(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        tries, variance, coefficients = state
        best = most_probable(problem, constraints, variance, coefficients != 0, loop)
        left = xp.maximum(energy - best.explained, 1e-12 * energy + 1e-300) / problem.count
        tries = xp.where(left > 0.8 * variance, 0, tries - 1)
        return tries, xp.where(tries > 0, left, variance), best.coefficients

    first = np.int64(9), xp.maximum(energy / problem.count, 1e-300), xp.zeros(len(problem.moment))
    _, variance, coefficients = loop.repeat(lambda state: state[0] > 0, search, first)
    return coefficients, variance


def drift_parts(
    task: Task,
    usable: np.ndarray,
    points: Points,
    inertia: Float[np.ndarray, "sample equation"],
    weights: Float[np.ndarray, "sample equation"] | None = None,
) -> tuple[list[Part], Float[np.ndarray, "sample equation"]]:
    """A regression per set of equations that share terms, and the residuals of the best fit."""
    terms, targets = task.terms, inertia - evaluated(task.physics.forces, points)
    if not np.isfinite(targets).all():
        raise InputError(
            "The nominal model is not finite on the record. Check its domain and units."
        )
    expressions = list(dict.fromkeys(term.expression for term in terms))
    place = {expression: index for index, expression in enumerate(expressions)}
    which = np.array([place[term.expression] for term in terms])
    needed = np.isin(np.arange(len(place)), which[usable])
    shared = problems_of(expressions, needed, points, targets, weights)
    loads = load_matrix(terms, task.layout.coordinates)
    constraints = Constraints.of(terms, usable)
    floors = ACCURACY**2 * np.sum(inertia**2 * (1.0 if weights is None else weights), axis=0)

    def weighed(row: int, columns: np.ndarray, variance: float) -> RegressionProblem:
        own, load = shared[row].take(which[columns]), loads[row, columns]
        gram, moment = own.gram * np.outer(load, load), own.moment * load
        energy = own.energy + floors[row]
        return RegressionProblem(gram / variance, moment / variance, energy / variance, own.count)

    parts, coefficients = [], np.zeros(len(terms))
    count, labels = csgraph.connected_components((loads != 0) @ (loads != 0).T)
    for rows in (np.flatnonzero(labels == label).tolist() for label in range(count)):
        columns = np.flatnonzero(loads[rows].any(axis=0))
        if not columns.size:
            continue
        own = jax.tree.map(operator.itemgetter(columns), constraints)
        variances = [1.0]
        if len(rows) > 1:
            variances = [least_squares_start(weighed(row, columns, 1.0), own)[1] for row in rows]
        pieces = [weighed(row, columns, v) for row, v in zip(rows, variances, strict=True)]
        problem = sum(pieces[1:], pieces[0])
        coefficients[columns] = least_squares_start(problem, own)[0]
        parts.append(Part(problem, own, columns))
    chosen = np.flatnonzero(coefficients).tolist()
    design = evaluated([terms[k].expression for k in chosen], points)
    return parts, targets - design @ (loads * coefficients).T[chosen]


def inertia_of(task: Task, points: Points, highest: np.ndarray) -> np.ndarray:
    return np.stack([(evaluated(row, points) * highest).sum(1) for row in task.physics.mass], 1)


def direct_columns(task: Task, method: str) -> list[dict[str, np.ndarray]]:
    """Each record's measured states and derivatives, which must be complete."""
    settings = (task.unknowns, task.sensor_noise, task.input_noise, task.diffusion)
    if any(settings):
        raise InputError(
            f"The {method} method takes neither noise levels nor unknowns inside terms. "
            "Leave them out, or use the filter method."
        )
    names = (*task.model.states, *task.layout.highest)
    if others := [name for name in task.observations.sensors if name not in names]:
        raise InputError(
            f"The {method} method needs sensors of single states, and cannot use {others[0]}. "
            "Leave that column out, or use the filter method."
        )
    records = []
    for series in task.observations.series:
        if len(series) < FEWEST_SAMPLES:
            raise InputError(
                f"{series.source} has too few samples: {len(series)}, and the {method} method "
                f"needs {FEWEST_SAMPLES} in each record. Use the filter method."
            )
        records.append({})
        for name, samples in zip(task.observations.sensors, series.values.T, strict=True):
            missing = np.isnan(samples)
            if missing.any() and not missing.all():
                raise InputError(
                    f"{series.source}: {name} is NaN or empty at t = {series.time[missing][0]:g}, "
                    f"and the {method} method needs every sample. Use the filter method."
                )
            if not missing.any():
                records[-1][name] = samples
    return records


def noise_caveats(
    records: Sequence[Mapping[str, np.ndarray]], names: Sequence[str]
) -> list[Caveat]:
    """Warn if coordinates that should be smooth are rough."""
    pairs = [(name, record[name]) for record in records for name in names]
    rough = {n for n, x in pairs if np.mean(np.diff(x, 4) ** 2) / 70 > _NOISY**2 * x.var() > 0}
    message = (
        f"{', '.join(sorted(rough))} carries noise above {_NOISY:.0%} of its size, and this method "
        "takes states as exact, so its terms and intervals are biased. Use the filter method."
    )
    return [Caveat("noisy_states", message)] if rough else []


def joined(records: Sequence[Points]) -> dict[str, np.ndarray]:
    return {name: np.concatenate([record[name] for record in records]) for name in records[0]}


def following(
    task: Task, records: Sequence[Points], points: Points, shape: str, steps: np.ndarray
) -> tuple[str, float, Callable[[np.ndarray], float], Belief]:
    """What simulations need, as `Formulated` lists it. `records` hold the inputs as sampled."""
    states, step = task.model.states, float(np.median(steps))
    # For later simulation: a tenth of a radian of the fastest motion.
    pairs = task.layout.rates.items()
    rates = [np.std(points[rate]) / (np.std(points[name]) or np.inf) for name, rate in pairs]
    step = 1.02 * step / (task.substeps or max(1, math.ceil(max(rates, default=0) * step / 0.1)))
    final = Belief(np.array([records[-1][n][-1] for n in states]), np.zeros((len(states),) * 2))
    return shape, step, _exact_filter(task, records[:4], shape, step).free_run_error, final


def _exact_filter(task: Task, records: Sequence[Points], shape: str, step: float) -> Filter:
    """A filter with a perfect sensor on every state, for free runs from the first samples."""
    model, terms = task.model, task.terms
    size, equations, inputs = len(model.states), len(model.equations), np.zeros(len(model.inputs))
    columns = [list(map(symbol, names)) for names in (model.inputs, model.states)]
    series = [Series("", r["t"], *(evaluated(c, r) for c in columns))[: 4 * ROWS] for r in records]
    system = System.of(model, terms, (), {name: symbol(name) for name in model.states})
    noise = Noise(np.zeros(size), inputs, inputs, np.zeros(equations), np.zeros((equations, 0)))
    return Filter(
        StateSpace(system, np.zeros(len(terms)), np.zeros(0), noise, np.float64(step)),
        stacked([Belief(each.values[0], np.zeros((size, size))) for each in series]),
        [Segment(each, np.zeros_like(each.inputs)).blocks(shape) for each in series],
        tuple(map(len, series)),
    )


def fit_of(task: Task, inertia: np.ndarray, residuals: np.ndarray) -> dict[str, np.ndarray]:
    return {
        name: np.array([total, total - left, left / (left.std() or 1.0)])
        for name, total, left in zip(task.layout.highest, inertia.T, residuals.T, strict=True)
    }


def colour_caveats(fit: Mapping[str, np.ndarray], least: float) -> list[Caveat]:
    """Of the equations whose residuals are above this share of their inertia."""
    large = {n: f[2] for n, f in fit.items() if np.std(f[0] - f[1]) > least * np.std(f[0])}
    return whiteness_caveats(large, 1.0)
