"""The shapes that a degradation may take, as a NumPyro model.

Time runs from 0 at the first inspection to 1 at the last, and values are in units of their range.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jaxtyping import Bool, Float


class Data(NamedTuple):
    """Padded to one of a few lengths, so that a new inspection seldom needs a new program."""

    time: Float[Any, " inspection"]
    value: Float[Any, " inspection"]
    sd: Float[Any, " inspection"]
    real: Bool[Any, " inspection"]
    typical_sd: Float[Any, ""]


# Each curve is 0 at time 0 and 1 at time 1. `xp` is NumPy or JAX's NumPy.
def _none(xp: Any, time: Any, onset: Any, bend: Any) -> Any:
    return 0 * (time + onset)


def _linear(xp: Any, time: Any, onset: Any, bend: Any) -> Any:
    start = xp.maximum(onset, 0.0)
    return xp.where((time > start) | (start == 0), time - start, 0.0) / (1 - start)


def _power_law(xp: Any, time: Any, onset: Any, bend: Any) -> Any:
    # A third of the prior each: it began before the first inspection, at it, or later.
    start = xp.maximum(onset, 0.0) + xp.minimum(onset + 1, 0.0)
    exponent = 0.3 * (4 / 0.3) ** bend
    first = (xp.maximum(-start, 0.0) / (1 - start)) ** exponent
    return ((xp.maximum(time - start, 0.0) / (1 - start)) ** exponent - first) / (1 - first)


def _exponential(xp: Any, time: Any, onset: Any, bend: Any) -> Any:
    # E-foldings up to the last inspection, from -6 to 6. A tenth of the prior levels off.
    rate = 6 * (bend - 0.1) / xp.where(bend < 0.1, 0.1, 0.9)
    power = xp.minimum(rate * _linear(xp, time, onset, bend), 200.0)
    return xp.expm1(power) / xp.expm1(rate)


def _step(xp: Any, time: Any, onset: Any, bend: Any) -> Any:
    return xp.where(time > (onset + 2) / 3, 1.0, 0.0)


CURVES: dict[str, Callable[..., Any]] = {
    "none": _none,
    "linear": _linear,
    "power law": _power_law,
    "exponential": _exponential,
    "step": _step,
}
PRIOR = (0.5, 0.125, 0.125, 0.125, 0.125)
GROWING = ("linear", "power law", "exponential")
SAMPLED = ("onset", "bend", "log_scatter")
GAUSSIAN = ("level", "growth")  # given the sampled sites, so they are integrated exactly


def degradation(shape: Any, data: Data) -> None:
    """`shape` indexes `CURVES`. Scatter is what weather and load add to each inspection."""
    onset = numpyro.sample("onset", dist.Uniform(-2.0, 1.0))
    bend = numpyro.sample("bend", dist.Uniform(0.0, 1.0))
    log_scatter = numpyro.sample("log_scatter", dist.Logistic(-1.0, 1.0))
    level = numpyro.sample("level", dist.Normal(0.0, 10.0))
    growth = numpyro.sample("growth", dist.Normal(0.0, 1.0))
    curves = [functools.partial(curve, jnp) for curve in CURVES.values()]
    mean = level + growth * jax.lax.switch(shape, curves, data.time, onset, bend)
    spread = jnp.sqrt(data.sd**2 + (data.typical_sd * jnp.exp(log_scatter)) ** 2)
    with numpyro.plate("inspections", len(data.time)):
        numpyro.sample("value", dist.Normal(mean, spread).mask(data.real), obs=data.value)
