"""The force that each candidate term would add for a unit of its coefficient."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._terms import Basis
from .shifts import Shifts
from .system import System


class Columns(eqx.Module):
    """The terms in the order in which their basis evaluates them, then the parameters' changes.

    Tables have their long axis last, along which the processor takes several numbers at once.
    """

    terms: Basis
    weights: Float[Any, "variable argument"]
    loads: Float[Any, "equation term"]
    owners: Float[Any, "change term"]
    chosen: Int[Array, " term"] | None  # their places among all terms; None for all
    shifts: Shifts | None
    table: Float[Array, "1+sensed equation*change"] | None  # of shifts that are linear

    @classmethod
    def of(
        cls,
        plain: System,
        usable: Bool[Array, " all"],
        shifts: Shifts | None,
        chosen: Int[Array, " term"] | None = None,
    ) -> "Columns":
        """`shifts` are those of the weighted system."""
        terms, table = plain.terms.only(usable), None
        variables, equations = terms.weights.shape[1], len(plain.orders)
        owners = shifts.owners if shifts else jnp.zeros((0, len(usable)))
        if shifts and shifts.linear:

            def twice(sensed: Array) -> tuple[Array, Array]:
                slopes = shifts.slopes(sensed[:variables], sensed[variables:]).ravel()
                return slopes, slopes

            rises, first = jax.jacfwd(twice, has_aux=True)(jnp.zeros(variables + equations))
            table = jnp.vstack([first, rises.T])
        order = terms.order if chosen is None else terms.order[chosen]
        loads, owners = ((each * usable[None])[:, order] for each in (plain.loads, owners))
        return cls(terms, terms.weights.T, loads, owners, chosen, shifts, table)

    def forces(self, point: Array, highest: Array) -> Float[Array, "equation term+change"]:
        arguments = (point[None] @ self.weights)[0] + self.terms.offsets
        values = jnp.concatenate([jnp.zeros(0), *self.terms.applied(arguments)])
        values = values if self.chosen is None else values[self.chosen]
        by_change: Any = jnp.zeros((len(highest), 0))
        if self.table is not None:
            sensed = jnp.concatenate([jnp.ones(1), point, highest])
            by_change = (sensed[None] @ self.table).reshape(len(highest), -1)
        elif self.shifts:
            by_change = self.shifts.slopes(point, highest)
        return jnp.hstack([self.loads * values[None], by_change])

    def of_terms(self, columns: Float[Array, "row term+change"]) -> Float[Array, "row term"]:
        """With each parameter's column in the place of its term."""
        own, changes = jnp.split(columns, [self.loads.shape[1]], axis=1)
        return own + changes @ self.owners
