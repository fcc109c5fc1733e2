"""The model and its candidate terms as arrays and pure functions, for use inside `jit`."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._terms import Basis, Term, Unknown
from .model import Model, layout_of, physics_of


class Dynamics(eqx.Module):
    """mass × highest derivatives = nominal forces + loads × coefficients × terms + extra force.

    A `point` is the vector of time, states, inputs and the unknowns inside terms.
    """

    nominal: Basis
    terms: Basis
    loads: Float[np.ndarray, "equation term"]
    mass: Basis | None  # None when it is constant
    inverse_mass: Float[np.ndarray, "equation equation"]
    sensors: Basis
    orders: tuple[int, ...] = eqx.field(static=True)
    feedthrough: bool = eqx.field(static=True)  # some sensor feels the forces directly

    @classmethod
    def of(
        cls,
        model: Model,
        terms: Sequence[Term] = (),
        unknowns: Sequence[Unknown] = (),
        sensors: Sequence[Any] = (),
    ) -> "Dynamics":
        variables = [*layout_of(model).variables, *(unknown.name for unknown in unknowns)]
        rows = {name: row for row, name in enumerate(model.equations)}
        loads = np.zeros((len(rows), len(terms)))
        for column, term in enumerate(terms):
            for equation, weight in term.loads:
                loads[rows[equation], column] = weight
        entries = [entry for row in physics_of(model).mass for entry in row]
        varies = any(entry.free_symbols for entry in entries)
        measured = {variable.name for sensor in sensors for variable in sensor.free_symbols}
        return cls(
            nominal=Basis.of(physics_of(model).forces, variables),
            terms=Basis.of([term.expression for term in terms], variables),
            loads=loads,
            mass=Basis.of(entries, variables) if varies else None,
            inverse_mass=np.eye(len(rows))
            if varies
            else np.linalg.inv(np.array(physics_of(model).mass, float)),
            sensors=Basis.of(sensors, [*variables, *layout_of(model).highest]),
            orders=tuple(layout_of(model).orders.values()),
            feedthrough=bool(measured & {*layout_of(model).highest, *model.inputs}),
        )

    def weighted(self, coefficients: Float[ArrayLike, " term"]) -> "Dynamics":
        """With the coefficients folded into the loads, ready for `highest` and `rate`."""
        coefficients = jnp.asarray(coefficients)
        loads = (self.loads * coefficients)[:, self.terms.order]
        terms = self.terms.only(coefficients != 0)
        return eqx.tree_at(lambda dynamics: (dynamics.terms, dynamics.loads), self, (terms, loads))

    def mobility(self, point: Float[Array, " variable"]) -> Float[Array, "equation equation"]:
        """The inverse of the mass matrix."""
        if self.mass is None:
            return jnp.asarray(self.inverse_mass)
        return _inverse(self.mass.in_order(point).reshape(self.inverse_mass.shape))

    def highest(
        self, point: Float[Array, " variable"], force: Float[Array, " equation"]
    ) -> Float[Array, " equation"]:
        total = self.nominal.in_order(point) + self.loads @ self.terms(point) + force
        return self.mobility(point) @ total

    def rate(
        self, point: Float[Array, " variable"], force: Float[Array, " equation"]
    ) -> Float[Array, " state"]:
        """The derivative of the state."""
        size = sum(self.orders)
        chain = np.eye(size, k=1) * (1 - self.placement.sum(axis=1, keepdims=True))
        return chain @ point[1 : 1 + size] + self.placement @ self.highest(point, force)

    def measure(
        self, point: Float[Array, " variable"], force: Float[Array, " equation"]
    ) -> Float[Array, " sensor"]:
        highest = self.highest(point, force) if self.feedthrough else jnp.zeros_like(force)
        return self.sensors.in_order(jnp.concatenate([point, highest]))

    @property
    def placement(self) -> Float[np.ndarray, "state equation"]:
        """Puts each highest derivative in the row of the state that it is the rate of."""
        return np.eye(sum(self.orders))[:, np.cumsum(self.orders) - 1]


def _inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Gauss-Jordan elimination with pivoting, since LAPACK cannot be called in a fused loop."""
    size = len(matrix)
    table = jnp.concatenate([matrix, jnp.eye(size)], axis=1)
    for column in range(size):
        here = (np.arange(size) == column)[:, None]
        sizes = jnp.where(np.arange(size) >= column, jnp.abs(table[:, column]), -1.0)
        best = (jnp.arange(size) == jnp.argmax(sizes))[:, None]
        pivot = jnp.where(best, table, 0.0).sum(axis=0)
        table = jnp.where(best, table[column], table)
        pivot = pivot / pivot[column]
        table = jnp.where(here, pivot, table - jnp.outer(table[:, column], pivot))
    return table[:, size:]
