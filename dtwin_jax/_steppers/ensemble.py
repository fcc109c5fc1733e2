"""Diffrax's explicit solvers, which step ensembles."""

from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp

from .stepper import Stepper, T

REACH = 2.5  # Tsit5 is as accurate as the filter's Runge-Kutta with steps this much longer


class Explicit(Stepper):
    solver: diffrax.AbstractSolver = eqx.field(static=True)
    reach: float = eqx.field(static=True)  # the length of its steps, in the filter's
    smooth: bool = eqx.field(static=True)  # it sees the noise vary within a step

    def step(self, change: Callable[[Any, T], T], start: T) -> T:
        term = diffrax.ODETerm(lambda share, state, _: change(share, state))
        ends = jnp.zeros(()), jnp.ones(())
        memory = self.solver.init(term, *ends, start, None)
        return self.solver.step(term, *ends, start, None, memory, made_jump=True)[0]


SOLVERS = {
    "runge-kutta": Explicit(diffrax.Tsit5(scan_kind="lax"), REACH, smooth=True),
    "euler-maruyama": Explicit(diffrax.Euler(), 0.02, smooth=False),
}
