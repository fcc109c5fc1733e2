"""Weighted sums of a basis, and their slopes, at the cost of the expressions that are in use.

A filter offers hundreds of terms and holds a handful. Affine ones are folded into one matrix, and a
loop visits the others that have a load, so another choice of terms compiles nothing.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .basis import Basis
from .templates import Template, applied

Linearised = tuple[Float[Array, " row"], Float[Array, "row variable"]]


class _Curved(eqx.Module):
    """Expressions that are not affine. The first `count` have a load."""

    count: Int[Array, ""]
    kinds: Int[Array, " member"]  # places in `templates`
    weights: Float[Array, "member argument variable"]
    offsets: Float[Array, "member argument"]
    loads: Float[Array, "member row"]
    templates: tuple[Template, ...] = eqx.field(static=True)

    def added(self, variables: Float[Array, " variable"], sums: Linearised) -> Linearised:
        branches = [functools.partial(_with_gradient, each) for each in self.templates]

        def add(member: Array, sums: Linearised) -> Linearised:
            kind, weights, offsets, loads = (
                jax.lax.dynamic_index_in_dim(each, member, 0, False, allow_negative_indices=False)
                for each in (self.kinds, self.weights, self.offsets, self.loads)
            )
            arguments = (weights * variables[None]).sum(axis=1) + offsets
            value, gradient = jax.lax.switch(kind, branches, arguments)
            slopes = (gradient[:, None] * weights).sum(axis=0)
            return sums[0] + value * loads, sums[1] + jnp.outer(loads, slopes)

        return jax.lax.fori_loop(0, self.count, add, sums)


@functools.partial(jax.jit, static_argnums=0)
def _with_gradient(template: Template, arguments: Array) -> tuple[Array, Array]:
    value, gradient = jax.value_and_grad(lambda each: applied(template, each, jnp))([*arguments])
    return value, jnp.stack(gradient)


class Combination(eqx.Module):
    constant: Float[Array, " row"]
    slopes: Float[Array, "row variable"]
    curved: tuple[_Curved, ...]

    @classmethod
    def of(cls, basis: Basis, loads: Float[Any, "row expression"]) -> "Combination":
        """`loads` has the expressions in the order in which `basis` evaluates them."""
        widest = max((arity for _, arity, _ in basis.groups), default=0)
        kinds, slots, start = [], [], 0
        for kind, (_, arity, count) in enumerate(basis.groups):
            kinds += [kind] * count
            # A template ignores the arguments past its own.
            slots += [start + k + count * (np.arange(widest) % arity) for k in range(count)]
            start += arity * count
        kinds, slots = np.array(kinds, int), np.array(slots, int).reshape(len(kinds), widest)
        templates = tuple(template for template, _, _ in basis.groups)
        affine = np.array([templates[kind] == 0 for kind in kinds], bool)
        weights, offsets, loads = map(jnp.asarray, (basis.weights, basis.offsets, loads))
        own, first = loads[:, affine], slots[affine, :1].ravel()
        constant, slopes = own @ offsets[first], own @ weights[first]
        if affine.all():
            return cls(constant, slopes, ())
        used = (loads != 0).any(axis=0) & ~affine
        # As a stable sort would, which a fused loop cannot do.
        earlier = jnp.where(jnp.tri(len(used), k=-1, dtype=bool), used[None], False).sum(axis=1)
        places = jnp.arange(len(used))
        members = (places[None] * (used[None] & (earlier[None] == places[:, None]))).sum(axis=1)
        kinds, slots = jnp.asarray(kinds)[members], jnp.asarray(slots)[members]
        tables = weights[slots], offsets[slots], loads.T[members]
        return cls(constant, slopes, (_Curved(used.sum(), kinds, *tables, templates),))

    def __add__(self, other: "Combination") -> "Combination":
        sums = self.constant + other.constant, self.slopes + other.slopes
        return Combination(*sums, self.curved + other.curved)

    def linearised(self, variables: Float[Array, " variable"]) -> Linearised:
        sums = self.constant + (self.slopes * variables[None]).sum(axis=1), self.slopes
        for part in self.curved:
            sums = part.added(variables, sums)
        return sums
