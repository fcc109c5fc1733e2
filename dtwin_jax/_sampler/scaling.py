"""A problem and its prior, restated for unit-norm columns and a unit-RMS target."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._problem import RegressionProblem
from .prior import Preferences, Prior

# Added to the Gram matrix's diagonal, which rounding can leave slightly indefinite.
JITTER = 1e-14
# The least noise variance, over the target's energy. Below it, terms are chosen to fit rounding.
NOISE_FLOOR = 1e-13


class Scaled(NamedTuple):
    """All that the search and the sweep need. `noise_shape` already counts the rows."""

    gram: Float[Array, "terms terms"]
    moment: Float[Array, " terms"]
    energy: Float[Array, ""]
    noise_shape: Float[Array, ""]
    noise_rate: Float[Array, ""]
    slab_shape: Float[Array, ""]
    slab_rate: Float[Array, ""]
    slab_start: Float[Array, ""]
    slab_precision: Float[Array, " terms"]  # of each column, at a slab variance of one
    size_log_odds: Float[Array, " terms"]  # of one more optional term, given how many there are
    size_score: Float[Array, " terms+1"]  # the prior log odds of a set of each size, against none
    log_weight: Float[Array, " terms"]
    forced: Bool[Array, " terms"]
    allowed: Bool[Array, " terms"]
    counted: Bool[Array, " terms"]  # in the size of a set
    sign: Float[Array, " terms"]
    coefficient_unit: Float[Array, " terms"]
    variance_unit: Float[Array, ""]


def scale(problem: RegressionProblem, preferences: Preferences, prior: Prior) -> Scaled:
    """Scale the problem. A prior on raw columns is kept exactly, through `slab_precision`."""
    gram, count = jnp.asarray(problem.gram), jnp.asarray(problem.count)
    if gram.dtype != jnp.float64:
        raise TypeError("The sampler needs float64 sums: call it under jax.enable_x64(True).")
    terms = gram.shape[0]
    square = jnp.diagonal(gram)
    allowed = (square > 0) & preferences.allowed
    forced = allowed & preferences.forced
    square = jnp.where(allowed, square, 1.0)
    norm = jnp.sqrt(square)
    energy = jnp.asarray(problem.energy)
    variance_unit = jnp.where(energy > 0, energy / count, 1.0)
    target_unit = jnp.sqrt(variance_unit)

    unit_gram = jnp.where(allowed[:, None] & allowed[None], gram / norm[:, None] / norm[None], 0.0)
    noise_rate = prior.noise_rate / jnp.where(prior.standardize, 1.0, variance_unit)
    size = jnp.arange(terms)
    counted = allowed & ~forced & preferences.counted
    left_out = jnp.maximum(jnp.sum(allowed & ~forced) - size - 1, 0)
    size_log_odds = jnp.log(
        (prior.inclusion_successes + size) / (prior.inclusion_failures + left_out)
    )
    log_weight = preferences.log_weight + jnp.where(counted, 0.0, size_log_odds[0])
    return Scaled(
        gram=jnp.where(jnp.eye(terms, dtype=bool), 1 + JITTER, unit_gram),
        moment=jnp.where(allowed, problem.moment / norm / target_unit, 0.0),
        energy=energy / variance_unit,
        noise_shape=prior.noise_shape + count / 2,
        noise_rate=noise_rate + NOISE_FLOOR * count**2 / 2,
        slab_shape=jnp.asarray(prior.slab_shape, float),
        slab_rate=jnp.asarray(prior.slab_rate, float),
        slab_start=jnp.asarray(prior.slab_start, float),
        slab_precision=1 / jnp.where(prior.standardize, count, square),
        size_log_odds=size_log_odds,
        size_score=jnp.cumulative_sum(size_log_odds, include_initial=True),
        log_weight=jnp.where(allowed & ~forced, log_weight, 0.0),
        forced=forced,
        allowed=allowed,
        counted=counted,
        sign=jnp.asarray(preferences.sign, float),
        coefficient_unit=target_unit / norm,
        variance_unit=variance_unit,
    )
