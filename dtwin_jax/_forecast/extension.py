"""A twin whose model has further, hidden states, which stand after its own."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy
from jaxtyping import Float
from scipy.linalg import block_diag

from .._findings import Findings
from .._kalman.arrays import Belief
from .._kalman.stiffness import too_stiff
from .._model import Model, layout_of, physics_of
from .._system import DiffusionTerm
from .._system.linear import Linear
from .._terms import TIME, show, symbol

_TURN = 0.5  # radians of a hidden motion in one step, which Runge-Kutta follows to 0.5⁴/120 = 0.05%


def combined(weights: Any, expressions: Sequence[Any]) -> Any:
    pairs = zip(weights, expressions, strict=True)
    return sympy.Add(*(float(weight) * each for weight, each in pairs if weight))


class Extension:
    """Gathers hidden states, and what they add to the equations and the inputs."""

    def __init__(self, found: Findings) -> None:
        self.found, self.stem = found, "hidden"
        taken = [*layout_of(found.nominal).variables, *found.nominal.parameters, *found.inner]
        while any(name.startswith(self.stem) for name in taken):
            self.stem += "_"
        self.forces = dict.fromkeys(found.nominal.equations, sympy.S.Zero)
        self.inputs = {name: symbol(name) for name in found.nominal.inputs}  # the true ones
        self.clock = TIME  # of the tones
        self.fastest = 0.0  # in radians per unit time
        self._rates: dict[str, Any] = {}
        self._noise: list[float] = []
        self._usual: list[Belief] = []
        self._final: list[Belief] = []

    def add(
        self,
        drift: Float[np.ndarray, "hidden hidden"],
        covariance: Float[np.ndarray, "hidden hidden"],
        noise: Any = 0.0,
        drive: Any = sympy.S.Zero,
        final: Belief | None = None,
    ) -> list[Any]:
        """New states with dh = drift h dt + noise dW, and `drive` in the rate of the first.

        They scatter about 0 by `covariance`, but are `final` at the end of the twin's record.
        """
        states = [symbol(f"{self.stem}{len(self._rates) + k}") for k in range(len(drift))]
        for row, state in enumerate(states):
            self._rates[state.name] = combined(drift[row], states) + (0 if row else drive)
        self._noise += np.broadcast_to(noise, len(states)).tolist()
        self._usual.append(Belief(np.zeros(len(states)), covariance))
        self._final.append(final or self._usual[-1])
        self.fastest = max(self.fastest, np.abs(np.linalg.eigvals(drift)).max())
        return states

    def tone(self, frequency: float, wander: float, final: Belief | None = None) -> tuple[Any, Any]:
        """A tone of about unit amplitude, and the square of that amplitude.

        Its two states are the weights of cosine and sine. Over the length of the twin's record,
        each strays by `wander`.
        """
        noise, angle = wander / np.sqrt(self.found.duration), 2 * np.pi * frequency * self.clock
        first, second = self.add(np.zeros((2, 2)), np.eye(2) / 2, noise, final=final)
        return first * sympy.cos(angle) + second * sympy.sin(angle), first**2 + second**2

    @property
    def size(self) -> int:
        """The number of all states."""
        return len(self.found.nominal.states) + len(self._rates)

    @functools.cached_property
    def linear(self) -> Linear:
        """The twin without the hidden states."""
        found = self.found
        terms = zip(found.terms, found.coefficients, strict=True)
        return Linear.of(found.nominal, found.points | found.inner, terms)

    @property
    def stiff(self) -> bool:
        """Whether it needs an implicit stepper. The hidden states never do."""
        return too_stiff(self.linear, self.found.longest_step)

    def start(self, own: Belief, continued: bool) -> Belief:
        """With the hidden states: as the twin's record left them if that is `continued`."""
        parts = [own, *(self._final if continued else self._usual)]
        covariance = np.asarray(block_diag(*(part.covariance for part in parts)))
        return Belief(np.concatenate([part.mean for part in parts]), covariance)

    def restarted(self, start: Belief) -> Belief:
        """With the hidden states as they are at any time."""
        count = len(self.found.nominal.states)
        own = Belief(start.mean[:count], start.covariance[:count, :count])
        return self.start(own, continued=False)

    def applied(self, found: Findings) -> Findings:
        """For simulating and filtering only: the model has lost its units and columns."""
        model = found.nominal
        if not self._rates:
            return found
        true = {symbol(name): expression for name, expression in self.inputs.items()}
        equations = {
            name: f"{show(residual.xreplace(true))} = {show(self.forces[name])}"
            for name, residual in physics_of(model).residuals.items()
        }
        equations |= {name: f"{name}' = {show(rate)}" for name, rate in self._rates.items()}
        noise = dict(zip(self._rates, self._noise, strict=True))
        shaken = [name for name, size in noise.items() if size]
        rates = np.array([noise[name] ** 2 for name in shaken])
        final = self.start(Belief(found.final_state, found.final_covariance), continued=True)
        return dataclasses.replace(
            found,
            nominal=Model.from_equations(equations, model.parameters, model.inputs),
            diffusion=found.diffusion | noise,
            diffusion_terms=(
                *found.diffusion_terms,
                *(DiffusionTerm(name, name, sympy.S.One) for name in shaken),
            ),
            diffusion_values=np.append(found.diffusion_values, rates),
            diffusion_draws=np.hstack(
                [found.diffusion_draws, np.tile(rates, (len(found.diffusion_draws), 1))]
            ),
            longest_step=min(found.longest_step, _TURN / max(self.fastest, 1e-300)),
            final_state=final.mean,
            final_covariance=final.covariance,
        )
