"""Random variates that are cheap to compile, and right far out in the tails."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, UInt64

Stream = UInt64[Array, ""]  # a random place in the generator's cycle

_FAR_TAIL = -30.0  # standard deviations; the normal's mass beyond is near the least float64


def open_uniform(stream: Stream, block: Array | int, length: int) -> Float[Array, " length"]:
    """A stream's numbered block of single-precision uniform variates, never 0 or 1.

    The generator is SplitMix64, read by position. JAX's own is a loop on a CPU, which takes a
    large share of a sweep to run, and of the program to compile, at each use.
    """
    position = jnp.asarray(block, jnp.uint64) * length + lax.iota(jnp.uint64, length)
    bits = stream + position * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return ((bits >> 41).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


def to_normal(uniform: Float[Array, "..."]) -> Float[Array, "..."]:
    return math.sqrt(2) * lax.erf_inv(2 * uniform - 1).astype(float)


def gamma(stream: Stream, shapes: Float[Array, " kinds"], count: int) -> Array:
    """`count` rows of gamma variates, by Marsaglia and Tsang's rejection on whole arrays."""
    offset = shapes[None] + 2 / 3  # for shape + 1, since the method needs a shape of one or more

    def retry(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        attempt, values = carry
        uniform = open_uniform(stream, attempt, 3 * values.size).reshape(3, *values.shape)
        normal, log_uniform = to_normal(uniform[0]), jnp.log(uniform[1:]).astype(float)
        cube = (1 + normal / jnp.sqrt(9 * offset)) ** 3
        accept = log_uniform[0] < normal**2 / 2 + offset * (1 - cube + jnp.log(cube))
        proposed = offset * cube * jnp.exp(log_uniform[1] / shapes[None])
        return attempt + 1, jnp.where((values < 0) & accept, proposed, values)

    def unfinished(carry: tuple[Array, Array]) -> Array:
        return jnp.any(carry[1] < 0) & (carry[0] < 100)  # a NaN shape is never accepted

    return lax.while_loop(unfinished, retry, (jnp.int32(0), -jnp.ones((count, len(shapes)))))[1]


def half_normal_evidence(mean: Float[Array, "..."]) -> Float[Array, "..."]:
    """`mean²/2 + log(2 Φ(mean))`, without the cancellation of the two at very negative means."""
    near = mean**2 / 2 + jnp.log(lax.erfc(-mean / math.sqrt(2)))
    far = jnp.log(-math.sqrt(2 / math.pi) / mean) - 1 / mean**2
    return jnp.where(mean > _FAR_TAIL, near, far)


def positive_normal(mean: Float[Array, ""], uniform: Float[Array, ""]) -> Float[Array, ""]:
    """A normal variate of unit variance, conditioned on being positive."""
    uniform = uniform.astype(float)
    near = mean - ndtri(uniform * lax.erfc(-mean / math.sqrt(2)) / 2)
    excess = -2 * jnp.log(uniform)
    far = excess / (jnp.sqrt(mean**2 + excess) - mean)
    return jnp.maximum(jnp.where(mean > _FAR_TAIL, near, far), 1e-100)
