"""How a term's coefficient scatters across a fleet: a hierarchical model in NumPyro."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Float

from .sites import posterior

_PARTICLES = 1024


class Estimates(NamedTuple):
    values: Float[Any, " estimate"]
    errors: Float[Any, " estimate"]
    weights: Float[Any, " estimate"]  # the inspections of one machine add up to 1


def _hierarchy(estimates: Estimates) -> None:
    """In units of the largest estimate. A machine is as nominal, or differs as the others do."""
    share = jnp.sin(numpyro.sample("angle", dist.Uniform(0.0, math.pi / 2))) ** 2  # Jeffreys's
    mean = numpyro.sample("mean", dist.Normal(0.0, 1.0))
    sd = numpyro.sample("sd", dist.HalfCauchy(0.5))
    values, errors, weights = estimates
    differs = dist.Normal(mean, jnp.hypot(sd, errors)).log_prob(values) + jnp.log(share)
    nominal = dist.Normal(0.0, errors).log_prob(values) + jnp.log1p(-share)
    numpyro.factor("machines", weights @ jnp.logaddexp(differs, nominal))


def learned_scatter(estimates: Estimates, rng: np.random.Generator) -> tuple[float, float, float]:
    """The probability that a further machine has the term, and its mean and deviation if so."""
    # A record that says next to nothing of the term must not set the scale.
    sharp = estimates.errors <= 10 * np.median(estimates.errors)
    unit = float(np.abs(estimates.values[sharp]).max())
    size = 16 * math.ceil(len(estimates.values) / 16)
    values, errors = (np.resize(column / unit, size) for column in estimates[:2])
    weights = np.pad(estimates.weights, (0, size - len(estimates.weights)))
    sites = posterior(_hierarchy, Estimates(values, errors, weights), _PARTICLES, rng)
    further = sites["mean"] + sites["sd"] * rng.normal(size=(16, _PARTICLES))
    # From quantiles, because with few machines the variance is infinite.
    low, mean, high = unit * np.quantile(further, [0.05, 0.5, 0.95])
    return float(np.mean(np.sin(sites["angle"]) ** 2)), float(mean), float(high - low) / 3.29
