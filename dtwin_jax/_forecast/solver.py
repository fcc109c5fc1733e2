"""Fixed-step ensembles on Diffrax's solvers. A step never adapts, so no draw can hang.

`runge-kutta` is Tsit5. Within a step, white noise is replaced by the slope of the parabola that
has the Brownian path's increment and area (Foster, Lyons and Oberhauser). That keeps the drift at
fifth order and gives strong order 2 where the drift is linear in the states that noise drives,
and order 1 otherwise. `euler-maruyama` is Euler's method with the increment alone.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._compute import fused, kernel
from .._inputs import polynomial_at
from .._model import Dynamics, Model, layout_of
from .._terms import Basis, DiffusionTerm, Term, Unknown

SOLVERS = {"runge-kutta": diffrax.Tsit5(scan_kind="lax"), "euler-maruyama": diffrax.Euler()}
_BLOCK = 256
_HUGE = 1e100


class Draw(NamedTuple):
    coefficients: Float[Any, " term"]
    unknowns: Float[Any, " unknown"]
    diffusion: Float[Any, " diffusion"]


class Interval(NamedTuple):
    """From one sample to the next."""

    time: Float[Any, ""]
    step: Float[Any, ""]
    substeps: Any
    inputs: Float[Any, "power input"]


class System(eqx.Module):
    dynamics: Dynamics
    diffusion: Basis
    entries: Float[np.ndarray, "diffusion equation equation"]
    solver: str = eqx.field(static=True)
    correlated: bool = eqx.field(static=True)
    multiplicative: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        model: Model,
        terms: Sequence[Term],
        unknowns: Sequence[Unknown],
        diffusion: Sequence[DiffusionTerm],
        solver: str,
    ) -> "System":
        names = list(model.equations)
        entries = np.zeros((len(diffusion), len(names), len(names)))
        for entry, term in zip(entries, diffusion, strict=True):
            first, second = names.index(term.first), names.index(term.second)
            entry[first, second] = entry[second, first] = 1.0
        variables = [*layout_of(model).variables, *(unknown.name for unknown in unknowns)]
        basis = Basis.of([term.expression for term in diffusion], variables)
        dynamics = Dynamics.of(model, terms, unknowns)
        varies = dynamics.mass is not None or any(t.expression.free_symbols for t in diffusion)
        correlated = any(term.first != term.second for term in diffusion)
        return cls(dynamics, basis, entries, solver, correlated, varies and bool(diffusion))

    def loading(self, draw: Draw, point: Array) -> Float[Array, "state equation"]:
        """How independent white noises enter the state."""
        weights = draw.diffusion * self.diffusion.in_order(point)
        covariance = (weights[:, None, None] * self.entries).sum(axis=0)
        root = _cholesky(covariance) if self.correlated else jnp.diag(_root(jnp.diag(covariance)))
        return jnp.matmul(self.dynamics.placement, self.dynamics.mobility(point) @ root)

    def substep(
        self,
        draw: Draw,
        state: Float[Array, " state"],
        interval: Interval,
        index: Any,
        normals: Float[Array, "2 equation"],
    ) -> Float[Array, " state"]:
        """Substep number `index` of an interval, driven by standard normal variates."""
        dynamics, width = (
            self.dynamics.weighted(draw.coefficients),
            interval.step / interval.substeps,
        )
        euler = self.solver == "euler-maruyama"

        def field(share: Any, state: Array, _: None) -> Array:
            fraction = (index + share) / interval.substeps
            time, inputs = (
                interval.time + fraction * interval.step,
                polynomial_at(interval.inputs, fraction),
            )

            def point(state: Array) -> Array:
                return jnp.concatenate([time[None], state, inputs, draw.unknowns])

            change = width * dynamics.rate(point(state), jnp.zeros(len(dynamics.orders)))
            if not len(self.entries):
                return change
            loading = self.loading(draw, point(state))
            noise = normals[0] + (0 if euler else math.sqrt(3) * (2 * share - 1) * normals[1])
            if self.multiplicative and not euler:
                # Smooth noise converges to Stratonovich's solution, and the model is Itô's.
                slopes = jax.jacfwd(lambda state: self.loading(draw, point(state)))(state)
                change -= width * jnp.einsum("iej,je->i", slopes, loading) / 2
            return change + jnp.sqrt(width) * loading @ noise

        solver, term = SOLVERS[self.solver], diffrax.ODETerm(field)
        start, end = jnp.zeros(()), jnp.ones(())
        memory = solver.init(term, start, end, state, None)
        return solver.step(term, start, end, state, None, memory, made_jump=True)[0]


def _root(variance: Array) -> Array:
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1.0)), 0.0)


def _cholesky(covariance: Array) -> Array:
    """Of a fitted matrix, which need not be positive definite: what is in excess is left out."""
    columns = []
    for index in range(len(covariance)):
        pivot, limit = _root(covariance[index, index]), _root(jnp.diag(covariance))
        column = jnp.where(pivot > 0, covariance[:, index] / jnp.where(pivot > 0, pivot, 1.0), 0.0)
        column = jnp.clip(column, -limit, limit) * (np.arange(len(covariance)) >= index)
        covariance = covariance - jnp.outer(column, column)
        columns.append(column)
    return jnp.stack(columns, axis=1)


@functools.partial(kernel, static_argnames="paired")
@fused
def run_block(
    system: System,
    draws: Draw,
    states: Float[Array, "draw state"],
    intervals: Interval,
    input_error: Float[Array, " input"],
    key: PRNGKeyArray,
    paired: bool,
) -> tuple[Float[Array, "draw state"], Float[Array, "sample draw state"]]:
    """The states at the start of each interval. `paired` gives half the draws opposite noise."""
    count, equations = len(states), len(system.dynamics.orders)

    def normal(key: PRNGKeyArray, *shape: int) -> Array:
        if not paired:
            return jax.random.normal(key, (count, *shape))
        half = jax.random.normal(key, ((count + 1) // 2, *shape))
        return jnp.concatenate([half, -half])[:count]

    def across(states: Array, step: tuple[Interval, PRNGKeyArray]) -> tuple[Array, Array]:
        interval, key = step
        errors = normal(key, len(input_error)) * input_error

        def one(draw: Draw, state: Array, error: Array, index: Array, normals: Array) -> Array:
            constant = np.eye(len(interval.inputs), 1)
            own = interval._replace(inputs=interval.inputs + constant * error)
            return system.substep(draw, state, own, index, normals)

        def substep(index: Array, states: Array) -> Array:
            normals = normal(jax.random.fold_in(key, index), 2, equations)
            return jax.vmap(one, (0, 0, 0, None, 0))(draws, states, errors, index, normals)

        moved = jax.lax.fori_loop(0, interval.substeps, substep, states)
        return jnp.where(
            (jnp.abs(moved) < _HUGE).all(axis=1, keepdims=True), moved, jnp.nan
        ), states

    return jax.lax.scan(across, states, (intervals, jax.random.split(key, len(intervals.time))))


def ensemble(
    system: System,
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
        states, paths = run_block(system, draws, states, block, input_error, key, paired)
        yield np.asarray(paths)[: count - start]
