"""The classical explicit method of fourth order."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from .stepper import Stepper, T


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
