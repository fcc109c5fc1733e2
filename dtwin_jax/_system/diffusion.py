"""The unmeasured white force."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import sympy
from jaxtyping import Array, Float, Int

from .._candidates.diffusion import DiffusionTerm
from .._model import Layout
from .._terms import Basis, symbol


def plausible_diffusion(layout: Layout) -> list[DiffusionTerm]:
    """What the filter offers each equation in turn: 1, each z², each |z|."""
    states = [symbol(name) for name in layout.states]
    features = [sympy.S.One, *(z**2 for z in states), *map(sympy.Abs, states)]
    return [DiffusionTerm(name, name, each) for name in layout.coordinates for each in features]


class Diffusion(eqx.Module):
    features: Basis  # each expression once
    places: Int[np.ndarray, "3 term"]  # feature, first equation, second equation
    correlated: bool = eqx.field(static=True)
    varies: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls, terms: Sequence[DiffusionTerm], layout: Layout, variables: Sequence[str]
    ) -> "Diffusion":
        features = {each: k for k, each in enumerate(dict.fromkeys(t.expression for t in terms))}
        row = layout.coordinates.index
        places = [(features[t.expression], row(t.first), row(t.second)) for t in terms]
        return cls(
            Basis.of(list(features), variables),
            np.array(places, int).reshape(-1, 3).T,
            any(term.first != term.second for term in terms),
            any(each.free_symbols for each in features),
        )

    @property
    def present(self) -> bool:
        return bool(self.places.size)

    def root(
        self, weights: Float[Array, " term"], point: Float[Array, " variable"], size: int
    ) -> Float[Array, "equation equation"]:
        """Of the covariance rate."""
        values = self.features.in_order(point)
        feature, first, second = (
            place[:, None] == jnp.arange(count)[None]
            for place, count in zip(self.places, (len(values), size, size), strict=True)
        )
        weights = weights * jnp.where(feature, values[None], 0.0).sum(axis=1)
        entries = first[:, :, None] & second[:, None] | second[:, :, None] & first[:, None]
        covariance = (weights[:, None, None] * entries).sum(axis=0)
        return _cholesky(covariance) if self.correlated else jnp.diag(_root(jnp.diag(covariance)))


def _root(variance: Array) -> Array:
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1.0)), 0.0)


def _cholesky(covariance: Array) -> Array:
    """Of a fitted matrix, which need not be positive definite: what is in excess is left out."""
    columns = []
    for index in range(len(covariance)):
        pivot, limit = _root(covariance[index, index]), _root(jnp.diag(covariance))
        column = jnp.where(pivot > 0, covariance[:, index] / jnp.where(pivot > 0, pivot, 1.0), 0.0)
        column = jnp.clip(column, -limit, limit) * (np.arange(len(covariance)) >= index)
        covariance = covariance - jnp.outer(column, column)
        columns.append(column)
    return jnp.stack(columns, axis=1)
