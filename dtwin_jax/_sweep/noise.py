"""The clean records as arrays, and the noise that one run adds to them."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from .._errors import InputError
from .._observations import Observations, Series

_REACH = 56  # samples beyond which a spline of degree 7 passes on less than rounding


@jax.jit
def keys_of(
    seed: UInt32[Any, ""], level: Float[Any, ""], replicate: UInt32[Any, ""]
) -> tuple[PRNGKeyArray, PRNGKeyArray]:
    """For the noise and for the sampler. The level enters by its value, not its place in a list."""
    key = jax.random.key(seed, impl="threefry2x32")
    for word in (*jax.lax.bitcast_convert_type(level, jnp.uint32), replicate):
        key = jax.random.fold_in(key, word)
    for_noise, for_sampler = jax.random.split(key)
    return for_noise, for_sampler


@jax.jit
def noise_on(
    clean: Float[Any, "record sample channel"], key: PRNGKeyArray, level: Float[Any, ""]
) -> Float[Array, "record sample channel"]:
    """White noise, `level` times the standard deviation of each channel of each record."""
    return level * jnp.std(clean, axis=1, keepdims=True) * jax.random.normal(key, clean.shape)


def noisy(observations: Observations, key: PRNGKeyArray, level: float) -> Observations:
    """The records as one run sees them."""
    clean, count = channels_of(observations), len(observations.sensors)
    tables = clean + np.asarray(noise_on(clean, key, np.float64(level)))
    series = (
        Series(each.source, each.time, table[:, count:], table[:, :count])
        for each, table in zip(observations.series, tables, strict=True)
    )
    return dataclasses.replace(observations, series=tuple(series))


def channels_of(observations: Observations) -> Float[np.ndarray, "record sample channel"]:
    """The sensors, then the inputs."""
    first = observations.series[0]
    steps = np.diff(first.time)
    for series in observations.series:
        if len(series) != len(first) or not np.allclose(np.diff(series.time), steps[0], 1e-6, 0):
            raise InputError(
                f"{series.source} is not evenly sampled, or differs from the first record in "
                "length or step. A sweep needs records of one length and one step."
            )
        if np.isnan(series.values).any():
            raise InputError(
                f"{series.source} lacks some of the sensors' samples. A sweep needs complete "
                "records with the same sensors, such as those of dt.simulate."
            )
    return np.array([np.hstack([s.values, s.inputs]) for s in observations.series])


class Banded(NamedTuple):
    """A linear map of series in which a sample reaches only its neighbours.

    It carries the core's splines, which SciPy evaluates, into the compiled program.
    """

    weights: Float[Any, "lag sample output"]
    sources: Any  # the sample that each weight multiplies

    @classmethod
    def of(cls, linear: Callable[[np.ndarray], np.ndarray], length: int, skip: int = 0) -> "Banded":
        """Read the weights off the responses to combs. The map drops `skip` samples at each end."""
        period, samples = 2 * _REACH + 1, np.arange(length)
        responses = np.array([linear(1.0 * (samples % period == p)) for p in range(period)])
        rows = np.arange(length - 2 * skip)
        sources = rows + skip + np.arange(-_REACH, _REACH + 1)[:, None]
        inside = (sources >= 0) & (sources < length)
        weights = responses[sources % period, rows] * inside[..., None]
        used = weights.any(axis=(1, 2))
        return cls(weights[used], sources.clip(0, length - 1)[used])

    def __call__(self, series: Float[Array, "sample given"]) -> Float[Array, "sample output"]:
        """From one series for each output, or from one for all."""
        return (self.weights * series[self.sources]).sum(axis=0)
