"""All that a twin leaves open about the future, for forecasts, reliability and life alike."""

from dataclasses import dataclass

import numpy as np

from .._findings import Findings
from .._steppers.ensemble import SOLVERS
from .._system import System
from .hidden import with_hidden_changes
from .solver import Draw, Simulator


@dataclass(frozen=True)
class Doubt:
    """The draws of `found` hold the hidden changes."""

    found: Findings

    @classmethod
    def of(cls, found: Findings, rng: np.random.Generator) -> "Doubt":
        return cls(with_hidden_changes(found, rng))

    def simulator(
        self, rows: np.ndarray, solver: str = "runge-kutta", diffusion: bool = True
    ) -> tuple[Simulator, Draw]:
        """The system with the terms that these posterior draws hold, and those draws."""
        found = self.found
        terms = np.flatnonzero(found.draws[rows].any(axis=0))
        noises = np.flatnonzero(found.diffusion_draws[rows].any(axis=0) & diffusion)
        system = System.of(
            found.nominal,
            [found.terms[k] for k in terms],
            found.unknowns,
            diffusion=[found.diffusion_terms[k] for k in noises],
        )
        return Simulator(system, SOLVERS[solver]), Draw(
            found.draws[rows][:, terms],
            found.unknown_draws[rows],
            found.diffusion_draws[rows][:, noises],
        )
