"""Gram matrices of a regression, in all and by stretches of the data, with columns taken out."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._loops import namespace


class Eliminated(NamedTuple):
    """Parameters taken out of a regression: their best change, given the others'."""

    weights: Float[Any, "*segment eliminated column"]
    covariance: Float[Any, "*segment eliminated eliminated"]

    def change(self, others: Float[Any, " other"]) -> Float[Any, "*segment eliminated"]:
        return self.weights[..., 0] - self.weights[..., 1:] @ others


class Groups(NamedTuple):
    """Each group's matrix is that of `raw` in `columns`, less halves' weights and its transpose.

    Tempering reads only the diagonals and a few rows, so the matrices are not written out.
    """

    raw: Float[Any, "group raw raw"]
    columns: Int[Any, " column"]
    halves: Float[Any, "group eliminated column"]
    weights: Float[Any, "eliminated column"]

    @property
    def diagonal(self) -> Float[Any, "group column"]:
        own = namespace(*self).diagonal(self.raw, axis1=1, axis2=2)[:, self.columns]
        return own - 2 * (self.halves * self.weights[None]).sum(axis=1)

    def rows(self, wanted: Int[Any, " row"]) -> Float[Any, "group row column"]:
        own = self.raw[:, self.columns[wanted]][..., self.columns]
        own -= self.halves[..., wanted].transpose(0, 2, 1) @ self.weights[None]
        return own - self.weights[:, wanted].T[None] @ self.halves

    def times(self, vectors: Float[Any, "row column"]) -> Float[Any, "group row column"]:
        used = np.arange(len(self.columns))
        if namespace(vectors, *self) is np:
            used = used[vectors.any(axis=0)]
        return vectors[None, :, used] @ self.rows(used)

    def less(self, cross: Any, square: Any, weights: Any) -> "Groups":
        """With some directions projected out, given their rows and their own Gram matrices."""
        xp, kept = namespace(cross, weights, *self), weights.shape[1]
        # From both sides, so that rounding in the weights enters only to second order.
        half = cross[..., :kept] - square @ weights[None] / 2
        halves = xp.concatenate([self.halves[..., :kept], half], axis=1)
        weights = xp.concatenate([self.weights[:, :kept], weights])
        return Groups(self.raw, self.columns[:kept], halves, weights)


class Grams(NamedTuple):
    total: Float[Any, "column column"]  # with the priors of what was taken out
    groups: Groups

    @classmethod
    def of(cls, raw: Float[Any, "group raw raw"], columns: Int[Any, " column"]) -> "Grams":
        """A column that has overflowed is emptied, unless the target has too."""
        xp, count = namespace(raw, columns), len(columns)
        good = xp.isfinite(xp.diagonal(raw, axis1=1, axis2=2).sum(axis=0))
        if xp is not np or not good.all():
            raw = xp.where(xp.outer(good, good)[None] | ~good[0], raw, 0.0)
        groups = Groups(raw, columns, xp.zeros((len(raw), 0, count)), xp.zeros((0, count)))
        return cls(raw.sum(axis=0)[columns][:, columns], groups)

    def eliminated(self, pull: Any, spread: Any) -> tuple["Grams", Eliminated]:
        """Project out the last columns, whose changes are normal about `pull` beforehand."""
        total, taken = _eliminated(self.total, pull, spread)
        cross = self.groups.rows(np.arange(len(total), len(self.total)))
        return Grams(total, self.groups.less(cross, cross[..., len(total) :], taken.weights)), taken

    def loosened(self, ways: Float[Any, "way column"]) -> "Grams":
        """With a standard normal change along each of these ways projected out."""
        xp, ones = namespace(self.total, ways), np.ones(len(ways))
        side = ways @ self.total
        total, taken = _eliminated(
            xp.block([[self.total, side.T], [side, side @ ways.T]]), 0 * ones, ones
        )
        cross = self.groups.times(ways)
        return Grams(total, self.groups.less(cross, cross @ ways.T[None], taken.weights))


def _eliminated(
    gram: Float[Any, "column column"], pull: Any, spread: Any
) -> tuple[Float[Any, "kept kept"], Eliminated]:
    xp, count = namespace(gram, pull, spread), len(pull)
    kept = len(gram) - count
    rows = xp.hstack([pull[:, None], xp.zeros((count, kept - 1)), xp.eye(count)]) / spread[:, None]
    total = xp.nan_to_num(gram[kept:] + rows[:, kept:].T @ rows)
    norms = xp.sqrt(xp.abs(xp.diag(total[:, kept:])))
    scales = xp.outer(norms, norms)
    covariance = xp.linalg.inv(total[:, kept:] / scales + 1e-14 * xp.eye(count)) / scales
    weights = covariance @ total[:, :kept]
    left = gram[kept:, :kept] - gram[kept:, kept:] @ weights
    prior = rows[:, :kept] - rows[:, kept:] @ weights
    first = xp.concatenate([gram[kept:, :kept], weights, prior])
    projected = first.T @ xp.concatenate([-weights, -left, prior])
    return projected + gram[:kept, :kept], Eliminated(weights, covariance)
