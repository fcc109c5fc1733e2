"""The posteriors of a formulation's regressions as one, and the model that stands for them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .._formulations.common import Part
from .._loops import namespace
from .._sampler import Posterior
from .._subsets import labels, projected

KEPT_DRAWS = 2000
_EXACT, _PART_OF = 1e-13, 1e-3  # rounding in a correlation matrix, and in its null vector
_ENOUGH = 100  # draws, for a mean within a tenth of a deviation


@dataclass(frozen=True)
class Pooled:
    """The posteriors of separate regressions, side by side."""

    draws: Float[np.ndarray, "draw column"]
    selected: Bool[np.ndarray, " column"]
    values: Float[np.ndarray, " column"]
    gram: Float[np.ndarray, "column column"]  # for errors of unit variance
    moment: Float[np.ndarray, " column"]
    cost: Float[np.ndarray, " column"]

    @classmethod
    def of(cls, parts: Sequence[Part], posteriors: Sequence[Posterior], size: int) -> "Pooled":
        count = posteriors[0].noise_variance.size
        draws, gram = np.zeros((count, size)), np.zeros((size, size))
        values, moment, cost = np.zeros((3, size))
        for part, posterior in zip(parts, posteriors, strict=True):
            own = _without_spares(posterior.coefficients.reshape(count, -1), part)
            draws[:, part.columns], values[part.columns] = own, _values(own, part)
            allowed, variance = part.constraints.allowed, posterior.noise_variance.mean()
            usable = np.where(np.outer(allowed, allowed), part.problem.gram, 0.0)
            gram[np.ix_(part.columns, part.columns)] = usable / variance
            moment[part.columns] = np.where(allowed, part.problem.moment, 0.0) / variance
            cost[part.columns] = part.constraints.cost
        return cls(draws, values != 0, values, gram, moment, cost)

    @property
    def thinned(self) -> Float[np.ndarray, "kept column"]:
        return self.draws[np.linspace(0, len(self.draws) - 1, KEPT_DRAWS).astype(int)]

    def given(self, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Gram matrix and moment with the columns `held` fitted and projected out."""
        return projected(self.gram, self.moment, held)[:2]


def _without_spares(draws: Float[np.ndarray, "draw column"], part: Part) -> np.ndarray:
    """Where likely changes are exact sums of each other, the same draws with one of them at 0.

    A common factor is the sum of its parts, and the slab would rather share a huge change out.
    """
    gram = np.asarray(part.problem.gram)
    while True:
        likely = np.flatnonzero(((draws != 0).mean(axis=0) > 0.5) & part.constraints.physical)
        if len(likely) < 3:
            return draws
        norms = np.sqrt(np.diag(gram)[likely])
        sizes, ways = np.linalg.eigh(gram[np.ix_(likely, likely)] / np.outer(norms, norms))
        inside = np.abs(ways[:, 0]) > _PART_OF
        columns, way = likely[inside], ways[inside, 0] / norms[inside]
        rows = np.flatnonzero((draws[:, columns] != 0).all(axis=1))
        fixed = part.constraints.forced[columns].any() or part.constraints.sign[columns].any()
        if sizes[0] > _EXACT or fixed or not len(rows):
            return draws
        own = draws[np.ix_(rows, columns)]
        left = own.mean(axis=0) - np.outer(own.mean(axis=0) / way, way)
        spare = int(np.argmin(np.abs(left) @ norms[inside]))
        own -= np.outer(own[:, spare] / way[spare], way)
        own[:, spare], draws = 0.0, draws.copy()
        draws[np.ix_(rows, columns)] = own


def _values(draws: Float[np.ndarray, "draw column"], part: Part) -> Float[np.ndarray, " column"]:
    drawn, values = draws.any(axis=0), np.zeros(draws.shape[1])
    physical = np.broadcast_to(part.constraints.physical, draws.shape[1])
    values[drawn] = _of_drawn(draws[:, drawn], physical[drawn])
    return values


def _holding(draws: np.ndarray, chosen: np.ndarray, among: np.ndarray) -> np.ndarray:
    return ((draws != 0) == chosen[None])[:, among].all(axis=1)


def _of_drawn(draws: np.ndarray, physical: np.ndarray) -> np.ndarray:
    """The changes are chosen first, so that doubt about a flaw does not decide among them."""
    values = point_estimate(draws * physical[None])
    alike = _holding(draws, values != 0, physical)
    # Two terms that are the same on the data may share one coefficient. One is then enough.
    if np.count_nonzero(values) > 1:
        scores = np.abs(values) / (draws[alike].std(axis=0) + 1e-300)
        weakest = np.argmin(np.where(values != 0, scores, np.inf))
        fewer = _holding(draws, (values != 0) & (np.arange(len(values)) != weakest), physical)
        if scores[weakest] < 1 and fewer.sum() >= _ENOUGH:
            alike, values = fewer, draws[fewer].mean(axis=0) * physical
    values = values + point_estimate(draws[alike] * ~physical[None])
    # A term's size may depend on a flaw, so all come from the same draws if there are enough.
    same = ((draws != 0) == (values != 0)[None]).all(axis=1)
    return draws[same].mean(axis=0) if same.sum() >= _ENOUGH else values


def point_estimate(draws: Float[Any, "draw column"]) -> Float[Any, " column"]:
    """The mean of the draws that hold exactly the terms with a probability above one half.

    Where rivals share the probability, no such model may be plausible; the most visited one is.
    """
    xp, included = namespace(draws), draws != 0
    usual = (included == (included.mean(axis=0, keepdims=True, dtype=float) > 0.5)).all(axis=1)
    models = (included * labels(np.arange(draws.shape[1]))[None]).sum(axis=1)
    ranked = xp.sort(models)
    visits = xp.searchsorted(ranked, models, "right") - xp.searchsorted(ranked, models)
    matches = xp.where(usual.sum() < visits.max() / 2, models == models[xp.argmax(visits)], usual)
    return (1.0 * matches) @ draws / matches.sum()
