"""Remaining life from a damage state, by simulation that jumps over cycles.

Windows of the load are simulated in full. Where damage grows slowly, the growth over many windows
is then added at once, from the average growth of one.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._compute import fused, kernel
from .._errors import Caveat, InputError
from .._findings import Findings
from .._findings.meaning import number
from .._forecast.doubt import Doubt
from .._forecast.forecast import drawn_states
from .._forecast.solver import Draw, Interval, Simulator
from .._kalman.arrays import Belief
from .._model import layout_of, physics_of
from .._reliability.limits import parse_limit
from .._reliability.loads import Loading, resolve_load
from .._steppers.ensemble import REACH
from .._terms import evaluate
from .life import RemainingLife

_HORIZON = 1e9  # seconds, about 30 years
_WINDOW = 2048  # samples of a random load
_DRAWS = 256
_KEPT_VALUES = 2**22  # samples times draws; a long record gets fewer draws
_SETTLING = 4  # windows before the first jump
_MOST_WINDOWS = 300
# A jump covers at most these shares of the way to the limit, and of the damage so far.
_OF_WAY, _OF_DAMAGE = 0.04, 0.15


def life_from_damage(
    found: Findings, limit: str, load: Any, horizon: float | None, seed: int
) -> RemainingLife:
    model, horizon = found.nominal, horizon or _HORIZON
    expression = parse_limit(model, limit)
    named = sorted(variable.name for variable in expression.free_symbols)
    if swinging := [name for name in named if layout_of(model).orders.get(name) != 1]:
        raise InputError(
            f"{swinging[0]} is not a damage state, which has a first-order equation, as q' = 0. "
            f"For a limit on the motion use failure_probability; for one on the coefficient of the "
            f"term {swinging[0]}, write [{swinging[0]}]."
        )
    static = [
        n
        for n, force in zip(model.equations, physics_of(model).forces, strict=True)
        if force.is_zero
    ]
    slow = [
        n for n in model.states if n in named or (n in static and layout_of(model).orders[n] == 1)
    ]
    columns = [model.states.index(name) for name in slow]

    def margin(damage: np.ndarray) -> np.ndarray:
        return evaluate(expression, dict(zip(slow, np.moveaxis(damage, -1, 0), strict=True)))

    none = RemainingLife(limit, "", _unit="s of operation")
    now = ", ".join(f"{n} = {number(found.final_state[model.states.index(n)])}" for n in named)
    start = margin(found.final_state[columns])
    if np.isnan(start):
        raise InputError(f"The limit {limit!r} is undefined at {now}. Rewrite it.")
    if start > 0:
        reason = f"The limit is passed already: the record ends with {now}."
        return dataclasses.replace(none, reason=reason, draws=np.zeros(_DRAWS), survival=0.0)
    driven = {name for k in np.flatnonzero(found.selected) for name in found.terms[k].equations}
    if all(name in static and name not in driven for name in named):
        reason = f"No law of growth was found for {', '.join(named)}: the record shows no trend."
        return dataclasses.replace(none, reason=reason)

    recorded = load is not None and not isinstance(load, Mapping)
    loading = resolve_load(found, load, None if recorded else _WINDOW * found.sample_step)
    run = _Run(found, loading, columns, margin, seed)
    while run.alive.any() and run.clock < horizon and run.windows < _MOST_WINDOWS:
        run.advance(horizon)
    horizon = min(horizon, run.clock) if run.alive.any() else horizon
    draws = np.where(run.lives <= horizon, run.lives, np.inf)
    survival = float(np.isinf(draws).mean())
    result = dataclasses.replace(none, horizon=horizon, survival=survival)
    if survival >= 0.5:
        away = np.median(margin(run.states[np.isinf(draws)][:, columns])) < start
        reason = f"Under this load, the limit is not reached within {number(horizon)} s."
        reason += " The damage moves away from it." * bool(away)
        return dataclasses.replace(result, reason=reason, warnings=loading.caveats)
    how = "with growth averaged over cycles" if run.jumped else "step by step"
    reason = f"From {len(draws)} posterior draws, simulated {how} from {now}."
    caveats = (*loading.caveats, *_caveats(found, run, slow))
    return dataclasses.replace(result, reason=reason, draws=draws, warnings=caveats)


def _caveats(found: Findings, run: "_Run", slow: list[str]) -> list[Caveat]:
    caveats = [
        c for c in found.caveats if c.code in ("rival_terms", "no_convergence", "simplified")
    ]
    if run.diverged:
        message = (
            f"{run.diverged} of {len(run.lives)} draws diverged before the limit, and count as "
            "failing then. The twin is unstable there: update it from a later record."
        )
        caveats.append(Caveat("diverged", message))
    reached = np.median(run.at_failure[np.isfinite(run.lives)], axis=0)
    for name, value in zip(slow, reached, strict=True):
        low, high = found.ranges[name]
        if abs(value - (low + high) / 2) > 1.5 * (high - low):
            message = (
                f"The law of growth was found for {name} from {low:.3g} to {high:.3g}, and is used "
                f"up to {value:.3g}. Update the twin as the damage grows."
            )
            caveats.append(Caveat("far_extrapolation", message))
    return caveats


class _Run:
    """Posterior draws on one clock, each under its own realisation of the load."""

    def __init__(
        self,
        found: Findings,
        loading: Loading,
        columns: list[int],
        margin: Callable[[np.ndarray], np.ndarray],
        seed: int,
    ) -> None:
        self.loading, self.columns, self.margin = loading, columns, margin
        self.key, rng = jax.random.key(seed), np.random.default_rng(seed)
        count = int(np.clip(_KEPT_VALUES // len(loading.time), 32, _DRAWS))
        doubt = Doubt.of(found, rng)
        self.simulator, self.draws = doubt.simulator(rng.choice(len(found.draws), count))
        end = Belief(found.final_state, found.final_covariance)
        self.states = drawn_states(end, rng.normal(size=(count, len(end.mean))))
        self.offsets = loading.time - loading.time[0]
        self.substeps = np.ceil(np.diff(self.offsets) / (REACH * found.longest_step)).astype(int)
        self.began = found.ranges["t"][1]
        self.way = -float(margin(found.final_state[columns]))
        self.lives, self.at_failure = np.full(count, np.inf), self.states[:, columns]
        self.clock, self.windows, self.diverged, self.jumped = 0.0, 0, 0, False
        self.skipped, self.growth = 0.0, np.zeros_like(self.at_failure)

    @property
    def alive(self) -> np.ndarray:
        return np.isinf(self.lives)

    def advance(self, horizon: float) -> None:
        """Simulate one window, and then jump over as many as is safe."""
        time = self.began + self.windows * self.offsets[-1] + self.offsets
        steps = Interval(time[:-1], np.diff(self.offsets), self.substeps, None)
        key = jax.random.fold_in(self.key, self.windows)
        path = np.asarray(
            _window(self.simulator, self.draws, self.states, self.loading, steps, key)
        )
        damage = np.concatenate([self.states[None, :, self.columns], path[:, :, self.columns]])
        self.states, self.windows = path[-1].copy(), self.windows + 1
        self._pass(damage, self.offsets)
        if self.windows < _SETTLING or not self.alive.any():
            return
        growth, noise = self._averaged(damage[-1] - damage[0])
        # The last jump used the growth at its start; with that at its end it is of second order.
        now = damage[-1] + self.skipped * (growth - self.growth) / 2
        most = min(2 * self.skipped + 1, (horizon - self.clock) / self.offsets[-1])
        self.skipped, self.growth = self._safe_jump(now, growth, most), growth
        later = now + self.skipped * growth + np.sqrt(self.skipped) * noise
        self.states[:, self.columns] = later
        shares = np.linspace(0.0, 1.0, 65)
        line = now + shares[:, None, None] * (later - now)
        self._pass(line, shares * self.skipped * self.offsets[-1])
        self.jumped |= self.skipped > 0

    def _pass(self, damage: Float[np.ndarray, "sample draw slow"], offsets: np.ndarray) -> None:
        """Move the clock along these paths, and note who fails."""
        margins = self.margin(damage)
        safe = (margins <= 0) & np.isfinite(damage).all(axis=2)
        failed = np.flatnonzero(self.alive & ~safe.all(axis=0))
        first = np.argmin(safe[:, failed], axis=0)
        self.lives[failed] = self.clock + offsets[first]
        self.at_failure[failed] = damage[np.maximum(first - 1, 0), failed]
        self.diverged += int((~np.isfinite(margins[first, failed])).sum())
        self.clock += offsets[-1]

    def _averaged(self, gained: Float[np.ndarray, "draw slow"]) -> tuple[np.ndarray, np.ndarray]:
        """Split a window's growth into what the draw's parameters and damage explain, and luck.

        Over n windows the first adds up n times, and the second only √n times.
        """
        alive = self.alive
        causes = np.hstack([*self.draws, self.states[:, self.columns] - gained])[alive]
        spread = causes.std(axis=0)
        varied = spread > 1e-12 * np.abs(causes).max(axis=0)
        scaled = (causes - causes.mean(axis=0))[:, varied] / spread[varied]
        design = np.column_stack([np.ones(len(scaled)), scaled])
        growth, noise = np.zeros_like(gained), np.zeros_like(gained)
        growth[alive] = design @ np.linalg.lstsq(design, gained[alive], rcond=1e-8)[0]
        noise[alive] = gained[alive] - growth[alive]
        return growth, noise

    def _safe_jump(self, damage: np.ndarray, growth: np.ndarray, most: float) -> float:
        """In windows; 0 where a jump would save less than one."""
        damage, growth = damage[self.alive], growth[self.alive]
        margin = self.margin(damage)
        with np.errstate(all="ignore"):
            pace = np.abs(self.margin(damage + growth) - margin)
            by_way = _OF_WAY * np.maximum(self.way, -margin) / pace
            by_damage = _OF_DAMAGE * np.abs(damage / growth).min(axis=1)
        # Damage that starts from zero must still get going.
        allowed = np.nan_to_num(np.clip(by_damage, by_way / 50, by_way), nan=most, posinf=most)
        jump = min(float(np.quantile(allowed, 0.25)) - 1, most)
        return jump if jump >= min(1.0, most) > 0 else 0.0


@kernel
def _window(
    simulator: Simulator,
    draws: Draw,
    states: Float[Array, "draw state"],
    loading: Loading,
    steps: Interval,
    key: PRNGKeyArray,
) -> Float[Array, "sample draw state"]:
    """The states at the end of each step."""
    count, (load_key, key) = len(states), jax.random.split(key)
    normals = jax.random.normal(load_key, (count, loading.dimension))
    inputs = jax.vmap(loading.polynomials, out_axes=1)(normals)[:-1]
    each = jax.vmap(simulator.substep, (0, 0, Interval(None, None, None, 0), None, 0))

    def across(states: Array, step: tuple[Interval, PRNGKeyArray]) -> tuple[Array, Array]:
        interval, key = step

        def substep(index: Array, states: Array) -> Array:
            shape = (count, 2, len(simulator.system.orders))
            normals = jax.random.normal(jax.random.fold_in(key, index), shape)
            return each(draws, states, interval, index, normals)

        moved = jax.lax.fori_loop(0, interval.substeps, substep, states)
        return moved, moved

    sequence = steps._replace(inputs=inputs), jax.random.split(key, len(inputs))
    return fused(lambda: jax.lax.scan(across, states, sequence)[1])()
