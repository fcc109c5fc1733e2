"""Evaluate many expressions at once, in a program whose size does not grow with their number.

Expressions that share a template are one vector operation, and every number sits in an array. So
models that differ only in their numbers share one compiled program.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .templates import Template, applied, split


class Basis(eqx.Module):
    """Expressions as one function of a vector of variables.

    Values come grouped by template: `order[i]` is the expression that entry `i` holds.
    """

    weights: Float[np.ndarray, "argument variable"]
    offsets: Float[np.ndarray, " argument"]
    owners: np.ndarray
    order: np.ndarray
    varies: Bool[np.ndarray, " expression"]  # it has a variable
    groups: tuple[tuple[Template, int, int], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, expressions: Sequence[Any], variables: Sequence[str]) -> "Basis":
        splits = [split(expression) for expression in expressions]
        members: dict[Template, list[int]] = {}
        for index, (template, _) in enumerate(splits):
            members.setdefault(template, []).append(index)
        groups = tuple((t, len(splits[m[0]][1]), len(m)) for t, m in members.items())
        slots = [(i, a) for t, arity, _ in groups for a in range(arity) for i in members[t]]
        column = {name: index for index, name in enumerate(["", *variables])}
        table = np.zeros((len(slots), len(column)))
        for row, (index, argument) in enumerate(slots):
            for name, weight in splits[index][1][argument]:
                table[row, column[name]] = weight
        owners = np.array([index for index, _ in slots], int)
        order = np.array([index for group in members.values() for index in group], int)
        varies = np.isin(np.arange(len(order)), owners[table[:, 1:].any(axis=1)])
        return cls(table[:, 1:].copy(), table[:, 0].copy(), owners, order, varies, groups)

    def only(self, active: Bool[Array | np.ndarray, " expression"]) -> "Basis":
        """Hold the other expressions constant, so that one that overflows poisons nothing."""
        keep = jnp.asarray(active)[self.owners]
        weights = jnp.where(keep[:, None], self.weights, 0.0)
        offsets = jnp.where(keep, self.offsets, 1.0)
        return eqx.tree_at(lambda basis: (basis.weights, basis.offsets), self, (weights, offsets))

    def grouped(self, variables: Float[Any, " variable *sample"], xp: Any = jnp) -> list[Any]:
        """The values, one array per template."""
        arguments = self.weights @ variables
        arguments += self.offsets.reshape(-1, *[1] * (variables.ndim - 1))
        return self.applied(arguments, xp)

    def applied(self, arguments: Float[Any, " argument *sample"], xp: Any = jnp) -> list[Any]:
        values, start = [], 0
        for template, arity, count in self.groups:
            parts = [arguments[start + a * count : start + (a + 1) * count] for a in range(arity)]
            values.append(applied(template, parts, xp))
            start += arity * count
        return values

    def __call__(self, variables: Float[Array, " variable"]) -> Float[Array, " expression"]:
        """The values in the order of `order`."""
        return jnp.concatenate([jnp.zeros(0), *self.grouped(variables)])

    def in_order(self, variables: Float[Array, " variable"]) -> Float[Array, " expression"]:
        """The values in the order in which the expressions were given."""
        matches = self.order[None, :] == jnp.arange(len(self.order))[:, None]
        return jnp.where(matches, self(variables)[None], 0.0).sum(axis=1)
