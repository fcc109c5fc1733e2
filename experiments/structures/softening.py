"""A shear building with one storey whose stiffness depends on its drift, integrated in time."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, signal

import dtwin_jax as dt

from .cases import NOISE, Vibrating, state

STEPS = 8  # in a sample
_AT_ONE = 0.394  # the mean slope of s - tanh(s) under a standard normal s


@dataclass(frozen=True)
class Softening:
    """The seed picks the storey. At an amplitude of 1, it loses `share` of its mean stiffness.

    `shares` and `amplitudes` are those of the baseline and of the later record.
    """

    linear: Vibrating
    shares: tuple[float, float] = (0.06, 0.06)
    amplitudes: tuple[float, float] = (1.0, 1.0)

    @property
    def model(self) -> dt.Model:
        return self.linear.model

    @property
    def parts(self) -> Mapping[str, object]:
        return self.linear.parts

    def record(self, seed: int, visit: int, losses: Mapping[str, float] | None = None) -> dt.Record:
        case, rng = self.linear, np.random.default_rng([seed, visit, 2])
        size, step = len(case.parts), 1 / (case.rate * STEPS)
        factors = state(list(case.parts), seed, visit, losses or {})
        modes, storey = case.modes(factors), np.random.default_rng([seed, 0, 5]).integers(size)
        drift = np.diff(modes.shapes, axis=0, prepend=0)[storey]
        spring = factors[storey] * case.model.parameters[f"k{storey + 1}"]
        viscous = 0.04 * rng.lognormal(0, 0.3, size) * modes.natural
        rates = np.block(
            [
                [np.zeros((size, size)), np.eye(size)],
                [-np.diag(modes.natural**2), -np.diag(viscous)],
            ]
        )
        advance = linalg.expm(rates * step)
        white = rng.normal(size=(round(case.seconds / step), size + 1))
        load = signal.lfilter([1], [1, -np.exp(-5 * step)], white[:, 1:] + white[:, :1], axis=0)

        def motion(load: np.ndarray, share: float) -> list[np.ndarray]:
            with jax.enable_x64(True):
                relief = share * spring * drift / _AT_ONE
                return [*map(np.asarray, _kicked(advance, step, drift, relief, load))]

        load *= self.amplitudes[visit] / np.std(motion(load, 0.0)[0] @ drift)
        position, velocity, force = motion(load, self.shares[visit])
        modal = force - modes.natural**2 * position - viscous * velocity
        rows = list(case.sensors.values())
        readings = signal.resample_poly(modal @ modes.shapes[rows].T, 1, STEPS, axis=0)
        readings += rng.normal(0, NOISE * readings.std(axis=0), readings.shape)
        return dt.Record(None, dict(zip(case.sensors, readings.T, strict=True)), rate=case.rate)


@jax.jit
def _kicked(
    advance: jax.Array, step: float, drift: jax.Array, relief: jax.Array, load: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The modes swing exactly between kicks. Each velocity is that in the middle of its kick."""

    def once(now: jax.Array, pushed: jax.Array) -> tuple[jax.Array, tuple[jax.Array, ...]]:
        position, velocity = jnp.split(now, 2)
        force = pushed + relief * (drift @ position - jnp.tanh(drift @ position))
        after = advance @ jnp.concatenate([position, velocity + step * force])
        return after, (position, velocity + step * force / 2, force)

    position, velocity, force = jax.lax.scan(once, jnp.zeros(len(advance)), load)[1]
    return position, velocity, force
