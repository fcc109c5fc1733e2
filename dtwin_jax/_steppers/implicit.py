"""An implicit method for stiff systems: Hairer and Wanner's L-stable SDIRK of fourth order.

Diffrax's implicit solvers call LAPACK and the host, which a fused loop cannot.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from .._compute import inverse
from .._loops import namespace
from .stepper import Carried, Drive, Field, Stepper, T, substeps_for

_DIAGONAL = 1 / 4
_BELOW = np.array(
    [
        [0, 0, 0, 0, 0],
        [1 / 2, 0, 0, 0, 0],
        [17 / 50, -1 / 25, 0, 0, 0],
        [371 / 1360, -137 / 2720, 15 / 544, 0, 0],
        [25 / 24, -49 / 48, 125 / 16, -85 / 12, 0],
    ]
)
_NODES = _BELOW.sum(axis=1) + _DIAGONAL
# Newton's method squares the error, so after a correction this small none is left.
_SETTLED, _MOST_ITERATIONS = 1e-7, 25
_MOST_RETRIES = 200  # in one span, after which the state is NaN: no draw can hang
_FORGOTTEN = 3.0  # e-foldings within a sample, after which a mode has left no trace to get right


class Implicit(Stepper):
    """A step in which Newton's method fails, or a mode grows too fast, is taken in parts."""

    # One step leaves up to 13% of a mode that should be gone, and four leave 0.03%.
    fewest: ClassVar[int] = 4

    def followed(self, rates: Any, span: Any) -> Any:
        return namespace(rates).where(rates.real * span < -_FORGOTTEN, 0.0, rates)

    def step(self, change: Callable[[Any, T], T], start: T) -> T:
        flat, tree_of = ravel_pytree(start)
        none = jnp.zeros((len(flat), 0))

        def field(share: Array, state: Array) -> tuple[Array, Array, Drive]:
            def twice(state: Array) -> tuple[Array, Array]:
                rate = ravel_pytree(change(share, tree_of(state)))[0]
                return rate, rate

            jacobian, rate = jax.jacfwd(twice, has_aux=True)(state)
            return rate, jacobian, (none, jnp.zeros((0, 0)))

        return tree_of(self.linearised(field, (flat, none), jnp.ones(()), jnp.ones(()))[0])

    def linearised(
        self, field: Field, start: Carried, span: Float[Array, ""], longest_step: Float[Array, ""]
    ) -> Carried:
        count = substeps_for(span, longest_step)
        widest = 1 / jnp.maximum(count, 1)

        def going(carry: tuple[Any, ...]) -> Array:
            (state, _), done, _, tries = carry
            return (done < 1 - 1e-12) & (tries < count + _MOST_RETRIES) & jnp.isfinite(state).all()

        def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            carried, done, width, tries = carry
            width = jnp.minimum(width, 1 - done)
            moved, good = _step(field, carried, done, width, span)
            carried = jax.tree.map(lambda new, old: jnp.where(good, new, old), moved, carried)
            following = jnp.where(good, jnp.minimum(4 * width, widest), width / 8)
            return carried, done + good * width, following, tries + 1

        first = start, jnp.where(count > 0, 0.0, 1.0), widest, jnp.zeros((), int)
        (state, columns), done, *_ = jax.lax.while_loop(going, attempt, first)
        return jnp.where(done < 1 - 1e-12, jnp.nan, state), columns


def _step(
    field: Field, start: Carried, done: Array, width: Array, span: Array
) -> tuple[Carried, Bool[Array, ""]]:
    """The last stage is the result. The sensitivities obey the same equations, which are linear."""
    length = _DIAGONAL * width * span

    def stage(index: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        (guess, _), rises, good = carry
        here = (jnp.arange(len(_NODES)) == index).astype(float)
        weights, fraction = here @ _BELOW / _DIAGONAL, done + width * (here @ _NODES)
        known = [
            base + jnp.tensordot(weights, rise, 1) for base, rise in zip(start, rises, strict=True)
        ]
        state, solver, solved = _solved(lambda z: field(fraction, z)[:2], known[0], guess, length)
        columns = solver @ (known[1] + length * jnp.matmul(*field(fraction, state)[2]))
        rises = tuple(
            rise + jnp.tensordot(here, new - old, 0)
            for rise, new, old in zip(rises, (state, columns), known, strict=True)
        )
        return (state, columns), rises, good & solved

    rises = tuple(jnp.zeros((len(_NODES), *part.shape)) for part in start)
    end, _, good = jax.lax.fori_loop(0, len(_NODES), stage, (start, rises, jnp.ones((), bool)))
    return end, good


def _solved(
    slope: Callable[[Array], tuple[Array, Array]], known: Array, guess: Array, length: Array
) -> tuple[Float[Array, " state"], Float[Array, "state state"], Bool[Array, ""]]:
    """z = known + length × rate(z), the inverse of that equation's slope, and whether it holds.

    Where the slope's determinant is negative, the root is not the one that a short step leads to.
    """

    def going(carry: tuple[Any, ...]) -> Array:
        _, _, sound, settled, count = carry
        return sound & ~settled & (count < _MOST_ITERATIONS)

    def iteration(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, *_, count = carry
        rate, jacobian = slope(state)
        solver, sign = inverse(jnp.eye(len(state)) - length * jacobian)
        correction = solver @ (known + length * rate - state)
        # A state near 0 is judged by the sizes that it is a difference of.
        parts = jnp.abs(known) + length * jnp.abs(jacobian) @ jnp.abs(state)
        settled = (jnp.abs(correction) <= _SETTLED * jnp.abs(solver) @ parts).all()
        return state + correction, solver, sign > 0, settled, count + 1

    first = guess, jnp.eye(len(guess)), jnp.ones((), bool), jnp.zeros((), bool), jnp.zeros((), int)
    state, solver, sound, settled, _ = jax.lax.while_loop(going, iteration, first)
    return state, solver, sound & settled
