"""The evidence and the posterior of one shape, by tempered sequential Monte Carlo."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro import handlers
from scipy.optimize import brentq

from .shapes import GAUSSIAN, SAMPLED, Data, degradation

PARTICLES = 1024
_MOVES = 5
_SURVIVORS = 0.4  # effective share of the particles after each rise in temperature


@jax.jit
def _from_prior(key: PRNGKeyArray, data: Data) -> Float[Array, "particle sampled"]:
    def one(key: PRNGKeyArray) -> Array:
        sites = handlers.trace(handlers.seed(degradation, key)).get_trace(0, data)
        return jnp.stack([sites[name]["value"] for name in SAMPLED])

    return jax.vmap(one)(jax.random.split(key, PARTICLES))


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, None, 0, 0))
def _integrated(shape: Any, data: Data, sampled: Array, normals: Array) -> Float[Array, " 4"]:
    """Log prior, log likelihood with level and growth integrated out, and a draw of those two."""

    def log_densities(gaussian: Array) -> tuple[Array, Array]:
        values: dict[str, Any] = dict(zip(SAMPLED + GAUSSIAN, [*sampled, *gaussian], strict=True))
        sites = handlers.trace(handlers.substitute(degradation, values)).get_trace(shape, data)
        each = {n: sites[n]["fn"].log_prob(sites[n]["value"]).sum() for n in [*values, "value"]}
        inside = jnp.stack([sites[name]["fn"].support(values[name]) for name in SAMPLED]).all()
        prior = sum(each.pop(name) for name in SAMPLED)
        return jnp.asarray(sum(each.values())), jnp.where(inside, prior, -jnp.inf)

    def joint(gaussian: Array) -> Array:
        return log_densities(gaussian)[0]

    zero = jnp.zeros(2)
    (a, b), (_, c) = -jax.hessian(joint)(zero)
    slope, rest = jax.grad(joint)(zero), c - b * b / a

    def solved(noise: Array) -> Array:
        growth = (slope[1] - b / a * slope[0]) / rest + noise[1] / jnp.sqrt(rest)
        return jnp.stack([(slope[0] - b * growth) / a + noise[0] / jnp.sqrt(a), growth])

    peak, prior = log_densities(solved(zero))
    likelihood = peak + jnp.log(2 * jnp.pi) - jnp.log(a * rest) / 2
    usable = jnp.isfinite(prior + likelihood)
    logs = jnp.where(usable, jnp.stack([prior, likelihood]), -1e300)
    return jnp.concatenate([logs, solved(normals)])


def posterior(
    shape: int, data: Data, rng: np.random.Generator
) -> tuple[float, Float[np.ndarray, "particle site"]]:
    """The log evidence, and draws of the sampled and then the Gaussian sites."""

    def weighed(sampled: np.ndarray) -> np.ndarray:
        normals = rng.normal(size=(PARTICLES, len(GAUSSIAN)))
        return np.hstack([np.asarray(_integrated(shape, data, sampled, normals)), sampled])

    rows = weighed(np.asarray(_from_prior(jax.random.key(rng.integers(2**31)), data)))
    evidence, left = 0.0, 1.0
    while left > 0:
        top = rows[:, 1].max()
        rise = _rise(rows[:, 1] - top, left)
        weights = np.exp(rise * (rows[:, 1] - top))
        evidence, left = evidence + rise * top + np.log(weights.mean()), left - rise
        ticks = (rng.random() + np.arange(PARTICLES)) / PARTICLES * weights.sum()
        rows = rows[np.minimum(np.searchsorted(np.cumsum(weights), ticks), PARTICLES - 1)]
        for _ in range(_MOVES):
            # Differences between particles follow the narrow ridge of onset against bend.
            sampled = rows[:, 4:]
            jump = rng.permutation(sampled) - rng.permutation(sampled)
            proposed = weighed(sampled + jump * 10 ** rng.uniform(-1.2, 0, (PARTICLES, 1)))
            gain = (proposed[:, :2] - rows[:, :2]) @ [1.0, 1 - left]
            rows = np.where((gain > -rng.exponential(size=PARTICLES))[:, None], proposed, rows)
    return float(evidence), np.hstack([rows[:, 4:], weighed(rows[:, 4:])[:, 2:4]])


def _rise(log_likelihood: Float[np.ndarray, " particle"], most: float) -> float:
    def surplus(log_rise: float) -> float:
        weights = np.exp(np.exp(log_rise) * log_likelihood)
        return weights.mean() ** 2 / np.mean(weights**2) - _SURVIVORS

    if surplus(np.log(most)) >= 0:
        return most
    return min(float(np.exp(np.asarray(brentq(surplus, -700, np.log(most), xtol=0.01)))), most)
