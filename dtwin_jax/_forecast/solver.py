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

_BLOCK = 256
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
    ) -> Float[Array, " state"]:
        """Substep number `index` of an interval, driven by standard normal variates."""
        system, rate, smooth = self.system, self.drift(draw, state), self.stepper.smooth
        width = interval.step / interval.substeps

        def change(share: Any, state: Array) -> Array:
            fraction = (index + share) / interval.substeps
            time = interval.time + fraction * interval.step
            inputs = polynomial_at(interval.inputs, fraction)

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

        return self.stepper.step(change, state)


@functools.partial(kernel, static_argnames=["paired"])
@fused
def run_block(
    simulator: Simulator,
    draws: Draw,
    states: Float[Array, "draw state"],
    intervals: Interval,
    input_error: Float[Array, " input"],
    key: PRNGKeyArray,
    paired: bool,
) -> tuple[Float[Array, "draw state"], Float[Array, "sample draw state"]]:
    """The states at the start of each interval. `paired` gives half the draws opposite noise."""
    count, equations = len(states), len(simulator.system.orders)

    def normal(key: PRNGKeyArray, *shape: int) -> Array:
        if not paired:
            return jax.random.normal(key, (count, *shape))
        half = jax.random.normal(key, ((count + 1) // 2, *shape))
        return jnp.concatenate([half, -half])[:count]

    def across(states: Array, step: tuple[Interval, PRNGKeyArray]) -> tuple[Array, Array]:
        interval, key = step
        errors = normal(key, len(input_error)) * input_error[None]

        def one(draw: Draw, state: Array, error: Array, index: Array, normals: Array) -> Array:
            constant = np.eye(len(interval.inputs), 1)
            own = interval._replace(inputs=interval.inputs + constant * error[None])
            return simulator.substep(draw, state, own, index, normals)

        def substep(index: Array, states: Array) -> Array:
            normals = normal(jax.random.fold_in(key, index), 2, equations)
            return jax.vmap(one, (0, 0, 0, None, 0))(draws, states, errors, index, normals)

        moved = jax.lax.fori_loop(0, interval.substeps, substep, states)
        return jnp.where(
            (jnp.abs(moved) < _HUGE).all(axis=1, keepdims=True), moved, jnp.nan
        ), states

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
    states, count = initial, len(intervals.time)
    for start in range(0, count, _BLOCK):
        rows = np.arange(start, start + _BLOCK)
        block = Interval(*(part[np.minimum(rows, count - 1)] for part in intervals))
        key = jax.random.fold_in(jax.random.key(seed), start)
        with device_for(initial.size):
            states, paths = run_block(
                simulator, draws, states, block, input_error, key, paired=paired
            )
        yield np.asarray(paths)[: count - start]
