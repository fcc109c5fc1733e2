"""Fit the noise by maximum likelihood, on the filter's frozen linearisation."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from . import kernels
from .arrays import Belief, Noise
from .passes import Filter

LBFGS = optax.scale_by_lbfgs(memory_size=10, scale_init_precond=False)
_MOST_STEPS = 40
LARGEST_MOVE = 3.0  # in the logarithm of a variance, per step
_REVIVED = 0.1  # share of the innovations' variance
DIFFUSE = 100.0  # widens the initial state, so that fitting it does not shrink the noise


class Levels(NamedTuple):
    """Logarithms of variances, -inf for none; for inputs, the logit of a share of the floor."""

    sensor: Float[Any, " sensor"]
    input: Float[Any, " input"]
    felt: Float[Any, " equation"]
    diffusion: Float[Any, "equation feature"]


class Limits(NamedTuple):
    sensor_floor: Float[Any, " sensor"]
    input_floor: Float[Any, " input"]
    input_level: Float[Any, " input"]


@jax.jit
def noise_of(levels: Levels, limits: Limits) -> Noise:
    on_input = limits.input_floor * jax.nn.sigmoid(levels.input)
    return Noise(
        limits.sensor_floor + jnp.exp(levels.sensor),
        on_input,
        on_input * jnp.maximum(1 - on_input / limits.input_level, 0.0),
        jnp.exp(levels.felt),
        jnp.exp(levels.diffusion),
    )


@jax.jit
def _by_levels(levels: Levels, limits: Limits, gradient: Noise) -> Array:
    (pulled,) = jax.vjp(lambda levels: noise_of(levels, limits), levels)[1](gradient)
    return jnp.concatenate([part.ravel() for part in pulled])


def misfit_and_gradient(fitted: Filter, noise: Noise) -> tuple[float, Noise]:
    gradients = []
    for start, blocks, paths in zip(fitted.starts, fitted.blocks, fitted.paths, strict=True):
        beliefs = [Belief(np.zeros((len(start.mean), 1)), DIFFUSE * start.covariance)]
        for block, path in zip(blocks[:-1], paths, strict=False):
            beliefs.append(kernels.advance(noise, beliefs[-1], fitted.noise.input, block, path)[0])
        later = Belief(*map(np.zeros_like, beliefs[0]))
        for belief, block, path in list(zip(beliefs, blocks, paths, strict=True))[::-1]:
            misfit, gradient, later = kernels.likelihood_gradient(
                noise, belief, fitted.noise.input, block, path, later
            )
            gradients.append((misfit, gradient))
    total = sum(float(misfit) for misfit, _ in gradients)
    parts = zip(*(gradient for _, gradient in gradients), strict=True)
    return total, Noise(*(sum(map(np.asarray, part)) for part in parts))


def revived(fitted: Filter, levels: Levels, free: Levels, slope: Noise) -> Levels:
    """Lift levels that an earlier, poorer model drove to where their logarithm has no slope."""
    lifted = _REVIVED * fitted.innovation_variance
    faint = free.sensor & (fitted.noise.sensor < _REVIVED * lifted)
    faint &= slope.sensor * lifted < -2
    return levels._replace(
        sensor=np.where(faint, np.log(lifted + 1e-300), levels.sensor),
        input=np.where(free.input, levels.input.clip(-8, 4), levels.input),
    )


class Fitted(NamedTuple):
    levels: Levels
    misfit: float


def fit_noise(fitted: Filter, levels: Levels, free: Levels, limits: Limits) -> Fitted:
    """Move the levels that are `free` and finite to their most likely values."""
    count = sum(fitted.lengths)
    # Scaled so that the curvature is near 1: sensors are known far better than forces.
    scales = [1 / math.sqrt(count / 2), *[1 / math.sqrt(1 + count / 200)] * 3]
    base = np.concatenate([np.ravel(part) for part in levels])
    scale = np.concatenate([s * np.ravel(part) for s, part in zip(scales, free, strict=True)])
    scale *= np.isfinite(base)
    edges = np.cumsum([np.size(part) for part in levels])[:-1]

    def levels_at(point: np.ndarray) -> Levels:
        parts = np.split(base + scale * point, edges)
        return Levels(*(p.reshape(np.shape(old)) for p, old in zip(parts, levels, strict=True)))

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        trial = levels_at(point)
        misfit, gradient = misfit_and_gradient(fitted, noise_of(trial, limits))
        slope = np.where(scale > 0, _by_levels(trial, limits, gradient), 0.0) * scale
        return (misfit if np.isfinite(misfit + slope.sum()) else np.inf), slope

    point, misfit = _minimise(objective, scale, tolerance=0.03 + 2e-6 * count)
    return Fitted(levels_at(point), misfit)


_direction = jax.jit(LBFGS.update)
_fresh = jax.jit(LBFGS.init)


def _minimise(
    objective: Callable[[np.ndarray], tuple[float, np.ndarray]], scale: np.ndarray, tolerance: float
) -> tuple[np.ndarray, float]:
    """L-BFGS with the line search on the host, since the objective spans any number of blocks."""
    point = np.zeros(len(scale))
    value, slope = objective(point)
    memory, quiet = _fresh(point), 0
    for _ in range(_MOST_STEPS):
        if not np.isfinite(value) or not slope.any():
            break
        direction, memory = _direction(slope, memory, point)
        direction = -np.asarray(direction)
        if not direction @ slope < 0:
            direction, memory = -slope, _fresh(point)
        length = min(1.0, LARGEST_MOVE / np.abs(direction * scale).max())
        for _ in range(8):
            trial, trial_slope = objective(point + length * direction)
            if trial <= value + 1e-4 * length * (direction @ slope):
                break
            length /= 4
        else:
            break
        quiet = quiet + 1 if value - trial < tolerance else 0
        point, value, slope = point + length * direction, trial, trial_slope
        if quiet == 2:
            break
    return point, value
