"""Where chains start: a search that overshoots, then swaps and prunes, several times over.

Forward selection alone is lured by proxies, which imitate a sum of true terms. A set that is too
large usually holds the true terms as well, and then the proxies are the first to be pruned.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int

from .scaling import JITTER, Scaled
from .subset import Factor, Subset, at, factorize, first_largest, gather, positions, widen
from .variates import Stream, open_uniform

OVERSHOOT = 10  # terms beyond the best set so far
SWAPS_PER_SIZE = 8
LEAST_GAIN = 0.01  # in log posterior, for a set to count as better; rounding decides nothing
INDEPENDENT = 100 * JITTER  # the share of a column that must be new for it to be added


class Fit(NamedTuple):
    """A subset with its least-squares coefficients, and the variances that go with them."""

    subset: Subset
    score: Float[Array, ""]
    noise_variance: Float[Array, ""]
    slab_variance: Float[Array, ""]


class _Walk(NamedTuple):
    subset: Subset
    best: Fit
    growing: Bool[Array, ""]
    swaps: Int[Array, ""]
    finished: Bool[Array, ""]
    workspace: Float[Array, "slots terms+slots"]


def search(stream: Stream, problem: Scaled, slots: int, rounds: int) -> Fit:
    """The best subset found. Each round discards some of it at random, and regrows without them."""
    terms = len(problem.moment)
    wide_gram = widen(problem, slots)
    # A forced term whose sign the data contradict sits at zero, which is the same as absent.
    kept = problem.forced & (problem.sign == 0)
    size = jnp.arange(slots + 1)
    slab_score = gammaln(problem.slab_shape + size / 2)
    slab_score += problem.slab_shape * jnp.log(problem.slab_rate) - slab_score[0]
    # Weights as factors on the residual, which spares a logarithm for each pair in a swap.
    discount = jnp.exp(-problem.log_weight / problem.noise_shape)

    def one_round(carry: tuple[Fit, Array], banned: Array) -> tuple[tuple[Fit, Array], None]:
        best, workspace = carry
        start = Subset.empty(slots, terms).fill(
            kept | (best.subset.included & ~banned), jnp.zeros(terms)
        )
        peak = jnp.minimum(jnp.maximum(best.subset.size, start.size) + OVERSHOOT, slots)

        def step(walk: _Walk) -> _Walk:
            subset = walk.subset
            factor = factorize(problem, wide_gram, subset, jnp.zeros(terms), walk.workspace)
            misfit = factor.residual + 2 * problem.noise_rate
            removable = subset.filled & ~gather(kept, subset.index)
            wrong = subset.filled & (gather(problem.sign, subset.index) * factor.mean < 0)
            fit = _evaluate(problem, subset, factor, slab_score)
            better = (fit.score > walk.best.score + LEAST_GAIN) & ~jnp.any(wrong)
            best = jax.tree.map(lambda a, b: jnp.where(better, a, b), fit, walk.best)

            candidate = problem.allowed & ~subset.included
            after_add = discount * _misfit_with(
                problem, misfit, factor.correlation, factor.precision, candidate & ~banned
            )
            addition = first_largest(-after_add)
            add = walk.growing & (subset.size < peak) & (at(after_add, addition) < jnp.inf)

            may_swap = ~add & ~jnp.any(wrong) & (walk.swaps < SWAPS_PER_SIZE)
            after_swap, leaving, entering = _best_swap(
                problem, subset, factor, discount, candidate, removable, may_swap
            )
            swap = after_swap < misfit * (1 - LEAST_GAIN / problem.noise_shape)

            after_drop = misfit + factor.mean**2 / factor.variance
            after_drop /= gather(discount, subset.index)
            droppable = jnp.where(jnp.any(wrong), wrong, removable)
            weakest = first_largest(jnp.where(droppable, -after_drop, -jnp.inf))
            drop = ~add & ~swap & jnp.any(droppable)

            subset = subset.drop(jnp.where(swap, leaving, weakest), swap | drop)
            subset = subset.add(jnp.where(swap, entering, addition), 0.0, swap | add)
            swaps = jnp.where(swap, walk.swaps + 1, 0)
            return _Walk(subset, best, add, swaps, ~(add | swap | drop), factor.rows)

        walk = _Walk(start, best, jnp.array(True), jnp.int32(0), jnp.array(False), workspace)
        walk = lax.while_loop(lambda walk: ~walk.finished, step, walk)
        return (walk.best, walk.workspace), None

    nothing = Fit(Subset.empty(slots, terms), jnp.array(-jnp.inf), jnp.ones(()), jnp.ones(()))
    banned = open_uniform(stream, 0, rounds * terms).reshape(rounds, terms) < 0.4
    (best, _), _ = lax.scan(one_round, (nothing, jnp.zeros((slots, terms + slots))), banned)
    return best


def _evaluate(problem: Scaled, subset: Subset, factor: Factor, slab_score: Array) -> Fit:
    """The log posterior by Laplace's method, with the slab variance integrated out."""
    terms, slots = len(problem.moment), len(subset.index)
    rate = problem.noise_rate + factor.residual / 2
    noise_variance = rate / problem.noise_shape
    slab_precision = gather(problem.slab_precision, subset.index)
    slab_shape = problem.slab_shape + subset.size / 2
    slab_rate = problem.slab_rate + slab_precision @ factor.mean**2 / (2 * noise_variance)
    slab_variance = slab_rate / slab_shape

    pivot = factor.rows[positions(slots), terms + positions(slots)] ** -2
    per_term = gather(problem.log_weight + jnp.log(2) * (problem.sign != 0), subset.index)
    per_term -= jnp.log(pivot / slab_precision + 1 / slab_variance) / 2
    optional = jnp.sum(subset.filled & gather(problem.counted, subset.index))
    score = (
        jnp.where(subset.filled, per_term, 0.0).sum()
        + at(problem.size_score, optional)
        + at(slab_score, subset.size)
        - slab_shape * jnp.log(slab_rate)
        - problem.noise_shape * jnp.log(rate / (problem.noise_rate + problem.energy / 2))
    )
    return Fit(subset._replace(coefficient=factor.mean), score, noise_variance, slab_variance)


