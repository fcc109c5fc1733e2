"""The traceable core: pure, of fixed shapes, and free of host callbacks."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._compute import fused
from .._devices import device
from .._problem import RegressionProblem
from .prior import Preferences, Prior
from .scaling import Scaled, scale
from .search import Fit, search
from .subset import gather, positions, widen
from .sweep import State, sweep
from .variates import Stream, gamma

SEARCH_ROUNDS = 6  # for each chain
PLAUSIBLE = 10.0  # how far below the best log posterior a chain's own start may be


class Chains(NamedTuple):
    """Kept draws in raw units. An empty slot has the number of terms as index, and a zero.

    A chain that `overflowed` wanted more terms than it had slots: its draws are not valid.
    """

    indices: Int[Array, "chains kept slots"]
    coefficients: Float[Array, "chains kept slots"]
    noise_variance: Float[Array, "chains kept"]
    overflowed: Bool[Array, " chains"]


def run_chains(
    key: PRNGKeyArray,
    problem: RegressionProblem,
    preferences: Preferences,
    prior: Prior,
    *,
    slots: int,
    draws: int,
    burn_in: int,
    chains: int,
    signed: bool = True,
    lockstep: bool | None = None,
) -> Chains:
    """Search for starts and run the chains. Call inside `jit`, in double precision.

    `signed=False` promises that no column has a sign, and compiles a smaller, faster sweep.
    `lockstep` says whether `vmap`, here or around this call, advances all chains together, as
    suits a GPU, or runs one after another, as suits a CPU. The default follows the device.
    """
    scaled = scale(problem, preferences, prior)
    streams = jax.random.bits(key, (chains, 3), jnp.uint64)

    def start(stream: Stream, scaled: Scaled) -> Fit:
        return search(stream, scaled, slots, SEARCH_ROUNDS)

    def run(streams: Array, fit: Fit, scaled: Scaled) -> Chains:
        return _run_chain(streams, fit, scaled, draws, burn_in, signed)

    fits = jax.vmap(_batchable(start, lockstep), (0, None))(streams[:, 0], scaled)
    # Rival modes keep their chains, so that disagreement shows; a failed search does not.
    plausible = fits.score > fits.score.max() - PLAUSIBLE
    source = jnp.where(plausible, jnp.arange(chains), jnp.argmax(fits.score))
    fits = jax.tree.map(lambda leaf: gather(leaf, source), fits)
    return jax.vmap(_batchable(run, lockstep), (0, 0, None))(streams[:, 1:], fits, scaled)


def _batchable(function: Callable, lockstep: bool | None) -> Callable:
    """In lockstep every chain waits for the longest loop, and in-place updates become scatters."""
    if lockstep is None:
        lockstep = device().platform != "cpu"
    if lockstep:
        return function
    # A closure hands on only the arrays it reads: XLA aborts on a fused call with unused ones.
    return sequential_vmap(lambda *arguments: fused(lambda: function(*arguments))())


def _run_chain(
    streams: Array, fit: Fit, problem: Scaled, draws: int, burn_in: int, signed: bool
) -> Chains:
    terms, slots = len(problem.moment), len(fit.subset.index)
    wide_gram = widen(problem, slots)
    subset = fit.subset
    if signed:
        subset = subset.fill(problem.forced, problem.sign * 1e-100)
    else:
        # Neither is read without signs, and so must not be an input of the fused call.
        subset = subset._replace(coefficient=jnp.zeros(slots))
        problem = problem._replace(sign=jnp.zeros(terms))
    slab_variance = jnp.where(problem.slab_start > 0, problem.slab_start, fit.slab_variance)
    # A slab too narrow for the fit leaves more unexplained. Without that, every term would enter.
    spread = gather(problem.slab_precision, subset.index) @ fit.subset.coefficient**2
    shrinkage = jnp.minimum(spread / slab_variance, problem.energy)
    variance = fit.noise_variance + shrinkage / (2 * problem.noise_shape)
    overflowed = jnp.any(problem.forced & ~subset.included)
    state = State(subset, variance, slab_variance, overflowed, jnp.zeros((slots, terms + slots)))

    def advance(state: State, variates: tuple[Array, Array]) -> tuple[State, tuple[Array, ...]]:
        state = sweep(streams[0], *variates, state, problem, wide_gram, signed)
        subset = state.subset
        raw = subset.coefficient * gather(problem.coefficient_unit, subset.index)
        return state, (
            jnp.where(subset.filled, subset.index, terms),
            jnp.where(subset.filled, raw, 0.0),
            state.noise_variance * problem.variance_unit,
        )

    gammas = gamma(streams[1], jnp.stack([problem.noise_shape, problem.slab_shape]), draws)
    state, kept = lax.scan(advance, state, (positions(draws), gammas))
    return Chains(kept[0][burn_in:], kept[1][burn_in:], kept[2][burn_in:], state.overflowed)
