"""By what law, and at what pace, a damage goes on: rival accounts, weighed by its readings."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import sympy
from jaxtyping import Float
from scipy.special import softmax

from .._candidates import Term
from .._errors import Caveat
from .._findings import Findings
from .._pace.posterior import LOG_ODDS_OF_STRAY, Course, Fit, own_fit
from .damages import Damage

# So many terms follow any smooth wander, and often stall just beyond the readings. They then get
# a third of the draws at most, so that they cannot carry the median.
_PATCHWORK = 3


@dataclass(frozen=True)
class Account:
    """`law` takes the place of the twin's terms in the damage's equation; None keeps those."""

    name: str
    law: Mapping[Term, float] | None
    fit: Fit
    paces: Float[np.ndarray, "#draw stage"]
    log_prior: float
    fitted: int = 0  # terms that make a mere curve through the readings, however well it fits

    def story(self, name: str) -> str:
        source = {
            "twin": "the twin's law",
            "nominal": "the nominal law, which explains the readings as well as the twin's terms",
            "power law": "a power law, which explains the readings as well as the twin's terms",
            "fleet": "the course that it takes in the fleet",
        }[self.name]
        shown = "the fleet" if self.name == "fleet" else "the record"
        return f"{name} follows {source}, at a rate that may wander as far as {shown} allows."


def constant_law(damage: Damage) -> dict[Term, float]:
    """A steady rate. With a tilt in its pace, it is any power law."""
    term = Term(sympy.S.One, ((damage.state, 1.0),))
    added = damage.growth.shares @ damage.added(damage.load(term))
    return {term: float(damage.growth.gains.sum() / added.sum())}


def accounts_of(
    found: Findings, damage: Damage, rng: np.random.Generator
) -> tuple[list[Account], Float[np.ndarray, " account"]]:
    """With their probabilities. There are none where no law goes the way of the readings."""
    accounts = _own_accounts(found, damage, rng)
    logs = np.array([account.log_prior for account in accounts])
    logs -= np.logaddexp.reduce(logs)
    course = found.courses.get(damage.state)
    if course and (account := _fleet_account(course, damage, rng)):
        accounts, logs = [*accounts, account], np.append(logs + LOG_ODDS_OF_STRAY, 0.0)
    logs += [account.fit.evidence for account in accounts]
    if len(accounts) > 1 and accounts[0].fitted >= _PATCHWORK:
        logs[0] = min(logs[0], np.logaddexp.reduce(logs[1:]) - math.log(2))
    return accounts, softmax(logs) if accounts else logs


def stray_caveat(name: str, grown: bool) -> Caveat:
    cause = "grows otherwise than" if grown else "has not clearly grown, as it did"
    message = (
        f"{name} {cause} in the fleet, so its future rests on this machine's own data. Check that "
        "the machine is of the fleet's type, and runs under its load and in its units."
    )
    return Caveat("unlike_fleet", message)


def beyond_fleet_caveats(name: str, course: Course, reached: float) -> list[Caveat]:
    # A tenth further is the gap that the last inspection before a failure usually leaves.
    if course.sign * (reached - course.reached) <= 0.1 * abs(course.reached - course.began):
        return []
    message = (
        f"The fleet has shown {name} up to {course.reached:.3g}, and its course is used up to "
        f"{reached:.3g}. Add machines that ran further, and inspect again well before."
    )
    return [Caveat("far_extrapolation", message)]


def _fleet_account(course: Course, damage: Damage, rng: np.random.Generator) -> Account | None:
    pace = damage.pace(course.law)
    if course.sign != damage.growth.sign or not np.isfinite(pace).all():
        return None
    return Account("fleet", course.law, course.fit(damage.growth, pace, rng), pace[None], 0.0)


def _own_accounts(found: Findings, damage: Damage, rng: np.random.Generator) -> list[Account]:
    """The filter takes the errors to be white, so its terms may be a mere fit to the wander."""
    chosen = [t for t, on in zip(found.terms, found.selected, strict=True) if on]
    chosen = [term for term in chosen if damage.state in term.equations]
    # Stages are too coarse to judge a dependence on the load or the motion.
    felt = {v.name for each in (*map(damage.load, chosen), damage.force) for v in each.free_symbols}
    plain = felt <= {damage.state} and all(len(term.loads) == 1 for term in chosen)
    accounts, shifted = [], bool(damage.shift)
    if not (plain and shifted) and (account := _twin_account(found, damage, rng)):
        accounts.append(dataclasses.replace(account, fitted=plain * len(chosen)))
    if plain and (chosen or not accounts):
        name, law = "nominal", {}
        if not np.isfinite(damage.pace(law)).all() and damage.force.is_zero:
            name, law = "power law", constant_law(damage)
        if np.isfinite(pace := damage.pace(law)).all():
            fit = own_fit(damage.growth, pace, rng, trusted=False)
            accounts.append(Account(name, law, fit, pace[None], 0.0))
    return accounts


def _twin_account(found: Findings, damage: Damage, rng: np.random.Generator) -> Account | None:
    growth, names = damage.growth, [unknown.name for unknown in found.unknowns]
    unknowns = dict(zip(names, found.unknown_draws.T, strict=True))
    drawn = typical = damage.added(damage.force)
    parts, cost = [], 0.0
    for term, draws, size in zip(found.terms, found.draws.T, found.coefficients, strict=True):
        if damage.state in term.equations and draws.any():
            added = np.atleast_2d(damage.added(damage.load(term), unknowns))
            drawn = drawn + draws[:, None] * added
            if size:
                parts.append(size * added.mean(axis=0))
                typical, cost = typical + parts[-1], cost + term.cost
    pace, paces = growth.pace(typical), np.atleast_2d(growth.pace(drawn))
    if not np.isfinite(pace).all():
        return None
    fitted = np.reshape(parts, (-1, len(typical))) @ growth.shares.T / (growth.shares @ typical)
    fit = own_fit(growth, pace, rng, trusted=True, fitted=fitted)
    return Account("twin", None, fit, np.where(np.isfinite(paces), paces, pace), -cost)
