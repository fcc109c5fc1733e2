"""The growth of damage with the motion averaged out, in a bounded number of adaptive steps."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._compute import fused, kernel
from .._forecast.solver import Draw, Simulator
from .._terms import Basis

# A step's error of second order is this share of all growth so far; that of fourth is far less.
_TOLERANCE = 1e-3
_OF_WAY = 0.02  # the most that one step may cover of the way to the limit
_HUGE = 1e100


class Averaged(eqx.Module):
    """`pool` holds typical values of time (as an offset), states and inputs to average over."""

    simulator: Simulator
    margin: Basis  # of the slow states
    pool: Float[Any, "sample variable"]
    way: Float[Any, ""]  # the margin's distance from 0 at the start
    slow: tuple[int, ...] = eqx.field(static=True)

    def points(self, draw: Draw, damage: Array, time: Array) -> Float[Array, "sample variable"]:
        place = np.eye(self.pool.shape[1])[1 + np.array(self.slow)]
        own = damage @ place + time * np.eye(self.pool.shape[1])[0]
        unknowns = jnp.tile(draw.unknowns, (len(self.pool), 1))
        return jnp.hstack([self.pool * (1 - place.sum(axis=0))[None] + own[None], unknowns])

    def rate(self, draw: Draw, damage: Array, time: Array) -> Float[Array, " slow"]:
        points = self.points(draw, damage, time)
        rates = jax.vmap(self.simulator.drift(draw, points[0, 1:]))(points)
        return jnp.stack([rates[:, state].mean() for state in self.slow])


class Jump(NamedTuple):
    """The true rate is `ratio` times the pool's, plus `offset`, with white noise of sd `luck`.

    Without `luck`, the noise is the twin's own diffusion.
    """

    damage: Float[Any, " slow"]
    start: Float[Any, ""]
    length: Float[Any, ""]
    ratio: Float[Any, " slow"]
    offset: Float[Any, " slow"]
    luck: Float[Any, " slow"] | None


class Landing(NamedTuple):
    """The last safe damage, and the time of failure or else that which was reached."""

    damage: Float[Any, " slow"]
    elapsed: Float[Any, ""]
    failed: Bool[Any, ""]
    diverged: Bool[Any, ""]


@kernel
def rates(model: Averaged, draws: Draw, damage: Array, time: Array) -> Float[Array, "draw slow"]:
    return fused(lambda: jax.lax.map(lambda each: model.rate(*each), (draws, damage, time)))()


@kernel
def landings(
    model: Averaged, draws: Draw, jumps: Jump, most_steps: int, key: PRNGKeyArray
) -> Landing:
    # One draw after another, so that a draw that stalls does not hold up the rest.
    each = draws, jumps, jax.random.split(key, len(jumps.damage))
    one = functools.partial(_landing, model, most=most_steps)
    return fused(lambda: jax.lax.map(lambda own: one(*own), each))()


def _landing(model: Averaged, draw: Draw, jump: Jump, key: PRNGKeyArray, most: int) -> Landing:
    def rate(damage: Array, elapsed: Array) -> Array:
        return jump.ratio * model.rate(draw, damage, jump.start + elapsed) + jump.offset

    def margin(damage: Array) -> Array:
        return model.margin(damage)[0]

    def loading(now: Landing) -> Array:
        if jump.luck is not None:
            return jnp.diag(jump.luck)
        point = model.points(draw, now.damage, jump.start + now.elapsed)[0]
        whole = model.simulator.system.loading(point, draw.diffusion)
        return jnp.stack([whole[state] for state in model.slow])

    def going(carry: tuple[Landing, Array, Array]) -> Array:
        now, _, count = carry
        return ~now.failed & (now.elapsed < jump.length) & (count < most)

    def advance(carry: tuple[Landing, Array, Array]) -> tuple[Landing, Array, Array]:
        now, wanted, count = carry
        noise = loading(now)
        normals = jax.random.normal(jax.random.fold_in(key, count), (1 + noise.shape[1],))
        # Steps of random length cannot fall into step with a law that is periodic in time.
        until = jnp.minimum(now.elapsed + wanted * jnp.exp(0.1 * normals[0]), jump.length)
        step = until - now.elapsed
        first = rate(now.damage, now.elapsed)
        second = rate(now.damage + step / 2 * first, now.elapsed + step / 2)
        third = rate(now.damage + step / 2 * second, now.elapsed + step / 2)
        gain = step * (first + 2 * second + 2 * third + rate(now.damage + step * third, until)) / 6

        before, shaken = margin(now.damage), jnp.sqrt(step * (noise**2).sum(axis=1))
        rounding = 1e-12 * jnp.abs(now.damage) + 1e-300
        grown = jnp.abs(now.damage - jump.damage) + jnp.abs(gain) + shaken + rounding
        error = (jnp.abs(gain - step * second) / grown).max() / _TOLERANCE
        if jump.luck is not None:  # a short jump does not resolve what is periodic in time
            error = jnp.minimum(error, (8 * step / jump.length) ** 2)
        # Steps shorten near the limit, so that the crossing can be read off a straight line.
        room = jnp.clip(-before / 2, model.way / 1000, _OF_WAY * jnp.maximum(model.way, -before))
        moves = jnp.stack([margin(now.damage + gain), margin(now.damage + shaken)]) - before
        strain = jnp.stack(
            [jnp.sqrt(error), jnp.abs(moves[0]) / room, (moves[1] / room) ** 2]
        ).max()
        taken, stuck = strain <= 1, step <= 1e-13 * now.elapsed

        damage = now.damage + gain + jnp.sqrt(step) * noise @ normals[1:]
        after = margin(damage)
        lost = (stuck & (until < jump.length)) | (taken & ~(jnp.abs(damage) < _HUGE).all())
        crossed = taken & ~(after <= 0)
        share = jnp.where(after > 0, before / (before - after), 1.0)
        later = Landing(
            jnp.where(taken & ~crossed & ~lost, damage, now.damage),
            jnp.where(crossed, now.elapsed + share * step, jnp.where(taken, until, now.elapsed)),
            crossed | lost,
            lost & ~crossed,
        )
        factor = jnp.where(jnp.isnan(strain), 0.1, jnp.clip(0.7 / strain, 0.1, 2.0))
        return later, step * factor, count + 1

    passed = ~(margin(jump.damage) <= 0)
    start = Landing(jump.damage, jnp.zeros(()), passed, jnp.zeros((), bool))
    # The first step is tiny, lest a law that dies away with time be stepped over.
    first_step = jump.length * (1e-15 if jump.luck is None else 0.5)
    return jax.lax.while_loop(going, advance, (start, first_step, jnp.zeros((), int)))[0]
