"""The solvers that step ensembles: Diffrax's explicit ones, and the implicit one."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import jax.numpy as jnp

from .implicit import Implicit
from .stepper import Stepper, T


class _Explicit(Stepper):
    solver: ClassVar[diffrax.AbstractSolver]

    def step(self, change: Callable[[Any, T], T], start: T) -> T:
        term = diffrax.ODETerm(lambda share, state, _: change(share, state))
        ends = jnp.zeros(()), jnp.ones(())
        memory = self.solver.init(term, *ends, start, None)
        return self.solver.step(term, *ends, start, None, memory, made_jump=True)[0]


class _Tsit5(_Explicit):
    solver = diffrax.Tsit5(scan_kind="lax")
    reach = 2.5  # it is as accurate as the filter's Runge-Kutta with steps this much longer


class _Euler(_Explicit):
    solver = diffrax.Euler()
    reach, smooth = 0.02, False


SOLVERS = {"runge-kutta": _Tsit5(), "euler-maruyama": _Euler(), "implicit": Implicit()}
