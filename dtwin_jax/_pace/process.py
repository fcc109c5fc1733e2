"""The nodes of a pace, its covariance there, and what stages of growth see of it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .growth import Growth

_INSIDE, _AHEAD, _BEHIND = 32, 32, 4  # nodes
_REACH = 100.0  # of the last node, in sizes of the damage; the pace is constant beyond
# Of the logarithm of a jump in the pace: nine in ten lie between a half and fivefold.
JUMP = 0.5, 0.7
_EVER = 1 / 3  # the probability that a law gives way to another; under 1/2, it keeps the median


class Grid(NamedTuple):
    """`nodes` rise. `size` is their logarithm, as far as it exists, about the readings' middle.

    `age` is the time at which the damage typically gets there, in lengths of the record.
    """

    nodes: Float[Any, " node"]
    size: Float[Any, " node"]
    age: Float[Any, " node"]

    @classmethod
    def of(cls, growths: Sequence[Growth]) -> "Grid":
        sign = growths[0].sign
        reached = sign * np.concatenate([growth.path for growth in growths])
        low, high = reached.min(), reached.max()
        span = high - low
        knee = max(np.abs(reached).min() / 4, span / 100)
        middle = np.arcsinh(np.array([low, high]) / knee).mean()

        def size(damage: np.ndarray) -> np.ndarray:
            return np.arcsinh(damage / knee) - middle

        exponent = _exponent(growths, [size(sign * growth.middles) for growth in growths])

        def age(damage: np.ndarray) -> np.ndarray:
            slowness = np.exp(-exponent * size((damage[1:] + damage[:-1]) / 2))
            return np.concatenate([[0.0], np.cumsum(np.diff(damage) * slowness)])

        # Half by age and half by damage, so that neither the slow start nor the end is coarse.
        fine = np.linspace(low, high, 512)
        ages = age(fine)
        progress = ages / ages[-1] + (fine - low) / span
        inside = np.interp(np.linspace(0, 2, _INSIDE), progress, fine)
        ahead = np.geomspace(high - inside[-2], _REACH * max(span, abs(high)), _AHEAD)
        behind = np.geomspace(span, inside[1] - low, _BEHIND)
        nodes = np.concatenate([low - behind, inside, high + ahead])
        columns = np.array([sign * nodes, size(nodes), age(nodes) / ages[-1]])
        return cls(*columns[:, :: int(sign)])

    def jumps(self, last: float, count: int, rng: np.random.Generator) -> Float[Any, "count node"]:
        """Changes of law beyond the damage `last`. Half come within one more record's length."""
        ahead = self.age - np.interp(last, self.nodes, self.age)
        share = rng.random((count, 1)) / _EVER
        return (np.maximum(ahead, 0) * (1 - share) > share) * rng.normal(*JUMP, (count, 1))

    def near(self, views: Sequence["View"]) -> tuple["Grid", list["View"]]:
        """Only the nodes that these views see, and the views of those."""
        seen = np.flatnonzero(np.concatenate([view.weights for view in views]).any(axis=0))
        cut = slice(max(seen[0] - 1, 0), seen[-1] + 2)
        narrowed = [view._replace(weights=view.weights[:, cut]) for view in views]
        return Grid(*(column[cut] for column in self)), narrowed


def _exponent(growths: Sequence[Growth], sizes: Sequence[np.ndarray]) -> float:
    """Of the power law nearest to the growth, drawn to 0 where the damage has hardly moved."""
    products = squares = 0.0
    for growth, size in zip(growths, sizes, strict=True):
        where = growth.shares @ size / growth.shares.sum(axis=1)
        where -= where.mean()
        products += where @ growth.pace(growth.sign * np.diff(growth.time))
        squares += where @ where
    return float(np.clip(products / (squares + 0.1), -3, 3))


class View(NamedTuple):
    """How one machine's stages see the pace."""

    weights: Float[Any, "stage node"]
    errors: Float[Any, "3 stage stage"]  # the growth's two, and white noise in the pace

    @classmethod
    def of(cls, growth: Growth, grid: Grid) -> "View":
        # A step may pass many nodes, so each is looked at in several places.
        within = (np.arange(8) + 0.5) / 8
        places = growth.path[:-1, None] + np.diff(growth.path)[:, None] * within
        hats = np.array([np.interp(places, grid.nodes, row) for row in np.eye(len(grid.nodes))])
        steps = np.diff(growth.time)
        held = growth.shares * steps
        held /= held.sum(axis=1, keepdims=True)
        ages = np.interp([growth.path[0], growth.path[-1]], grid.nodes, grid.age)
        white = held / (steps / steps.sum() * max(np.ptp(ages), 1e-6)) @ held.T
        return cls(held @ hats.mean(axis=2).T, np.concatenate([growth.errors, white[None]]))

    def covariance(self, pace: Any, noise: Any) -> Float[Any, "*batch stage stage"]:
        """Of the stages, from that of the pace and the three factors on the errors."""
        errors = (noise[..., None, None] ** 2 * self.errors).sum(axis=-3)
        return self.weights @ pace @ self.weights.swapaxes(-1, -2) + errors


class Spread(NamedTuple):
    """Deviations of one machine's pace: in level, in the law's exponent, and along the way."""

    level: Float[Any, " *batch"]
    tilt: Float[Any, " *batch"]
    wander: Float[Any, " *batch"]
    memory: Float[Any, " *batch"]  # the age over which the wander forgets
    flutter: Float[Any, " *batch"]  # a wander that forgets from one node to the next

    def covariance(self, grid: Grid, xp: Any = np) -> Float[Any, "*batch node node"]:
        level, tilt, wander, memory, flutter = (xp.asarray(each)[..., None, None] for each in self)
        cells, apart = (
            xp.abs(xp.gradient(grid.age))[None],
            xp.abs(grid.age[:, None] - grid.age[None]),
        )

        def wandering(sd: Any, memory: Any) -> Any:
            # A node stands for the mean over its cell, which wanders less if the cell is long.
            calm = sd * xp.sqrt(xp.minimum(1.0, 2 * memory / (cells + 1e-300)))
            return calm * calm.swapaxes(-1, -2) * xp.exp(-apart / memory)

        steady = level**2 + tilt**2 * xp.outer(grid.size, grid.size)
        return steady + wandering(wander, memory) + wandering(flutter, 1 / _INSIDE)
