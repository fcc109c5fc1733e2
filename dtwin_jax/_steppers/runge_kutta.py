"""The classical explicit method of fourth order."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .stepper import Carried, Field, Stepper, T

_NODES, _WEIGHTS = (0.0, 0.5, 0.5, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6)


class RungeKutta(Stepper):
    def step(self, change: Callable[[Any, T], T], start: T) -> T:
        # A loop over the stages compiles `change` once instead of four times.
        def stage(index: jax.Array, carry: tuple[T, T]) -> tuple[T, T]:
            probe, total = carry
            slope = change((index + 1) // 2 / 2, probe)
            weight = jnp.where((index == 0) | (index == 3), 1 / 6, 1 / 3)
            reach = jnp.where(index == 2, 1.0, 0.5)
            return (
                jax.tree.map(lambda base, rise: base + reach * rise, start, slope),
                jax.tree.map(lambda base, rise: base + weight * rise, total, slope),
            )

        return jax.lax.fori_loop(0, 4, stage, (start, start))[1]

    def carried(self, field: Field, start: Carried, length: Float[Array, ""]) -> Carried:
        """The same step, differentiated backwards, so that no stage handles the many columns."""
        state, columns = start

        def stage(rate: Array, node: Array) -> tuple[Array, Any]:
            slopes = field(node, state + node * length * rate)
            return slopes[0], slopes

        first = jnp.zeros_like(state)
        rates, jacobians, (entries, sources) = jax.lax.scan(stage, first, jnp.array(_NODES))[1]
        identity = jnp.eye(len(state))
        transition, later, responses = identity, 0.0, []
        for k in reversed(range(4)):
            by_rate = length * (_WEIGHTS[k] * identity + later)
            by_state = by_rate @ jacobians[k]
            transition, later = transition + by_state, _NODES[k] * by_state
            responses.insert(0, by_rate @ entries[k])
        driven = jnp.hstack(responses) @ jnp.concatenate(sources)
        rise = sum(weight * rate for weight, rate in zip(_WEIGHTS, rates, strict=True))
        return state + length * rise, transition @ columns + driven
