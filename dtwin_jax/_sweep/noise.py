"""The clean records as arrays, and the noise that one run adds to them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from .._errors import InputError
from .._observations import Observations, Series

Seed = UInt32[Any, " *run 2"]  # the data of a key, which NumPy can stack


def key_of(seed: Seed) -> PRNGKeyArray:
    return jax.random.wrap_key_data(seed, impl="threefry2x32")


@jax.jit
def keys_of(
    seed: UInt32[Any, ""], level: Float[Any, ""], replicate: UInt32[Any, ""]
) -> tuple[Seed, Seed]:
    """For the noise and for the sampler. The level enters by its value, not its place in a list."""
    key = jax.random.key(seed, impl="threefry2x32")
    for word in (*jax.lax.bitcast_convert_type(level, jnp.uint32), replicate):
        key = jax.random.fold_in(key, word)
    for_noise, for_sampler = jax.random.key_data(jax.random.split(key))
    return for_noise, for_sampler


@jax.jit
def noise_on(
    clean: Float[Any, "record sample channel"], seed: Seed, level: Float[Any, ""]
) -> Float[Array, "record sample channel"]:
    """White noise, `level` times the standard deviation of each channel of each record."""
    size = level * jnp.std(clean, axis=1, keepdims=True)
    return size * jax.random.normal(key_of(seed), clean.shape)


def noisy(observations: Observations, seed: Seed, level: float) -> Observations:
    """The records as one run sees them."""
    clean, count = channels_of(observations), len(observations.sensors)
    tables = clean + np.asarray(noise_on(clean, seed, np.float64(level)))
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
