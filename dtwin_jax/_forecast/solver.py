"""Ensembles of paths under white noise.

Within a step, a smooth solver replaces the noise by the slope of the parabola that has the
Brownian path's increment and area (Foster, Lyons and Oberhauser). That keeps Tsit5's drift at fifth
order and gives strong order 2 where the drift is linear in the states that noise drives, and
order 1 otherwise. Euler's method takes the increment alone.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._compute import fused, kernel
from .._devices import device_for
from .._inputs import polynomial_at
from .._steppers import Stepper
from .._system import System, point_of
from .._unrolled import Pattern, unrolled

_BLOCK = 256
# Steps of all draws. Unrolling takes about 0.5 s to compile, and saves about 0.5 µs in each.
_LONG = 10**6
_HUGE = 1e100


class Paced(NamedTuple):
    """The logarithm of a factor on one state's rate, as ramps in that state."""

    first: Float[Any, ""]
    starts: Float[Any, " ramp"]
    widths: Float[Any, " ramp"]
    slopes: Float[Any, " ramp"]

    @classmethod
    def of(cls, nodes: np.ndarray, values: np.ndarray) -> "Paced":
        return cls(
            values[..., 0], nodes[..., :-1], np.diff(nodes), np.diff(values) / np.diff(nodes)
        )

    def tangent(self, state: Array) -> tuple[Array, Array]:
        along = state - self.starts
        value = self.first + (self.slopes * jnp.clip(along, 0, self.widths)).sum()
        return value, jnp.where((along >= 0) & (along < self.widths), self.slopes, 0.0).sum()


class Draw(NamedTuple):
    coefficients: Float[Any, " term"]
    unknowns: Float[Any, " unknown"]
    diffusion: Float[Any, " diffusion"]
    paces: dict[int, Paced] | None = None  # by state


class Interval(NamedTuple):
    """From one sample to the next."""

    time: Float[Any, ""]
    step: Float[Any, ""]
    substeps: Any
    inputs: Float[Any, "power input"]


class Simulator(eqx.Module):
    system: System
    stepper: Stepper

    def drift(self, draw: Draw, near: Float[Array, " state"]) -> Callable[[Array], Array]:
        """The derivative of the state as a function of the point, within a step of `near`."""
        system = self.system.weighted(draw.coefficients)
        tangents = {k: pace.tangent(near[k]) for k, pace in (draw.paces or {}).items()}

        def rate(point: Array) -> Array:
            rates = system.rate(point)
            for k, (value, slope) in tangents.items():
                factor = jnp.exp(value + slope * (point[1 + k] - near[k]))
                rates *= jnp.where(np.arange(len(rates)) == k, factor, 1.0)
            return rates

        return rate

    def substep(
        self,
        draw: Draw,
        state: Float[Array, " state"],
        interval: Interval,
        index: Any,
        normals: Float[Array, "2 equation"],
        error: Any = 0.0,
    ) -> Float[Array, " state"]:
        """Substep number `index` of an interval, driven by standard normal variates.

        `error` is added to the inputs.
        """
        return self.stepper.step(self.change(draw, state, interval, index, normals, error), state)

    def change(
        self, draw: Draw, start: Array, interval: Interval, index: Any, normals: Array, error: Any
    ) -> Callable[[Any, Array], Array]:
        """What a stepper integrates over that substep."""
        system, rate, smooth = self.system, self.drift(draw, start), self.stepper.smooth
        width = interval.step / interval.substeps

        def change(share: Any, state: Array) -> Array:
            fraction = (index + share) / interval.substeps
            time = interval.time + fraction * interval.step
            inputs = polynomial_at(interval.inputs, fraction) + error

            def loading_at(state: Array) -> Array:
                return system.loading(point_of(time, state, inputs, draw.unknowns), draw.diffusion)

            drift = width * rate(point_of(time, state, inputs, draw.unknowns))
            if not system.diffusion.present:
                return drift
            loading = loading_at(state)
            noise = normals[0] + (math.sqrt(3) * (2 * share - 1) * normals[1] if smooth else 0)
            if smooth and (system.diffusion.varies or system.mass is not None):
                # Smooth noise converges to Stratonovich's solution, and the model is Itô's.
                drift -= width * jnp.einsum("iej,je->i", jax.jacfwd(loading_at)(state), loading) / 2
            return drift + jnp.sqrt(width) * loading @ noise

        return change


