"""A set of included terms held in slots, and its Cholesky factor carried across all columns."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .scaling import JITTER, Scaled


def at(array: Array, position: Int[Array, ""]) -> Array:
    """`array[position]` without the handling of negative positions, which is slow to trace."""
    return lax.dynamic_index_in_dim(array, position, keepdims=False, allow_negative_indices=False)


def gather(array: Array, positions: Int[Array, " slots"]) -> Array:
    """`array[positions]`, for positions known to be in range."""
    return array.at[positions].get(mode="promise_in_bounds", wrap_negative_indices=False)


def positions(length: int) -> Int[Array, " length"]:
    return lax.iota(jnp.int32, length)


def first_largest(values: Float[Array, " length"]) -> Int[Array, ""]:
    return lax.argmax(values, 0, jnp.int32)


class Subset(NamedTuple):
    """The first `size` slots hold the included terms, in no order; the others hold leftovers."""

    index: Int[Array, " slots"]  # pyright: ignore[reportIncompatibleMethodOverride]
    coefficient: Float[Array, " slots"]
    size: Int[Array, ""]
    included: Bool[Array, " terms"]

    @classmethod
    def empty(cls, slots: int, terms: int) -> "Subset":
        size = jnp.zeros((), jnp.int32)
        return cls(jnp.zeros(slots, jnp.int32), jnp.zeros(slots), size, jnp.zeros(terms, bool))

    @property
    def filled(self) -> Bool[Array, " slots"]:
        return positions(len(self.index)) < self.size

    def add(self, term: Array, coefficient: Array | float, when: Array) -> "Subset":
        here = when & (positions(len(self.index)) == self.size)
        return Subset(
            jnp.where(here, term, self.index),
            jnp.where(here, coefficient, self.coefficient),
            self.size + when,
            self.included | (when & (positions(len(self.included)) == term)),
        )

    def drop(self, slot: Array, when: Array) -> "Subset":
        here = when & (positions(len(self.index)) == slot)
        last = self.size - 1
        return Subset(
            jnp.where(here, at(self.index, last), self.index),
            jnp.where(here, at(self.coefficient, last), self.coefficient),
            self.size - when,
            self.included & ~(when & (positions(len(self.included)) == at(self.index, slot))),
        )

    def fill(self, wanted: Bool[Array, " terms"], coefficients: Float[Array, " terms"]) -> "Subset":
        """Add the wanted terms that are missing, as far as the slots go."""

        def unfinished(subset: Subset) -> Array:
            return jnp.any(wanted & ~subset.included) & (subset.size < len(subset.index))

        def add_next(subset: Subset) -> Subset:
            term = first_largest(wanted & ~subset.included)
            return subset.add(term, at(coefficients, term), jnp.array(True))

        return lax.while_loop(unfinished, add_next, self)


class Factor(NamedTuple):
    """With `L L' = gram[S, S] + ridge`, `rows` is `inverse(L) @ [gram[S, :], identity]`.

    Rows past the subset's size are leftovers. Adding an excluded term would lower `residual` by
    `correlation² / precision`; dropping an included one would raise it by `mean² / variance`.
    """

    rows: Float[Array, "slots terms+slots"]
    whitened: Float[Array, " slots"]  # inverse(L) @ moment[S]
    precision: Float[Array, " terms"]
    correlation: Float[Array, " terms"]
    mean: Float[Array, " slots"]
    variance: Float[Array, " slots"]  # at a noise variance of one
    residual: Float[Array, ""]


def widen(problem: Scaled, slots: int) -> Float[Array, "terms terms+slots"]:
    """The Gram matrix with room for the identity, so that one row operation serves both."""
    return jnp.pad(problem.gram, ((0, 0), (0, slots)))


def factorize(
    problem: Scaled,
    wide_gram: Float[Array, "terms terms+slots"],
    subset: Subset,
    ridge: Float[Array, " terms"],
    workspace: Float[Array, "slots terms+slots"],
    skipped: Bool[Array, " slots"] | None = None,
) -> Factor:
    """Factor the subset, but for `skipped` slots, in `size² × terms / 2` multiplications.

    It starts afresh each time, since updates would pile up rounding among collinear terms.
    """
    terms, width = wide_gram.shape
    slots = width - terms

    def eliminate(slot: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        rows, whitened, squares, products = carry
        term = at(subset.index, slot)

        def subtract(earlier: Array, row: Array) -> Array:
            other = lax.dynamic_slice(rows, (earlier, term), (1, 1), allow_negative_indices=False)
            return row - other[0, 0] * at(rows, earlier)

        row = jnp.where(positions(width) == terms + slot, 1.0, at(wide_gram, term))
        row = lax.fori_loop(jnp.int32(0), slot, subtract, row)
        weight = lax.rsqrt(jnp.maximum(at(row, term), JITTER) + at(ridge, term))
        if skipped is not None:
            weight = jnp.where(at(skipped, slot), 0.0, weight)
        row = row * weight
        value = (at(problem.moment, term) - at(products, term)) * weight
        return (
            lax.dynamic_update_index_in_dim(rows, row, slot, 0, allow_negative_indices=False),
            jnp.where(positions(slots) == slot, value, whitened),
            squares + row * row,
            products + row * value,
        )

    start = (workspace, jnp.zeros(slots), jnp.zeros(width), jnp.zeros(width))
    rows, whitened, squares, products = lax.fori_loop(jnp.int32(0), subset.size, eliminate, start)
    return Factor(
        rows=rows,
        whitened=whitened,
        precision=jnp.maximum(1 + JITTER - squares[:terms], JITTER) + ridge,
        correlation=problem.moment - products[:terms],
        mean=products[terms:],
        variance=jnp.where(squares[terms:] > 0, squares[terms:], 1.0),
        residual=jnp.maximum(problem.energy - whitened @ whitened, 0.0),
    )
