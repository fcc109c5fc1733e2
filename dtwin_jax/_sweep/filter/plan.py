"""What is read once from the clean records, and how a run starts from its noisy ones."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import fft
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..._errors import InputError
from ..._formulations.common import preferences_of, screen
from ..._formulations.filter.rounds import MOST_SUBSTEPS, OFFSET_COST, Rounds
from ..._formulations.task import Task
from ..._inputs import polynomials
from ..._kalman.arrays import Belief, Block
from ..._kalman.kernels import PARTS
from ..._kalman.noise import Levels, Limits
from ..._kalman.passes import Filter
from ..._model import Dynamics
from ..._sampler import Preferences
from ..._subsets import Constraints
from ..noise import Banded, channels_of, noise_on
from ..posterior import Regressions
from .rounds import Setting, settled_regression


class FilterPlan(eqx.Module):
    channels: Float[np.ndarray, "record sample channel"]
    blocks: Block  # one per record
    interpolation: Banded  # from an input's samples to its polynomials
    dynamics: Dynamics
    preferences: Preferences
    terms: Int[np.ndarray, "1 column"]
    measured: Float[np.ndarray, "sensor state"]  # 1 where a sensor reads a state
    state_size: Float[np.ndarray, " state"]
    levels: Levels
    sensor_floor: Float[np.ndarray, " sensor"]
    angle: float  # of the fastest motion over one sample interval
    substeps: int | None = eqx.field(static=True)

    @classmethod
    def of(cls, task: Task, truth: Float[np.ndarray, " term"]) -> "FilterPlan":
        channels, sensors = channels_of(task.observations), list(task.observations.sensors)
        rounds = Rounds(task)
        rounds.fitted = rounds.fitted.replace(
            parameters=rounds.fitted.parameters._replace(coefficients=truth)
        )
        if not np.isfinite(rounds.fitted.misfit):
            raise InputError(
                "The filter cannot follow the clean records with the nominal model and the "
                "example's change. Check that these made the records."
            )
        shape = min(rounds.open_shapes or [rounds.shape], key=lambda s: _quiet(rounds, s).misfit)
        usable, _ = screen(task.terms, rounds.points(rounds.fitted))
        offsets = [np.inf if name in rounds.anchored else OFFSET_COST for name in sensors]
        given = Constraints.of(task.terms, usable, offsets)
        time = task.observations.series[0].time
        length = PARTS * math.ceil(len(time) / PARTS)
        blocks = [segment.blocks(shape, rounds.step, length)[0] for segment in rounds.segments]
        return cls(
            channels,
            jax.tree.map(lambda *leaves: np.stack(leaves), *blocks),
            Banded.of(lambda u: polynomials(time, u[:, None], shape)[..., 0], len(time)),
            rounds.fitted.dynamics,
            preferences_of(given),
            np.arange(len(given.cost))[None],
            1.0 * np.equal.outer(sensors, task.model.states),
            rounds.rough.state_size,
            rounds.levels,
            rounds.limits.sensor_floor,
            float(np.abs(rounds.rates()).max() * rounds.step),
            task.substeps,
        )

    @property
    def numbers_per_run(self) -> int:
        """Roughly how many a run holds at once: three paths, and one record's regression."""
        records, samples, sensors = self.blocks.values.shape
        joint = len(self.state_size) + self.channels.shape[2]
        return samples * (12 * records * joint**2 + 3 * sensors * (self.terms.size + joint))

    def regressions(self, key: PRNGKeyArray, level: Array, lockstep: bool) -> Regressions:
        noisy = noise_on(self.channels, key, level) + self.channels
        problem = settled_regression(self._setting(noisy, level), lockstep)
        problems, preferences = jax.tree.map(lambda leaf: leaf[None], (problem, self.preferences))
        return Regressions(problems, preferences, self.terms)

    def _setting(self, noisy: Float[Array, "record sample channel"], level: Array) -> Setting:
        (records, samples, _), length = noisy.shape, self.blocks.time.shape[1]
        values, inputs = jnp.split(noisy, [len(self.sensor_floor)], axis=2)
        floor, power, whitened = jax.vmap(jax.vmap(input_spectrum, 1, (0, 0, 1)))(inputs)
        limits = Limits(self.sensor_floor, floor.min(axis=0), jnp.median(power, axis=0))
        roughness = jnp.mean(jnp.diff(values, 3, axis=1) ** 2, axis=(0, 1)) / 20
        levels = self.levels._replace(
            sensor=jnp.log(jnp.maximum(roughness, self.sensor_floor)),
            input=jnp.where(limits.input_level < 4 * limits.input_floor, -4.0, 1.0),
        )
        between = jax.vmap(jax.vmap(lambda series: self.interpolation(series[:, None]), 1, 2))
        rows = np.minimum(np.arange(length), samples - 1)
        # Runge-Kutta's error in frequency stays far below what the data resolve.
        tolerance = jnp.clip(0.03 * level / math.sqrt(records * samples), 1e-8, 1e-4)
        needed = jnp.clip(jnp.ceil(self.angle / (120 * tolerance) ** 0.25), 1, MOST_SUBSTEPS)
        blocks = self.blocks._replace(
            substeps=(self.blocks.step > 0) * (self.substeps or needed.astype(int)),
            inputs=between(inputs)[:, rows],
            whitened=between(whitened)[:, rows],
            values=values[:, rows],
        )
        spread = jnp.tile(jnp.diag(self.state_size**2), (records, 1, 1))
        starts = Belief(values[:, 0] @ self.measured, spread)
        return Setting(self.dynamics, self.preferences, blocks, starts, levels, limits)


def _quiet(rounds: Rounds, shape: str) -> Filter:
    """The true model with little room for error, in which a wrong shape of the input shows."""
    noise = rounds.fitted.noise
    return rounds.fitted.replace(
        blocks=rounds.blocks(shape),
        noise=jax.tree.map(lambda variance: 1e-4 * variance, noise)._replace(input=0 * noise.input),
    )


def input_spectrum(samples: Float[Array, " sample"]) -> tuple[Array, Array, Any]:
    """`InputSpectrum.of`, traceable: the floor, the level and the whitened samples."""
    count = len(samples)
    transform = fft.dct(samples - samples.mean(), norm="ortho")
    width = min(count, max(16, round(math.sqrt(count))))
    band = np.minimum(np.arange(count) // width, count // width - 1)
    power = jnp.zeros(count // width).at[band].add(transform**2) / np.bincount(band)
    varies, scatter = power.min() > 0, math.exp(3.5 * math.sqrt(2 / width))
    floor = power.min()
    for _ in range(4):
        floor = jnp.mean(power, where=power <= floor * scatter)
    power = jnp.where(power <= floor * scatter, floor, power)
    return (
        floor,
        jnp.where(varies, power @ power / power.sum(), jnp.inf),
        jnp.where(varies, fft.idct(transform / power[band], norm="ortho"), 0.0),
    )
