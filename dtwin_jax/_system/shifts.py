"""The changes of a model's own numbers, which need not act linearly, and may act on its masses."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._candidates import Parameter, Term
from .._compute import inverse
from .._model import Physics, variation
from .._terms import Basis, affine_form, symbol


class Shifts(eqx.Module):
    """Both bases take a system's variables, the changes, and the highest derivatives."""

    forces: Basis  # what is added to each equation, but for what `inertia` holds
    inertia: Basis | None  # linear in the highest derivatives
    owners: Float[np.ndarray, "change term"]
    values: Float[Any, " change"]
    steady: bool = eqx.field(static=True)  # the masses do not depend on the state
    diagonal: bool = eqx.field(static=True)  # and no equation has another's highest derivative
    linear: bool = eqx.field(static=True)  # all that is added is affine in the variables

    @classmethod
    def of(cls, physics: Physics, terms: Sequence[Term], free: Sequence[str]) -> "Shifts | None":
        own = [k for k, term in enumerate(terms) if isinstance(term, Parameter)]
        if not own:
            return None
        layout, sizes = physics.layout, {terms[k].name: symbol(f"change {k}") for k in own}
        tops, parts = [*map(symbol, layout.highest)], variation.added(physics, sizes, free).values()
        forces, inertia = (
            [variation.total([p for p in each if p[1].has(*tops) == inert]) for each in parts]
            for inert in (False, True)
        )
        # A shape such as x'' + u has a part that is no inertia.
        rests = [each.xreplace(dict.fromkeys(tops, 0 * tops[0])) for each in inertia]
        forces = [force + rest for force, rest in zip(forces, rests, strict=True)]
        inertia = [
            sum(each.diff(top) * top for top in tops if each.has(top)) + 0 * tops[0]
            for each in inertia
        ]
        variables = [
            *layout.variables,
            *free,
            *(size.name for size in sizes.values()),
            *layout.highest,
        ]
        masses = [*inertia, *(entry for row in physics.mass for entry in row)]
        moving = {*map(symbol, (*layout.variables, *free))}
        others = [(i, j) for i in range(len(tops)) for j in range(len(tops)) if i != j]
        return cls(
            Basis.of(forces, variables),
            Basis.of(inertia, variables) if any(inertia) else None,
            np.eye(len(terms))[own],
            np.zeros(len(own)),
            all(moving.isdisjoint(each.free_symbols) for each in masses),
            all(physics.mass[i][j] == 0 and not inertia[i].has(tops[j]) for i, j in others),
            all(_is_affine(*part, moving) for each in parts for part in each),
        )

    def added(self, point: Array, highest: Array, values: Array) -> Float[Array, " equation"]:
        whole = jnp.concatenate([point, values, highest])
        forces = self.forces.in_order(whole)
        return forces if self.inertia is None else forces + self.inertia.in_order(whole)

    def at_values(self) -> Basis:
        """`forces`, of a system's variables alone."""
        forces, changes = self.forces, len(self.values)
        first = forces.weights.shape[1] - changes - len(forces.order)
        offsets = forces.offsets + forces.weights[:, first : first + changes] @ self.values
        return dataclasses.replace(forces, weights=forces.weights[:, :first], offsets=offsets)

    def force(self, point: Array) -> Float[Array, " equation"]:
        rest = jnp.zeros(len(self.forces.order))
        return self.forces.in_order(jnp.concatenate([point, self.values, rest]))

    def mobility(self, nominal: Any, point: Array) -> Float[Array, "equation equation"]:
        """The inverse of the changed mass matrix, from that of the nominal one."""
        if (inertia := self.inertia) is None:
            return nominal

        def inertial(highest: Array) -> Array:
            return inertia.in_order(jnp.concatenate([point, self.values, highest]))

        if self.diagonal:
            return nominal / (1 - jnp.diag(nominal) * inertial(jnp.ones(len(nominal))))[:, None]
        lost = jax.vmap(inertial, out_axes=1)(jnp.eye(len(nominal)))
        return inverse(jnp.eye(len(nominal)) - nominal @ lost)[0] @ nominal

    def slopes(self, point: Array, highest: Array) -> Float[Array, "equation change"]:
        return jax.jacfwd(lambda values: self.added(point, highest, values))(self.values)


def _is_affine(factor: Any, shape: Any, variables: set[Any]) -> bool:
    return affine_form(shape) is not None and variables.isdisjoint(factor.free_symbols)
