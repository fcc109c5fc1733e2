"""All that a twin leaves open about the future, for forecasts, reliability and life alike."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from .._candidates import Term
from .._errors import Caveat
from .._findings import Findings
from .._kalman.arrays import Belief
from .._steppers import Stepper
from .._steppers.ensemble import SOLVERS
from .._system import System
from .._tempering import resampled
from .damages import damages_of, relaxation
from .extension import Extension
from .hidden import with_hidden_changes
from .laws import Account, accounts_of, stray_caveat
from .loads import with_loads
from .solver import Draw, Paced, Simulator


@dataclass(frozen=True)
class Doubt:
    """The draws of `found` hold the hidden changes and each damage's law.

    Its model has the hidden states of `loads` after its own.
    """

    found: Findings
    paces: Mapping[str, Float[np.ndarray, "2 draw node"]]  # the nodes, and the pace at them
    accounts: Mapping[str, Account]  # the likeliest of each damage
    shifts: Float[np.ndarray, " state"]  # from the twin's origins to those of the damages' sensors
    caveats: tuple[Caveat, ...]
    loads: Extension

    @classmethod
    def of(
        cls, found: Findings, rng: np.random.Generator, loaded: bool = True, jumps: bool = False
    ) -> "Doubt":
        """Without `loaded`, the coloured and periodic loads do not act. See `with_loads`."""
        found = with_hidden_changes(found, rng)
        drawn, paces, likeliest, caveats = found, {}, {}, []
        shifts, final = np.zeros(len(found.final_state)), found.final_state.copy()
        damages = damages_of(found, future=True)
        for state, damage in damages.items():
            accounts, chances = accounts_of(found, damage, rng)
            if not accounts:
                continue
            picks, pace = resampled(chances, len(found.draws), rng), None
            for index in np.unique(picks).tolist():
                account, rows = accounts[index], picks == index
                stages = np.broadcast_to(account.paces, (len(rows), account.paces.shape[1]))
                values = account.fit.draws(stages[rows], rng)
                if account.name != "fleet" and not relaxation(found, state) > 0:
                    knees = account.fit.grid.jumps(damage.growth.path[-1], len(values), rng)
                    values += knees * (bool(account.fitted) | values.any(axis=1, keepdims=True))
                if pace is None:
                    pace = np.zeros((2, len(rows), values.shape[1]))
                pace[0, rows], pace[1, rows] = account.fit.grid.nodes, values
                if account.law is not None:
                    drawn = _with_law(drawn, state, account.law, rows)
            if pace is not None and pace[1].any():
                paces[state] = pace
            likeliest[state] = accounts[int(np.argmax(chances))]
            index = found.nominal.states.index(state)
            shifts[index] = damage.shift
            final[index] += damage.growth.path[-1] - found.points[state][-1]
        for state in found.courses.keys() & set(found.nominal.states):
            if state not in likeliest or likeliest[state].name != "fleet":
                caveats.append(stray_caveat(state, state in damages))
        # The pace of a damage has the wander of its rate already.
        without = likeliest if loaded else found.nominal.equations
        loads = with_loads(found, without=without, jumps=jumps)
        drawn = loads.applied(dataclasses.replace(drawn, final_state=final))
        shifts = np.pad(shifts, (0, loads.size - len(shifts)))
        return cls(drawn, paces, likeliest, shifts, tuple(caveats), loads)

    @property
    def final(self) -> Belief:
        return Belief(self.found.final_state, self.found.final_covariance)

    def stepper(self, solver: str = "runge-kutta") -> Stepper:
        """A stiff twin takes an implicit Runge-Kutta method."""
        return SOLVERS["implicit" if solver == "runge-kutta" and self.loads.stiff else solver]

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
            hold=found.sticking * found.longest_step * self.stepper(solver).reach,
        )
        states = found.nominal.states
        return Simulator(system, self.stepper(solver)), Draw(
            found.draws[rows][:, terms],
            found.unknown_draws[rows],
            found.diffusion_draws[rows][:, noises],
            {states.index(state): Paced.of(*pace[:, rows]) for state, pace in self.paces.items()},
        )


def _with_law(found: Findings, state: str, law: Mapping[Term, float], rows: np.ndarray) -> Findings:
    """With this law in place of the terms of the state's own equation, in these draws."""
    columns = {term: column for column, term in enumerate(found.terms)}
    for term in law:
        columns.setdefault(term, len(columns))
    draws = np.pad(found.draws, ((0, 0), (0, len(columns) - len(found.terms))))
    for term, column in columns.items():
        if term.equations == (state,):
            draws[rows, column] = law.get(term, 0.0)
    return dataclasses.replace(found, terms=tuple(columns), draws=draws)