def _misfit_with(
    problem: Scaled, misfit: Array, correlation: Array, precision: Array, candidate: Array
) -> Float[Array, " terms"]:
    """The misfit after adding each term; infinite for those that cannot be added."""
    usable = candidate & (precision > INDEPENDENT) & (problem.sign * correlation >= 0)
    after = jnp.maximum(misfit - correlation**2 / precision, 2 * problem.noise_rate)
    return jnp.where(usable, after, jnp.inf)


def _best_swap(
    problem: Scaled,
    subset: Subset,
    factor: Factor,
    discount: Float[Array, " terms"],
    candidate: Bool[Array, " terms"],
    removable: Bool[Array, " slots"],
    wanted: Bool[Array, ""],
) -> tuple[Array, Array, Array]:
    """The least misfit over all exchanges of one term, the slot it empties and the term it adds."""
    terms = len(problem.moment)
    misfit = factor.residual + 2 * problem.noise_rate

    def try_slot(slot: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        def accumulate(later: Array, total: Array) -> Array:
            row = at(factor.rows, later)
            return total + at(row, terms + slot) * row[:terms]

        # Each column's coefficient on this slot's term, when regressed on the subset.
        loading = lax.fori_loop(slot, subset.size, accumulate, jnp.zeros(terms))
        mean, variance = at(factor.mean, slot), at(factor.variance, slot)
        after = _misfit_with(
            problem,
            misfit + mean**2 / variance,
            factor.correlation + loading * (mean / variance),
            factor.precision + loading**2 / variance,
            candidate & at(removable, slot),
        ) * (discount / at(discount, at(subset.index, slot)))
        return jnp.minimum(after, best[0]), jnp.where(after < best[0], slot, best[1])

    start = (jnp.full(terms, jnp.inf), jnp.zeros(terms, jnp.int32))
    after, leaving = lax.fori_loop(jnp.int32(0), jnp.where(wanted, subset.size, 0), try_slot, start)
    entering = first_largest(-after)
    return at(after, entering), at(leaving, entering), entering
