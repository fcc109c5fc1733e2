"""Subset simulation (Au and Beck): a small probability as a product of larger ones.

Each level runs Markov chains from the highest tenth of the level before, so only that tenth is
ever stored. A sample is a vector of standard normals and the number of a posterior draw.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

CHAIN_LENGTH = 10
_SMALLEST = 1e-9  # no level is opened below this probability
_ACCEPTANCE = 0.4
_NEW_DRAW = 0.3  # share of the moves that also try another posterior draw
_GENERATIONS = 2  # levels over which samples with one ancestor count as correlated

Peaks = Callable[[Float[np.ndarray, "chain dimension"], Int[np.ndarray, " chain"]], np.ndarray]


class Level(NamedTuple):
    peaks: Float[np.ndarray, "step chain"]
    rows: Int[np.ndarray, "step chain"]
    passed: Bool[np.ndarray, "step chain"]
    families: Int[np.ndarray, "step chain"]  # the chain; at the first level, the sample itself
    parents: Int[np.ndarray, " family"]  # in the level before


class _Samples(NamedTuple):
    normals: Float[np.ndarray, "chain dimension"]
    rows: Int[np.ndarray, " chain"]
    peaks: Float[np.ndarray, " chain"]
    families: Int[np.ndarray, " chain"]


@dataclass
class SubsetSimulation:
    """`peaks` gives each sample's largest margin; it fails if that is above 0."""

    peaks: Peaks
    dimension: int
    draws: int
    chains: int
    rng: np.random.Generator
    spread: float = 0.6  # of a move, in deviations; tuned as the chains run

    def run(self) -> list[Level]:
        """The levels. Samples have `passed` the next threshold, and in the last level the limit."""
        levels: list[Level] = []
        seeds, threshold, reached = None, -math.inf, 1.0
        while True:
            level, best = self._level(seeds, threshold)
            threshold = np.sort(level.peaks, axis=None)[-self.chains - 1]
            # Peaks tie where chains stood still or the motion cannot rise; ties are left behind.
            above = np.flatnonzero(best.peaks > threshold)
            reached *= len(above) / level.peaks.size
            if threshold > 0 or reached < _SMALLEST or not self.dimension:
                return [*levels, level]
            levels.append(level._replace(passed=level.peaks > threshold))
            chosen = np.resize(self.rng.permutation(above), self.chains)
            seeds = _Samples(*(part[chosen] for part in best))

    def _level(self, seeds: _Samples | None, threshold: float) -> tuple[Level, _Samples]:
        order = np.resize(self.rng.permutation(self.draws), (CHAIN_LENGTH, self.chains))
        own, history = np.arange(self.chains), []
        current, best = seeds and seeds._replace(families=own), None
        for step in range(CHAIN_LENGTH):
            if seeds is None or current is None:
                normals = self._normals()
                peaks = self.peaks(normals, order[step])
                current = _Samples(normals, order[step], peaks, own + step * self.chains)
            else:
                current = self._moved(current, threshold)
            best = _Samples(*map(np.copy, current)) if best is None else _highest(best, current)
            history.append(current[1:])
        rows, peaks, families = map(np.array, zip(*history, strict=True))
        parents = families.ravel() if seeds is None else seeds.families
        assert best is not None
        return Level(peaks, rows, peaks > 0, families, parents), best

    def _normals(self) -> Float[np.ndarray, "chain dimension"]:
        return self.rng.standard_normal((self.chains, self.dimension), np.float32)

    def _moved(self, current: _Samples, threshold: float) -> _Samples:
        """A Crank-Nicolson move, which keeps the normal law in any dimension."""
        normals = self._normals()
        normals *= self.spread
        normals += math.sqrt(1 - self.spread**2) * current.normals
        other = self.rng.random(self.chains) < _NEW_DRAW
        rows = np.where(other, self.rng.integers(self.draws, size=self.chains), current.rows)
        peaks = self.peaks(normals, rows)
        refused = peaks <= threshold
        normals[refused], rows[refused], peaks[refused] = (part[refused] for part in current[:3])
        accepted = np.sum(~refused & ~other) / max(np.sum(~other), 1)
        self.spread = min(self.spread * math.exp(accepted - _ACCEPTANCE), 1.0)
        return _Samples(normals, rows, peaks, current.families)


def _highest(best: _Samples, new: _Samples) -> _Samples:
    """Overwrite the samples of `best` that those of `new` outrank."""
    count = len(best.peaks)
    order = np.argsort(-np.concatenate([best.peaks, new.peaks]), kind="stable")
    leaving, entering = order[count:][order[count:] < count], order[:count][order[:count] >= count]
    for kept, part in zip(best, new, strict=True):
        kept[leaving] = part[entering - count]
    return best


def log_variance(levels: Sequence[Level]) -> float:
    """The variance of the logarithm of the product of the levels' shares.

    Errors are summed within families before they are squared. That allows for correlation along
    a chain, between chains with a common ancestor, and between levels.
    """
    errors = [
        np.bincount(level.families.ravel(), (level.passed / level.passed.mean() - 1).ravel())
        / level.passed.size
        for level in levels
    ]
    total = 0.0
    for index, own in enumerate(errors):
        summed, earlier = own, np.zeros_like(own)
        for older in range(index - 1, max(index - _GENERATIONS, 0) - 1, -1):
            parents, size = levels[older + 1].parents, len(errors[older])
            summed = np.bincount(parents, summed, size)
            earlier = np.bincount(parents, earlier, size) + errors[older]
        total += summed @ summed + 2 * summed @ earlier
    return max(float(total), sum(float(own @ own) for own in errors))
