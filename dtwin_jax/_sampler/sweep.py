"""One Gibbs sweep: a swap, a scan of all inclusions, then noise, coefficients and slab."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .scaling import Scaled
from .signs import factorize_pinned, pinned_slots, redraw_jointly
from .subset import Factor, Subset, at, factorize, first_largest, gather, positions
from .variates import Stream, half_normal_evidence, open_uniform, positive_normal, to_normal


class State(NamedTuple):
    subset: Subset
    noise_variance: Float[Array, ""]
    slab_variance: Float[Array, ""]
    overflowed: Bool[Array, ""]
    workspace: Float[Array, "slots terms+slots"]


class _Scan(NamedTuple):
    subset: Subset
    factor: Factor
    cursor: Int[Array, ""]  # the next term to visit: -1 during the swap, past the last when done
    overflowed: Bool[Array, ""]


def sweep(
    stream: Stream,
    number: Int[Array, ""],
    gammas: Float[Array, " 2"],
    state: State,
    problem: Scaled,
    wide_gram: Float[Array, "terms terms+slots"],
    signed: bool,
) -> State:
    """Advance a chain. `gammas` have the problem's `noise_shape` and `slab_shape`."""
    terms, slots = len(problem.moment), len(state.subset.index)
    selection = (3 * terms + 2) if signed else (2 * terms + 1)
    uniform = open_uniform(stream, number, selection + (4 * slots + 1 if signed else 2 * slots))
    normal = to_normal(uniform[selection:][: (3 if signed else 2) * slots]).reshape(-1, slots)
    ridge = problem.slab_precision / state.slab_variance
    subset, factor, _, overflowed = _choose_terms(
        uniform[:selection], state, problem, wide_gram, ridge, signed
    )

    # A squared normal adds one half to a gamma variate's shape, which varies with the subset.
    noise_gamma = gammas[0]
    if signed:
        noise_gamma += jnp.where(pinned_slots(problem, subset), normal[2] ** 2, 0.0).sum() / 2
    noise_variance = (problem.noise_rate + factor.residual / 2) / noise_gamma
    noise_sd = jnp.sqrt(noise_variance)

    def perturb(slot: Array, coefficient: Array) -> Array:
        return coefficient + noise_sd * at(normal[0], slot) * at(factor.rows, slot)[terms:]

    coefficient = lax.fori_loop(jnp.int32(0), subset.size, perturb, factor.mean)
    if signed:
        coefficient = jnp.where(pinned_slots(problem, subset), subset.coefficient, coefficient)
    subset = subset._replace(coefficient=coefficient)
    if signed:
        subset = redraw_jointly(
            problem, wide_gram, subset, ridge, factor.rows, noise_sd, uniform[-slots - 1 :]
        )

    spread = gather(problem.slab_precision, subset.index) @ subset.coefficient**2
    slab_gamma = gammas[1] + jnp.where(subset.filled, normal[1] ** 2, 0.0).sum() / 2
    slab_variance = (problem.slab_rate + spread / (2 * noise_variance)) / slab_gamma
    # With no term included this is a draw from the prior, whose tail can overflow.
    slab_variance = jnp.minimum(slab_variance, 1e100)
    return State(subset, noise_variance, slab_variance, overflowed, factor.rows)


def _choose_terms(
    uniform: Array, state: State, problem: Scaled, wide_gram: Array, ridge: Array, signed: bool
) -> _Scan:
    """Replace one included term by a draw among all, then redraw every inclusion in turn.

    One factor gives the conditional odds of all terms, and they hold until a term flips. So the
    scan jumps from flip to flip. The swap is its first step, to compile the factorization once.
    """
    terms, slots = len(problem.moment), len(state.subset.index)
    term = positions(terms)
    threshold = jnp.log(uniform[:terms] / (1 - uniform[:terms]))
    gumbel = -jnp.log(-jnp.log(uniform[terms : 2 * terms]))
    optional = problem.allowed & ~problem.forced

    def log_odds(precision: Array, correlation: Array, ridge: Array, sign: Array) -> Array:
        z_score = correlation * lax.rsqrt(precision * state.noise_variance)
        evidence = z_score**2 / 2
        if signed:
            evidence = jnp.where(sign == 0, evidence, half_normal_evidence(sign * z_score))
        # Single precision is ample for this term, and faster.
        return evidence - jnp.log((precision / ridge).astype(jnp.float32)) / 2

    swapping = state.subset.size > 0
    vacated = (uniform[2 * terms].astype(float) * state.subset.size).astype(jnp.int32)
    leaving = at(state.subset.index, vacated)
    rivals = jnp.where(at(problem.forced, leaving), False, optional) | (term == leaving)

    def step(scan: _Scan) -> _Scan:
        subset, cursor = scan.subset, scan.cursor
        factor = (factorize_pinned if signed else factorize)(
            problem, wide_gram, subset, ridge, scan.factor.rows
        )
        outside = problem.log_weight + log_odds(
            factor.precision, factor.correlation, ridge, problem.sign
        )
        inside = gather(problem.log_weight, subset.index) + log_odds(
            1 / factor.variance,
            factor.mean / factor.variance,
            gather(ridge, subset.index),
            gather(problem.sign, subset.index),
        )
        counts = subset.filled & gather(problem.counted, subset.index)
        size = jnp.sum(counts, dtype=jnp.int32)
        outside += jnp.where(problem.counted, at(problem.size_log_odds, size), 0.0)
        inside += jnp.where(counts, at(problem.size_log_odds, size - 1), 0.0)
        enters = optional & (term >= cursor) & (outside > threshold)
        leaves = subset.filled & gather(optional, subset.index) & (subset.index >= cursor)
        leaves &= inside < gather(threshold, subset.index)

        # The swap takes the Gumbel maximum among rivals; the scan takes the first term to flip.
        merit = jnp.where(
            cursor < 0,
            jnp.where(rivals, outside + gumbel, -jnp.inf),
            jnp.where(enters, -term, -jnp.inf),
        )
        merit = jnp.where(subset.included, -jnp.inf, merit)
        entering = first_largest(merit)
        entering = jnp.where(at(merit, entering) > -jnp.inf, entering, terms)
        exits = jnp.where(leaves & (cursor >= 0), subset.index, terms)
        slot = first_largest(-exits)
        exiting = at(exits, slot)

        value = 0.0
        if signed:
            sign, precision = at(problem.sign, entering), at(factor.precision, entering)
            sd = jnp.sqrt(state.noise_variance / precision)
            margin = sign * at(factor.correlation, entering) / (precision * sd)
            variate = at(uniform[2 * terms + 1 :], jnp.where(cursor < 0, terms, entering))
            value = sign * sd * positive_normal(margin, variate)
        add, full = entering < exiting, subset.size == slots
        subset = subset.drop(slot, exiting < entering).add(entering, value, add & ~full)
        cursor = jnp.where(cursor < 0, 0, jnp.minimum(entering, exiting) + 1)
        return _Scan(subset, factor, cursor, scan.overflowed | (add & full))

    per_slot, per_term = jnp.zeros(slots), jnp.zeros(terms)
    blank = Factor(state.workspace, per_slot, per_term, per_term, per_slot, per_slot, jnp.zeros(()))
    subset = state.subset.drop(vacated, swapping)
    start = _Scan(subset, blank, -swapping.astype(jnp.int32), state.overflowed)
    return lax.while_loop(lambda scan: scan.cursor <= terms, step, start)
