"""Lives of posterior draws, by simulation that jumps over cycles.

Windows of the load are simulated in full, and show how fast the damage grows on average. Each draw
then jumps ahead on its own clock, until the motion must be simulated again at the new damage.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._compute import fused, kernel
from .._forecast.solver import Draw, Interval, Simulator
from .._reliability.loads import Loading
from .averaged import Averaged, Jump, landings, rates

_SETTLING = 4  # windows before the first jump
_POOL = 64  # samples of the motion
# A jump covers at most these shares of the way to the limit, and of the damage so far.
_OF_WAY, _OF_DAMAGE = 0.04, 0.15
_STEPS_OF_JUMP, _STEPS_OF_LIFE = 40, 5000


class Lives(NamedTuple):
    """`clock` is the time of failure, or else that up to which the draw was followed."""

    clock: Float[np.ndarray, " draw"]
    failed: Bool[np.ndarray, " draw"]
    diverged: Bool[np.ndarray, " draw"]
    damage: Float[np.ndarray, "draw slow"]
    jumped: bool


def steady_lives(
    model: Averaged, draws: Draw, damage: np.ndarray, began: float, horizon: float, seed: int
) -> Lives:
    """Where there is no motion to average over, one jump covers the whole life."""
    start, length = (np.full(len(damage), value, float) for value in (began, horizon))
    jump = Jump(damage, start, length, np.ones_like(damage), np.zeros_like(damage), None)
    end = jax.device_get(landings(model, draws, jump, _STEPS_OF_LIFE, jax.random.key(seed)))
    return Lives(end.elapsed, end.failed, end.diverged, end.damage, False)


@dataclasses.dataclass
class Run:
    """Posterior draws, each under its own realisation of the load."""

    model: Averaged
    draws: Draw
    states: Float[np.ndarray, "draw state"]
    loading: Loading
    substeps: np.ndarray
    began: float
    forced: bool  # time drives the motion, which a jump then puts out of phase
    seed: int

    def __post_init__(self) -> None:
        count, self.slow = len(self.states), list(self.model.slow)
        self.rng, self.key = np.random.default_rng([self.seed, 1]), jax.random.key(self.seed)
        self.offsets = self.loading.time - self.loading.time[0]
        self.clock, self.skipped = np.zeros((2, count))
        self.failed, self.diverged = np.zeros((2, count), bool)
        self.arrival, self.jumped = np.zeros((count, len(self.slow))), False

    def lives(self, horizon: float, most_windows: int) -> Lives:
        for window in range(1, most_windows + 1):
            if (self.failed | (self.clock >= horizon) | self._escaped()).all():
                break
            before = self.states[:, self.slow]
            sound = self._window()
            if window >= _SETTLING and not (self.forced and window % 2) and sound.any():
                self._jump(before, sound, horizon)
        return Lives(self.clock, self.failed, self.diverged, self.states[:, self.slow], self.jumped)

    def _escaped(self) -> Bool[np.ndarray, " draw"]:
        """Once most have failed, those that outlast them all and move away need not be followed."""
        if self.failed.mean() <= 0.5:
            return self.failed
        away = self._margin(self.states[:, self.slow]) < -self.model.way
        return away & (self.clock > self.clock[self.failed].max())

    def _next_key(self) -> PRNGKeyArray:
        self.key, key = jax.random.split(self.key)
        return key

    def _margin(self, damage: np.ndarray) -> np.ndarray:
        return np.asarray(_margins(self.model, damage))

    def _window(self) -> Bool[np.ndarray, " draw"]:
        """Simulate one window, and note who fails. Tells which draws stayed safe throughout."""
        time = self.began + self.clock + self.offsets[:-1, None]
        steps = Interval(time, np.diff(self.offsets), self.substeps, None)
        path, inputs = jax.device_get(
            _window(
                self.model.simulator, self.draws, self.states, self.loading, steps, self._next_key()
            )
        )
        path = np.concatenate([self.states[None], path])
        margins = self._margin(path[:, :, self.slow])
        safe = (margins <= 0) & np.isfinite(path).all(axis=2)
        sound, first = safe.all(axis=0), np.argmin(safe, axis=0)
        ending = np.flatnonzero(~sound & ~self.failed)
        last = np.maximum(first[ending] - 1, 0)
        before, after = margins[last, ending], margins[first[ending], ending]
        with np.errstate(all="ignore"):
            share = np.nan_to_num(np.clip(before / (before - after), 0, 1))
        self.clock[ending] += np.interp(last + share, np.arange(len(path)), self.offsets)
        self.diverged[ending], self.states[ending] = ~(after > 0), path[last, ending]
        self.failed[ending] = True
        alive = ~self.failed
        self.clock[alive] += self.offsets[-1]
        self.states[alive] = path[-1, alive]
        if alive.any():
            rows = ((self.rng.random(_POOL) + np.arange(_POOL)) / _POOL * len(inputs)).astype(int)
            owners = self.rng.choice(np.flatnonzero(alive), _POOL)
            offsets = self.offsets[rows] - self.offsets[-1] / 2
            pool = np.column_stack([offsets, path[rows, owners], inputs[rows, owners]])
            self.model = dataclasses.replace(self.model, pool=pool)
        return alive

    def _jump(self, before: np.ndarray, alive: np.ndarray, horizon: float) -> None:
        window, damage = self.offsets[-1], self.states[:, self.slow]
        middle, time = (before + damage) / 2, self.began + self.clock
        expected = np.asarray(rates(self.model, self.draws, middle, time - window / 2))
        causes = np.column_stack([*self.draws[:3], middle, self.clock])
        ratio, offset, luck = (np.zeros_like(damage) for _ in range(3))
        for k in range(len(self.slow)):
            seen = (damage - before)[alive, k] / window
            parts = _averaged(seen, expected[alive, k], causes[alive])
            ratio[alive, k], offset[alive, k], luck[alive, k] = parts
        growth = np.where(alive[:, None], ratio * expected + offset, 0.0)
        # The last jump held the motion as at its start; with that at its end it is of second order.
        landed = ratio * self._rates(before, time - window) + offset
        damage = damage + np.where(
            alive[:, None], self.skipped[:, None] * (landed - self.arrival) / 2, 0.0
        )
        most = np.minimum(2 * self.skipped + window, horizon - self.clock)
        length = np.minimum(self._safe_jump(damage, growth) - window, most)
        length = np.where(alive & (length >= np.minimum(window, most)), length.clip(min=0), 0.0)
        jump = Jump(damage, time, length, ratio, offset, luck * np.sqrt(window))
        end = jax.device_get(
            landings(self.model, self.draws, jump, _STEPS_OF_JUMP, self._next_key())
        )
        self.states[:, self.slow], self.skipped = end.damage, end.elapsed
        self.clock += end.elapsed
        self.failed |= end.failed
        self.diverged |= end.diverged
        self.arrival = ratio * self._rates(end.damage, time + end.elapsed) + offset
        self.jumped |= bool(end.elapsed.any())

    def _rates(self, damage: np.ndarray, time: np.ndarray) -> np.ndarray:
        return np.asarray(rates(self.model, self.draws, damage, time))

    def _safe_jump(self, damage: np.ndarray, growth: np.ndarray) -> Float[np.ndarray, " draw"]:
        margin, window = self._margin(damage), self.offsets[-1]
        with np.errstate(all="ignore"):
            speed = (self._margin(damage + growth * window) - margin) / window
            by_way = _OF_WAY * np.maximum(self.model.way, -margin) / np.abs(speed)
            by_damage = _OF_DAMAGE * np.nan_to_num(np.abs(damage / growth), nan=np.inf).min(axis=1)
        # Damage that starts from zero must still get going, and healing needs no such care.
        length = np.where(speed < 0, by_way, np.clip(by_damage, by_way / 50, by_way))
        return np.nan_to_num(length, nan=np.inf)


def _averaged(
    seen: np.ndarray, expected: np.ndarray, causes: Float[np.ndarray, "draw cause"]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Split a window's rates into a ratio to the expected ones, an offset, and luck.

    Over n windows the first two add up n times, and the last only √n times.
    """
    if not expected.any():  # the growth comes in bursts, and the pool holds none
        return 0 * seen, np.full_like(seen, seen.mean()), seen - seen.mean()
    size = np.median(np.abs(expected[expected != 0]))
    spread = causes.std(axis=0)
    varied = spread > 1e-12 * np.abs(causes).max(axis=0)
    scaled = (causes - causes.mean(axis=0))[:, varied] / spread[varied]
    design, weights = np.column_stack([np.ones(len(seen)), scaled]), 1 / np.hypot(expected, size)
    rows = design * (expected * weights)[:, None]
    ratio = design @ np.linalg.lstsq(rows, seen * weights, rcond=1e-8)[0]
    return ratio, 0 * seen, seen - ratio * expected