@functools.partial(kernel, static_argnames=["paired", "pattern"])
@fused
def run_block(
    simulator: Simulator,
    draws: Draw,
    states: Float[Array, "state draw"],
    intervals: Interval,
    input_error: Float[Array, " input"] | None,
    seed: int,
    start: int,
    paired: bool,
    pattern: Pattern | None,
) -> tuple[Float[Array, "state draw"], Float[Array, "sample state draw"]]:
    """The states at the start of each interval. `paired` gives half the draws opposite noise."""
    count, equations = states.shape[1], len(simulator.system.orders)
    draws = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), draws)

    def normal(key: PRNGKeyArray, *shape: int) -> Array:
        if not paired:
            return jnp.moveaxis(jax.random.normal(key, (count, *shape)), 0, -1)
        # Single precision reaches five deviations, which serves a band, and is drawn sooner.
        own = jax.random.normal(key, (*shape, (count + 1) // 2), jnp.float32).astype(float)
        return jnp.concatenate([own, -own], axis=-1)[..., :count]

    def arguments(when: tuple[Any, ...], own: tuple[Any, ...]) -> tuple[Any, ...]:
        (interval, index), (draw, start, error, normals) = when, own
        return draw, start, interval, index, normals, error

    def change(simulator: Simulator, when: tuple[Any, ...], own: tuple[Any, ...]) -> Array:
        return simulator.change(*arguments(when[1:], own[1:]))(when[0], own[0])

    def stepped(when: tuple[Any, ...], own: tuple[Any, ...]) -> Array:
        if pattern is None:
            return jax.vmap(lambda own: simulator.substep(*arguments(when, own)), -1, -1)(own)
        return simulator.stepper.step(
            lambda share, at: unrolled(change, pattern, simulator, (share, *when), (at, *own)),
            own[1],
        )

    def across(states: Array, step: tuple[Interval, PRNGKeyArray]) -> tuple[Array, Array]:
        interval, key = step
        errors = jnp.zeros((interval.inputs.shape[1], count))
        if input_error is not None:
            errors = normal(key, len(input_error)) * input_error[:, None]

        def substep(index: Array, states: Array) -> Array:
            own = draws, states, errors, normal(jax.random.fold_in(key, index), 2, equations)
            return stepped((interval, index), own)

        moved = jax.lax.fori_loop(0, interval.substeps, substep, states)
        return jnp.where((jnp.abs(moved) < _HUGE).all(axis=0)[None], moved, jnp.nan), states

    key = jax.random.fold_in(jax.random.key(seed), start)
    return jax.lax.scan(across, states, (intervals, jax.random.split(key, len(intervals.time))))


def ensemble(
    simulator: Simulator,
    draws: Draw,
    initial: Float[np.ndarray, "draw state"],
    intervals: Interval,
    input_error: Float[np.ndarray, " input"],
    seed: int,
    paired: bool,
) -> Iterator[Float[np.ndarray, "sample draw state"]]:
    """The paths, block by block. A draw is NaN from the sample at which it diverges."""
    states, count = initial.T, len(intervals.time)
    long = simulator.stepper.entrywise and len(initial) * intervals.substeps.sum() >= _LONG
    run = functools.partial(
        run_block, paired=paired, pattern=Pattern.of(simulator) if long else None
    )
    with device_for(initial.size):
        placed = jax.device_put((simulator, draws))
    # Drawing errors takes a quarter of the time, which is worth a program of its own.
    error = None if long and not input_error.any() else input_error

    def started(start: int) -> Array:
        nonlocal states
        rows = np.arange(start, start + _BLOCK)
        block = Interval(*(part[np.minimum(rows, count - 1)] for part in intervals))
        with device_for(initial.size):
            states, paths = run(*placed, states, block, error, seed, start)
        return paths

    # The next block runs while the caller works on this one.
    following = started(0)
    for start in range(0, count, _BLOCK):
        paths = following
        if start + _BLOCK < count:
            following = started(start + _BLOCK)
        yield np.asarray(paths)[: count - start].transpose(0, 2, 1)
