"""The solvers that step ensembles: two explicit ones, and the implicit one."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from .implicit import Implicit
from .stepper import Stepper, T


class _Tsit5(Stepper):
    """Diffrax's tableau, without the last stage, which serves only to estimate the error."""

    reach = 2.5  # it is as accurate as the filter's Runge-Kutta with steps this much longer
    entrywise = True

    def step(self, change: Callable[[Any, T], T], start: T) -> T:
        tableau = diffrax.Tsit5.tableau
        count = len(tableau.a_lower)
        # Row k holds the weights of stage k in the probes that follow it. The last is the result.
        weights = np.zeros((count, count))
        for probe, row in enumerate(tableau.a_lower):
            weights[np.arange(probe + 1), probe - np.arange(probe + 1)] = row

        def stage(probes: list[T], row: tuple[Any, Any]) -> tuple[list[T], None]:
            slope = change(row[0], probes[0])
            return [
                jax.tree.map(lambda base, rise, k=k: base + row[1][k] * rise, later, slope)
                for k, later in enumerate([*probes[1:], start])
            ], None

        shares = np.append(0.0, tableau.c[:-1])
        return jax.lax.scan(stage, [start] * count, (shares, weights))[0][0]


class _Euler(Stepper):
    reach, smooth, entrywise = 0.02, False, True

    def step(self, change: Callable[[Any, T], T], start: T) -> T:
        return jax.tree.map(jnp.add, start, change(jnp.zeros(()), start))


SOLVERS = {"runge-kutta": _Tsit5(), "euler-maruyama": _Euler(), "implicit": Implicit()}
