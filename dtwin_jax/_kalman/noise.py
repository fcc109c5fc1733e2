"""Fit the noise by maximum likelihood, on the filter's frozen linearisation."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from .._compute import kernel
from .._loops import Loop, namespace, put
from . import kernels
from .arrays import Belief, Noise
from .passes import Filter

_MOST_STEPS, _MOST_RETREATS = 40, 8
_LARGEST_MOVE = 3.0  # in the logarithm of a variance, per step
_REVIVED = 0.1  # share of the innovations' variance
DIFFUSE = 100.0  # widens the initial state, so that fitting it does not shrink the noise


class Levels(NamedTuple):
    """Logarithms of variances, -inf for none; for inputs, the logit of a share of the floor."""

    sensor: Float[Any, " sensor"]
    input: Float[Any, " input"]
    force: Float[Any, "equation 1+feature"]  # the force that sensors feel, then the diffusion


class Limits(NamedTuple):
    sensor_floor: Float[Any, " sensor"]
    input_floor: Float[Any, " input"]
    input_level: Float[Any, " input"]
    input_band: Float[Any, " input"]  # see InputSpectrum

    @property
    def white(self) -> Any:
        """The inputs whose spectrum hardly rises above its floor."""
        return self.input_level < 4 * self.input_floor


class Fitted(NamedTuple):
    levels: Levels
    misfit: Float[Any, ""]


def noise_of(levels: Levels, limits: Limits) -> Noise:
    xp = namespace(*levels, *limits)
    on_input, force = limits.input_floor / (1 + xp.exp(-levels.input)), xp.exp(levels.force)
    left = on_input * xp.maximum(1 - on_input / limits.input_band, 0.0)
    on_sensor = limits.sensor_floor + xp.exp(levels.sensor)
    return Noise(on_sensor, on_input, left, force[:, 0], force[:, 1:])


def misfit_and_gradient(fitted: Filter, noise: Noise) -> tuple[Any, Noise]:
    loop, xp, tracked = fitted.loop, fitted.loop.xp, fitted.space.noise.input
    given = (noise, tracked)
    if xp is np and sum(map(len, fitted.blocks)) > 1:  # so that they are handed over only once
        given = jax.device_put(given)

    def segment(sums: Any, start: Belief, blocks: Any, paths: Any) -> tuple[Any, None]:
        size, passed, parts = len(start.mean), [], [sums]
        belief = Belief(np.zeros((size, 1)), DIFFUSE * start.covariance)
        for block, path in zip(blocks, paths, strict=True):
            belief, misfit, updates = fitted.call(kernels.advance, *given, belief, block, path)
            passed.append((misfit, block, path, updates))
        later = kernels.Hindsight(np.zeros(size), np.zeros((size, size)))
        for misfit, *piece in reversed(passed):
            gradient, later = fitted.call(kernels.likelihood_gradient, given[0], later, *piece)
            parts.append((misfit, gradient))
        return jax.tree.map(lambda *each: sum(map(xp.asarray, each)), *parts), None

    nothing = jax.tree.map(xp.zeros_like, (np.zeros(()), noise))
    return loop.scan(segment, nothing, fitted.starts, fitted.blocks, fitted.paths)[0]


def revived(fitted: Filter, levels: Levels, free: Levels, slope: Noise) -> Levels:
    """Lift levels that an earlier, poorer model drove to where their logarithm has no slope."""
    xp, lifted = fitted.loop.xp, _REVIVED * fitted.innovation_variance
    faint = free.sensor & (fitted.space.noise.sensor < _REVIVED * lifted)
    faint &= slope.sensor * lifted < -2
    levels = _traded(fitted, levels, free, slope)
    return levels._replace(
        sensor=xp.where(faint, xp.maximum(xp.log(lifted + 1e-300), levels.sensor), levels.sensor),
        input=xp.where(free.input, levels.input.clip(-8, 4), levels.input),
    )


def _traded(fitted: Filter, levels: Levels, free: Levels, slope: Noise) -> Levels:
    """A force that a sensor feels looks much like its noise. Move half of it there if that pays."""
    xp, noise, count = fitted.loop.xp, fitted.space.noise, len(fitted.space.noise.felt)
    if not fitted.space.system.feedthrough:
        return levels
    felt = (fitted.gathered("observation")[..., -count:] ** 2).mean(axis=0) * free.sensor[:, None]
    shown = felt * noise.felt[None] / (2 * xp.median(fitted.gathered("step")))
    pays = free.force[:, 0] & (slope.sensor @ shown - slope.felt * noise.felt / 2 < -2)
    pays &= (shown > noise.sensor[:, None]).any(axis=0)
    force = put(levels.force, (slice(None), 0), levels.force[:, 0] - pays * math.log(2))
    sensor = xp.logaddexp(levels.sensor, xp.log(shown @ (1.0 * pays)))
    return levels._replace(sensor=sensor, force=force)


def fit_noise(fitted: Filter, levels: Levels, free: Levels, limits: Limits) -> Fitted:
    """Move the levels that are `free` and finite to their most likely values."""
    xp, count, base = fitted.loop.xp, sum(fitted.lengths), _flat(levels)
    # Scaled so that the curvature is near 1: sensors are known far better than forces.
    of_sensor = np.arange(len(base)) < len(levels.sensor)
    scale = np.where(of_sensor, 1 / math.sqrt(count / 2), 1 / math.sqrt(1 + count / 200))
    scale = _flat(free) * xp.isfinite(base) * scale

    def levels_at(point: Any) -> Levels:
        edges = len(levels.sensor), len(levels.sensor) + len(levels.input)
        sensor, on_input, force = xp.split(base + scale * point, edges)
        return Levels(sensor, on_input, force.reshape(levels.force.shape))

    def objective(point: Any) -> tuple[Any, Any]:
        trial = levels_at(point)
        misfit, gradient = misfit_and_gradient(fitted, noise_of(trial, limits))
        by_levels = fitted.loop.call(_by_levels, trial, limits, gradient)
        slope = xp.where(scale > 0, by_levels, 0.0) * scale
        return xp.where(xp.isfinite(misfit + slope.sum()), misfit, xp.inf), slope

    end = _minimise(objective, scale, 0.03 + 2e-6 * count, fitted.loop)
    return Fitted(levels_at(end.point), end.value)


def _flat(levels: Levels) -> Float[Any, " level"]:
    return namespace(*levels).concatenate([part.ravel() for part in levels])


@kernel
def _by_levels(levels: Levels, limits: Limits, gradient: Noise) -> Array:
    return _flat(*jax.vjp(lambda levels: noise_of(levels, limits), levels)[1](gradient))


def _lbfgs() -> Any:
    import optax  # not needed where these kernels are in the cache

    return optax.scale_by_lbfgs(memory_size=10, scale_init_precond=False)


@kernel
def _fresh(point: Array) -> list[Array]:
    return jax.tree.leaves(_lbfgs().init(point))


@kernel
def _direction(slope: Array, memory: list[Array], point: Array) -> tuple[Array, list[Array]]:
    state = jax.tree.unflatten(jax.tree.structure(_lbfgs().init(point)), memory)
    uphill, state = _lbfgs().update(slope, state, point)
    return uphill, jax.tree.leaves(state)


class _Search(NamedTuple):
    point: Any
    value: Any
    slope: Any
    memory: Any
    step: Any  # to try next
    steps: Any
    retreats: Any  # in a row
    quiet: Any  # steps in a row that gained less than the tolerance


def _minimise(
    objective: Callable[[Any], tuple[Any, Any]], scale: Any, tolerance: float, loop: Loop
) -> _Search:
    """L-BFGS from 0 with a backtracking line search, in which `objective` occurs only once."""
    xp = loop.xp

    def evaluate(old: _Search) -> _Search:
        point = old.point + old.step
        value, slope = objective(point)

        def moved() -> _Search:
            uphill, memory = loop.call(_direction, slope, old.memory, point)
            uphill = xp.asarray(uphill)
            uphill, memory = loop.either(
                ~(uphill @ slope > 0), lambda: (slope, loop.call(_fresh, point)), (uphill, memory)
            )
            step = -uphill * xp.minimum(1.0, _LARGEST_MOVE / xp.abs(uphill * scale).max())
            quiet = xp.where(old.value - value < tolerance, old.quiet + 1, 0)
            return _Search(point, value, slope, memory, step, old.steps + 1, 0 * quiet, quiet)

        retreated = old._replace(step=old.step / 4, retreats=old.retreats + 1)
        return loop.either(value <= old.value + 1e-4 * (old.step @ old.slope), moved, retreated)

    def going(search: _Search) -> Any:
        sloped = xp.isfinite(search.value) & search.slope.any() | (search.steps == 0)
        bounded = (search.steps <= _MOST_STEPS) & (search.retreats < _MOST_RETREATS)
        return sloped & bounded & (search.quiet < 2)

    zeros, none = xp.zeros(len(scale)), np.int64(0)
    memory = loop.call(_fresh, zeros)
    start = _Search(zeros, np.float64(np.inf), zeros, memory, zeros, none, none, none)
    return loop.repeat(going, evaluate, start)
