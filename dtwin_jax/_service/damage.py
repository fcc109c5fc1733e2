"""Remaining life from a damage state: which states are slow, how to simulate, and what to say."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import Caveat, InputError
from .._findings import Findings
from .._findings.elements import after_switches
from .._findings.meaning import number
from .._forecast.damages import relaxation
from .._forecast.doubt import Doubt
from .._forecast.forecast import drawn_states
from .._forecast.laws import beyond_fleet_caveats
from .._model import layout_of, physics_of
from .._reliability.limits import parse_limit
from .._reliability.loads import Loading, resolve_load
from .._terms import TIME, Basis, evaluate
from .averaged import Averaged
from .cycles import Lives, Run, steady_lives
from .life import RemainingLife

_HORIZON = 1e9  # as seconds, about 30 years
_LENGTHS = 1e4  # of the record: the horizon where that is longer, as when time counts cycles
_WINDOW = 2048  # samples of a random load
_DRAWS, _FEWEST_DRAWS = 256, 32  # under a load; with a long record or many substeps, the fewer
_STEPS_OF_WINDOW = 2**22  # times draws
_STEPS_OF_LIFE = 2**27  # likewise; what bounds the time that a life takes to compute
_MOST_WINDOWS = 300
# Relative errors of the simulation, step by step and with jumps, as the tests of exact laws bound
# them. They are added to the draws, so that no interval is narrower.
_ERRORS = 1e-4, 2e-3


def life_from_damage(
    found: Findings, limit: str, load: Any, horizon: float | None, risk: float, seed: int
) -> RemainingLife:
    model, rng = found.nominal, np.random.default_rng(seed)
    horizon = horizon or max(_HORIZON, _LENGTHS * float(np.ptp(found.ranges["t"])))
    expression, orders = parse_limit(model, limit), layout_of(model).orders
    named = sorted(variable.name for variable in expression.free_symbols)
    if swinging := [name for name in named if orders.get(name) != 1]:
        raise InputError(
            f"{swinging[0]} is not a damage state, which has a first-order equation, as q' = 0. "
            f"For a limit on the motion use failure_probability; for one on the coefficient of the "
            f"term {swinging[0]}, write [{swinging[0]}]."
        )
    # Only a law of motion fixes the unit of time; a law of damage may count hours or cycles.
    unit = "s of operation" if max(orders.values()) > 1 else "units of the record's time"
    none, doubt = (
        RemainingLife(limit, "", risk=risk, _unit=unit),
        Doubt.of(after_switches(found), rng, jumps=True),
    )
    final = dict(zip(doubt.found.nominal.states, doubt.final.mean, strict=True))
    now = ", ".join(f"{name} = {number(final[name])}" for name in named)
    start = float(evaluate(expression, final))
    if np.isnan(start):
        raise InputError(f"The limit {limit!r} is undefined at {now}. Rewrite it.")
    if start >= 0:
        return none._passed(f"The limit is passed already: the record ends with {now}.")
    if not _has_law(found, doubt, named):
        reason = f"No law of growth was found for {', '.join(named)}: the record shows no trend."
        return dataclasses.replace(none, reason=reason, warnings=doubt.caveats)

    recorded = load is not None and not isinstance(load, Mapping)
    loading = resolve_load(found, load, None if recorded else _WINDOW * found.sample_step)
    slow = _slow_states(found, named, float(np.ptp(loading.time)))
    lives = _simulated(doubt, loading, expression, slow, horizon, seed, rng)
    blur = rng.normal(0, _ERRORS[lives.jumped], len(lives.clock)) * lives.failed
    lives = lives._replace(clock=lives.clock * np.exp(blur))
    reach = min(horizon, float(lives.clock[~lives.failed].min(initial=horizon)))
    ended = lives.failed & (lives.clock <= reach)
    life = none._with_lives(np.where(ended, lives.clock, np.inf), reach)
    caveats = [*life.warnings, *loading.caveats, *doubt.caveats]
    cut = " The simulation stopped there, since its steps are limited." * (reach < horizon)
    if ended.mean() <= 0.5:
        rest = dict(zip(slow, lives.damage[~ended].T, strict=True))
        reason = f"Under this load, the limit is not reached within {number(reach)} {unit}.{cut}"
        reason += " The damage moves away from it." * bool(
            np.median(evaluate(expression, rest)) < start
        )
        return dataclasses.replace(life, reason=reason, draws=None, warnings=tuple(caveats))
    how = "with growth averaged over cycles" if lives.jumped else "step by step"
    reason = f"From {len(ended)} posterior draws, simulated {how} from {now}."
    reason += "".join(f" {doubt.accounts[n].story(n)}" for n in slow if n in doubt.accounts)
    if cut:
        reason += f" {np.sum(~ended)} draws outlast {number(reach)} {unit}.{cut}"
    reached = dict(zip(slow, np.median(lives.damage[ended], axis=0), strict=True))
    caveats += _caveats(found, doubt, lives, reached)
    return dataclasses.replace(life, reason=reason, warnings=tuple(caveats))


def _has_law(found: Findings, doubt: Doubt, named: list[str]) -> bool:
    forces = dict(zip(found.nominal.equations, physics_of(found.nominal).forces, strict=True))
    driven = {name for k in np.flatnonzero(found.selected) for name in found.terms[k].equations}
    return any(not forces[name].is_zero or name in {*driven, *doubt.accounts} for name in named)


def _slow_states(found: Findings, named: list[str], window: float) -> list[str]:
    """Those in the limit, and first-order states that do not forget their past within a window."""
    orders = layout_of(found.nominal).orders
    single = [name for name, order in orders.items() if order == 1]
    return [name for name in single if name in named or not relaxation(found, name) * window > 1]


def _simulated(
    doubt: Doubt,
    loading: Loading,
    expression: Any,
    slow: list[str],
    horizon: float,
    seed: int,
    rng: np.random.Generator,
) -> Lives:
    found, states = doubt.found, doubt.found.nominal.states
    constant = not loading.dimension and not np.ptp(loading.known[:, 0], axis=0).any()
    moving = len(doubt.loads.found.nominal.states) > len(slow) or any(doubt.loads.forces.values())
    steady = constant and not moving
    longest = doubt.stepper().reach * found.longest_step
    substeps = np.ceil(np.diff(loading.time) / longest).astype(int)
    count = int(np.clip(_STEPS_OF_WINDOW // substeps.sum(), _FEWEST_DRAWS, _DRAWS))
    rows = rng.permutation(len(found.draws))[: None if steady else count]
    simulator, draws = doubt.simulator(rows)
    initial = drawn_states(doubt.final, rng.normal(size=(len(rows), len(states))))
    pool = np.concatenate([[0.0], doubt.final.mean, loading.known[0, 0]])[None]
    way = -evaluate(expression, dict(zip(states, doubt.final.mean, strict=True)))
    columns, began = tuple(map(states.index, slow)), float(found.points["t"][-1])
    model = Averaged(simulator, Basis.of([expression], slow), pool, way, columns)
    if steady:
        return steady_lives(model, draws, initial[:, columns], began, horizon, seed)
    if not (windows := min(_STEPS_OF_LIFE // (count * int(substeps.sum())), _MOST_WINDOWS)):
        raise InputError(
            f"One pass of the load takes {substeps.sum():.2g} steps, too many to simulate. Give a "
            "shorter record, which is then repeated, or check its unit of time."
        )
    forces = zip(found.nominal.equations, physics_of(found.nominal).forces, strict=True)
    forced = any(force.has(TIME) for name, force in forces if name not in slow)
    return Run(model, draws, initial, loading, substeps, began, forced, seed).lives(
        horizon, windows
    )


def _caveats(
    found: Findings, doubt: Doubt, lives: Lives, reached: Mapping[str, float]
) -> list[Caveat]:
    on_fleet = {name for name, account in doubt.accounts.items() if account.name == "fleet"}
    codes = () if on_fleet >= set(found.nominal.states) else ("rival_terms", "no_convergence")
    caveats = [caveat for caveat in found.caveats if caveat.code in (*codes, "simplified")]
    if diverged := lives.diverged.sum():
        message = (
            f"{diverged} of {len(lives.clock)} draws diverged before the limit, and count as "
            "failing then. The twin is unstable there: update it from a later record."
        )
        caveats.append(Caveat("diverged", message))
    for name, value in reached.items():
        low, high = found.ranges[name]
        if name in on_fleet:
            caveats += beyond_fleet_caveats(name, found.courses[name], value)
        elif abs(value - (low + high) / 2) > 1.5 * (high - low):
            message = (
                f"The law of growth was found for {name} from {low:.3g} to {high:.3g}, and is used "
                f"up to {value:.3g}. Update the twin as the damage grows, or give it a fleet."
            )
            caveats.append(Caveat("far_extrapolation", message))
    return caveats