@jax.jit
def _margins(model: Averaged, damage: Float[Array, "*batch slow"]) -> Float[Array, " *batch"]:
    flat = damage.reshape(-1, damage.shape[-1])
    return jax.vmap(model.margin)(flat).reshape(damage.shape[:-1])


@kernel
def _window(
    simulator: Simulator,
    draws: Draw,
    states: Float[Array, "draw state"],
    loading: Loading,
    steps: Interval,
    key: PRNGKeyArray,
) -> tuple[Float[Array, "sample draw state"], Float[Array, "sample draw input"]]:
    """The states at the end of each step, and the inputs at its start."""
    count, (load_key, key) = len(states), jax.random.split(key)
    normals = jax.random.normal(load_key, (count, loading.dimension))
    inputs = jax.vmap(loading.polynomials, out_axes=1)(normals)[:-1]
    each = jax.vmap(simulator.substep, (0, 0, Interval(0, None, None, 0), None, 0))

    def across(states: Array, step: tuple[Interval, PRNGKeyArray]) -> tuple[Array, Array]:
        interval, key = step

        def substep(index: Array, states: Array) -> Array:
            shape = (count, 2, len(simulator.system.orders))
            normals = jax.random.normal(jax.random.fold_in(key, index), shape)
            return each(draws, states, interval, index, normals)

        moved = jax.lax.fori_loop(0, interval.substeps, substep, states)
        return moved, moved

    sequence = steps._replace(inputs=inputs), jax.random.split(key, len(inputs))
    return fused(lambda: jax.lax.scan(across, states, sequence)[1])(), inputs[:, :, 0]
