"""The maximum-likelihood fit of the noise, with L-BFGS and its line search in one compiled loop."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..._compute import fused
from ..._kalman.arrays import Belief, Block, Linearisation, Noise
from ..._kalman.kernels import frozen_misfit
from ..._kalman.noise import DIFFUSE, LARGEST_MOVE, LBFGS, Levels, Limits, noise_of

_MOST_EVALUATIONS = 40
_SHORTEST = 4.0**-7  # share of a step at which the line search gives up


def fit_noise(
    levels: Levels, limits: Limits, starts: Belief, blocks: Block, paths: Linearisation
) -> tuple[Levels, Float[Array, ""]]:
    """The most likely levels on the paths that `levels` gave, and the gain in log-likelihood."""
    count, tracked_input = blocks.time.size, noise_of(levels, limits).input
    levels = levels._replace(input=levels.input.clip(-8, 4))
    base, unravel = ravel_pytree(levels)
    # Scaled so that the curvature is near 1: sensors are known far better than forces.
    is_sensor = jnp.arange(len(base)) < len(levels.sensor)
    scale = jnp.where(is_sensor, 1 / math.sqrt(count / 2), 1 / math.sqrt(1 + count / 200))
    scale *= jnp.isfinite(base)

    def of_record(noise: Noise, start: Belief, block: Block, path: Linearisation) -> Array:
        belief = Belief(jnp.zeros((len(start.mean), 1)), DIFFUSE * start.covariance)
        return frozen_misfit(noise, belief, tracked_input, block, path)[1]

    def objective(point: Array) -> tuple[Array, Array]:
        noise, pull_back = jax.vjp(lambda p: noise_of(unravel(base + scale * p), limits), point)
        each = jax.lax.map(
            lambda record: fused(jax.value_and_grad(of_record))(noise, *record),
            (starts, blocks, paths),
        )
        misfit, gradient = jax.tree.map(lambda leaf: leaf.sum(axis=0), each)
        slope = jnp.where(scale > 0, pull_back(gradient)[0], 0.0)
        return jnp.where(jnp.isfinite(misfit + slope.sum()), misfit, jnp.inf), slope

    point, gain = minimise(objective, scale, tolerance=0.03 + 2e-6 * count)
    return unravel(base + scale * point), gain


class _Search(NamedTuple):
    point: Array
    value: Array
    slope: Array
    memory: Any
    step: Array
    length: Array
    quiet: Array  # steps in a row that gained less than the tolerance
    gain: Array
    evaluations: Array


def minimise(
    objective: Callable[[Array], tuple[Array, Array]], scale: Array, tolerance: float
) -> tuple[Array, Array]:
    """From 0: the best point found, and how much lower it is. `objective` is compiled once."""

    def evaluate(old: _Search) -> _Search:
        point = old.point + old.length * old.step
        value, slope = objective(point)
        accepted = value < old.value + 1e-4 * old.length * (old.step @ old.slope)
        direction, memory = LBFGS.update(slope, old.memory, point)
        direction = jnp.asarray(direction)
        downhill = direction @ slope > 0
        step = -jnp.where(downhill, direction, slope)
        drop = old.value - value
        moved = _Search(
            point,
            value,
            slope,
            _either(downhill, memory, LBFGS.init(point)),
            step * jnp.minimum(1.0, LARGEST_MOVE / jnp.abs(step * scale).max()),
            jnp.ones(()),
            jnp.where(drop < tolerance, old.quiet + 1, 0),
            old.gain + jnp.where(old.evaluations > 0, drop, 0.0),
            old.evaluations,
        )
        new = _either(accepted, moved, old._replace(length=old.length / 4))
        return new._replace(evaluations=old.evaluations + 1)

    def unfinished(search: _Search) -> Array:
        going = (search.evaluations < _MOST_EVALUATIONS) & (search.length >= _SHORTEST)
        return going & (search.quiet < 2) & (search.step.any() | (search.evaluations == 0))

    zeros, none = jnp.zeros(len(scale)), jnp.zeros((), int)
    memory, infinite = LBFGS.init(zeros), jnp.full((), jnp.inf, float)
    start = _Search(zeros, infinite, zeros, memory, zeros, jnp.ones(()), none, jnp.zeros(()), none)
    end = jax.lax.while_loop(unfinished, evaluate, start)
    return end.point, end.gain


def _either(condition: Array, first: Any, second: Any) -> Any:
    """`jnp.where` for whole trees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
