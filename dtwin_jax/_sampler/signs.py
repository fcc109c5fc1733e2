"""What the sweep needs only when a coefficient's sign is constrained.

A truncated coefficient cannot be integrated out. So terms are chosen with the signed coefficients
pinned at their values, and then all coefficients are redrawn together.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .scaling import Scaled
from .subset import Factor, Subset, at, factorize, gather, positions
from .variates import half_normal_evidence, positive_normal, to_normal


def pinned_slots(problem: Scaled, subset: Subset) -> Bool[Array, " slots"]:
    return subset.filled & (gather(problem.sign, subset.index) != 0)


def factorize_pinned(
    problem: Scaled, wide_gram: Array, subset: Subset, ridge: Array, workspace: Array
) -> Factor:
    """Factor what the pinned terms leave. Their `mean` and `variance` are given the rest."""
    pinned = pinned_slots(problem, subset)
    value = jnp.where(pinned, subset.coefficient, 0.0)
    own_ridge = gather(ridge, subset.index)

    def subtract(slot: Array, moment: Array) -> Array:
        return moment - at(value, slot) * at(problem.gram, at(subset.index, slot))

    moment = lax.fori_loop(jnp.int32(0), subset.size, subtract, problem.moment)
    energy = problem.energy + value @ (
        own_ridge * value - gather(problem.moment + moment, subset.index)
    )
    rest = problem._replace(moment=moment, energy=energy)
    factor = factorize(rest, wide_gram, subset, ridge, workspace, skipped=pinned)
    precision = gather(factor.precision, subset.index)
    correlation = gather(factor.correlation, subset.index) + (precision - own_ridge) * value
    return factor._replace(
        mean=jnp.where(pinned, correlation / precision, factor.mean),
        variance=jnp.where(pinned, 1 / precision, factor.variance),
    )


def redraw_jointly(
    problem: Scaled,
    wide_gram: Array,
    subset: Subset,
    ridge: Float[Array, " terms"],
    workspace: Array,
    noise_sd: Float[Array, ""],
    uniform: Float[Array, " slots+1"],
) -> Subset:
    """A Metropolis step that proposes the coefficients in turn, each truncated given the earlier.

    This is the Geweke-Hajivassiliou-Keane proposal. It is exact when the only constraint that binds
    is drawn first, so the terms are put in order of how much their constraint binds.
    """
    terms, slot = len(problem.moment), positions(len(subset.index))
    factor = factorize(problem, wide_gram, subset, ridge, workspace)
    margin = gather(problem.sign, subset.index) * factor.mean / jnp.sqrt(factor.variance)
    margin = jnp.where(pinned_slots(problem, subset), margin, jnp.inf)
    margin = jnp.where(subset.filled, margin, -jnp.inf)
    earlier = slot[None] < slot[:, None]
    ahead = (margin[None] > margin[:, None]) | ((margin[None] == margin[:, None]) & earlier)
    order = jnp.where(ahead.sum(1)[None] == slot[:, None], slot[None], 0).max(1)
    subset = subset._replace(
        index=gather(subset.index, order), coefficient=gather(subset.coefficient, order)
    )
    factor = factorize(problem, wide_gram, subset, ridge, factor.rows)

    def substitute(done: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # Row 0 follows the proposal and row 1 the current coefficients.
        means, proposal, log_ratio = carry
        here = subset.size - 1 - done
        row = at(factor.rows, here)[terms:]
        sd = noise_sd * at(row, here)
        sign = at(problem.sign, at(subset.index, here))
        mean = at(means.T, here)
        margins, variate = sign * mean / sd, at(uniform, here)
        truncated = sign * sd * positive_normal(margins[0], variate)
        value = jnp.where(sign == 0, mean[0] + sd * to_normal(variate), truncated)
        log_mass = half_normal_evidence(margins) - margins**2 / 2
        shift = (jnp.stack([value, at(subset.coefficient, here)]) - mean) / at(row, here)
        proposal = jnp.where(slot == here, value, proposal)
        return means + jnp.outer(shift, row), proposal, log_ratio + log_mass[0] - log_mass[1]

    start = (jnp.stack([factor.mean, factor.mean]), subset.coefficient, jnp.zeros(()))
    _, proposal, log_ratio = lax.fori_loop(jnp.int32(0), subset.size, substitute, start)
    accept = jnp.log(uniform[-1]) < log_ratio
    return subset._replace(coefficient=jnp.where(accept, proposal, subset.coefficient))
