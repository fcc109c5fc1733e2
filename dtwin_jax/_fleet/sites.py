"""The posterior of a NumPyro model whose sampled sites are a few scalars."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro import handlers

from .._tempering import tempered


@functools.partial(jax.jit, static_argnums=0)
def _weighed(
    model: Callable[[Any], None], data: Any, cube: Float[Array, "particle site"]
) -> tuple[Array, dict[str, Array]]:
    """The log likelihood and the sites' values, with each site at this share of its prior."""

    def one(shares: Array) -> tuple[Array, dict[str, Array]]:
        left = list(shares)

        def drawn(site: dict[str, Any]) -> Array | None:
            return None if site["is_observed"] else site["fn"].icdf(left.pop())

        sites = handlers.trace(handlers.substitute(model, substitute_fn=drawn)).get_trace(data)
        seen = [s["fn"].log_prob(s["value"]).sum() for s in sites.values() if s["is_observed"]]
        return jnp.stack(seen).sum(), {
            name: s["value"] for name, s in sites.items() if not s["is_observed"]
        }

    return jax.lax.map(one, cube)


def posterior(
    model: Callable[[Any], None], data: Any, particles: int, rng: np.random.Generator
) -> dict[str, Float[np.ndarray, " particle"]]:
    def sampled() -> list[Any]:
        sites = handlers.trace(handlers.seed(model, 0)).get_trace(data)
        return [site["value"] for site in sites.values() if not site["is_observed"]]

    dimension = len(jax.eval_shape(sampled))

    def log_likelihood(cube: np.ndarray) -> np.ndarray:
        return np.asarray(_weighed(model, data, cube)[0])

    _, cube = tempered(log_likelihood, particles, dimension, rng, sharp=True)
    return {name: np.asarray(values) for name, values in _weighed(model, data, cube)[1].items()}
