"""The best model of each size, by beam search on a Gram matrix."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ._candidates import Candidate
from ._covariance import RIDGE
from ._loops import EAGER, Loop, namespace, put
from ._problem import RegressionProblem

_WIDTH = 24
_INDEPENDENT = 1e-10  # least share of a column that the others must leave unexplained
_PATIENCE = 4  # sizes tried beyond the best so far
_PASSES = 5  # through the sizes: up, and then down and up twice
_MOST_TERMS = 40


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Constraints:
    """Per column: its prior cost, and what the user demands of it."""

    cost: Float[Any, " column"]
    forced: Bool[Any, " column"]
    allowed: Bool[Any, " column"]
    sign: Float[Any, " column"]
    largest: int = field(metadata={"static": True})  # size of a subset
    physical: Any = True  # per column: it is a change of the machine

    @classmethod
    def of(cls, candidates: Sequence[Candidate], usable: Any = True) -> "Constraints":
        rows = [(each.cost, each.forced, each.sign, each.is_change) for each in candidates]
        cost, forced, sign, physical = np.array(rows, float).reshape(-1, 4).T
        largest = max(_MOST_TERMS, int(forced.sum()))
        return cls(cost, forced > 0, np.isfinite(cost), sign, largest, physical > 0).only(usable)

    def only(self, usable: Any) -> "Constraints":
        forced, allowed = self.forced & usable, self.allowed & usable
        return Constraints(self.cost, forced, allowed, self.sign, self.largest, self.physical)

    @property
    def mean_weight(self) -> Any:
        """Weights count relative to this, so that exotic terms do not dilute plausible ones."""
        return self.total_weight / namespace(self.allowed).maximum(self.allowed.sum(), 1)

    @property
    def total_weight(self) -> Any:
        """Of the changes alone, so that offering more flaws leaves their odds as they are."""
        xp = namespace(self.cost, self.allowed)
        total = xp.where(self.allowed & self.physical, xp.exp(-self.cost), 0.0).sum()
        return xp.where(total > 0, total, 1.0)


class Subset(NamedTuple):
    """One, or one per size. The score is minus infinity for a size that has none."""

    coefficients: Float[Any, "*size column"]
    explained: Float[Any, " *size"]  # of the target's sum of squares
    score: Float[Any, " *size"]

    @property
    def active(self) -> Bool[Any, "*size column"]:
        return self.coefficients != 0


class _Beams(NamedTuple):
    """The best subsets offered, by size. Unused places hold a column past the last."""

    members: Int[Any, "size beam place"]
    scores: Float[Any, "size beam"]
    fresh: Bool[Any, "size beam"]  # not visited yet


def projected(
    gram: Float[np.ndarray, "column column"], moment: Float[np.ndarray, " column"], held: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Float[np.ndarray, "held column"]]:
    """Gram matrix and moment with the columns `held` projected out, and the fits by those."""
    norms = np.sqrt(np.diag(gram)[held])
    rows = gram[held] / norms[:, None]
    weights = np.linalg.lstsq(rows[:, held] / norms, rows, rcond=1e-14)[0]
    fits = weights / norms[:, None]
    return gram - rows.T @ weights, moment - moment[held] @ fits, fits


def price_of(problem: RegressionProblem, variance: Any) -> Any:
    """Of fitting one number, by Schwarz's criterion."""
    xp = namespace(problem.count, variance)
    return 0.5 * xp.log(xp.maximum(problem.count / variance, 2))


def most_probable(
    problem: RegressionProblem, given: Constraints, variance: Any, start: Any, loop: Loop = EAGER
) -> Subset:
    """The best subset when errors have this variance; each term pays for its place and value."""
    xp = loop.xp
    toll = xp.log(given.total_weight) + price_of(problem, variance)
    found = best_of_each_size(problem, given, lambda e: e / (2 * variance), toll, start, loop)
    return Subset(*(part[xp.argmax(found.score)] for part in found))


def best_of_each_size(
    problem: RegressionProblem,
    given: Constraints,
    merit: Callable[[Any], Any],
    toll: Any = 0.0,
    start: Any = False,
    loop: Loop = EAGER,
) -> Subset:
    """Maximise merit(explained) less the terms' costs. Without a toll, every size is tried."""
    xp, count = loop.xp, len(given.cost)
    gram, moment = xp.asarray(problem.gram), xp.asarray(problem.moment)
    given = given.only(xp.isfinite(moment + xp.diag(gram)) & (xp.diag(gram) > 0))
    norms = xp.sqrt(xp.where(given.allowed, xp.diag(gram), 1.0))
    gram = xp.where(xp.outer(given.allowed, given.allowed), gram, 0.0) / xp.outer(norms, norms)
    moment, cost = (xp.where(given.allowed, a, 0.0) for a in (moment / norms, given.cost + toll))
    arrays = (gram, moment, cost, given.forced, given.allowed, given.sign)
    gram, moment, cost, forced, allowed, sign = (xp.pad(array, (0, 1)) for array in arrays)
    largest = min(given.largest, count)
    smallest = xp.minimum(given.forced.sum(), largest)
    places, start = np.arange(largest + 1), start & given.allowed | given.forced

    def visit(size: Any, beams: _Beams, best: Subset, width: int) -> tuple[_Beams, Subset]:
        own = np.flatnonzero(beams.fresh[size]) if xp is np else np.arange(_WIDTH)
        members, fresh = beams.members[size][own], beams.fresh[size][own]
        index, identity = members[:, :width], xp.eye(width)
        rows, unused = gram[index], index == count
        square = gram[index[:, :, None], index[:, None]]
        square += (RIDGE + unused[:, None]) * identity[None]
        sides = [moment[index, None], xp.broadcast_to(identity, square.shape)]
        solved = xp.linalg.solve(square, xp.concatenate(sides, axis=2))
        weights, inverse = solved[..., 0], solved[..., 1:]
        explained, paid = (weights * moment[index]).sum(axis=1), cost[index].sum(axis=1)
        scores = xp.where(fresh, merit(explained) - paid, beams.scores[size][own])
        rated = put(beams.scores, (size, own), scores)
        beams = _Beams(beams.members, rated, put(beams.fresh, size, False))

        # From both sides, so that rounding in the inverse enters only to second order.
        fits = inverse @ rows
        left = 1 - xp.einsum("bmc,bmc->bc", fits, 2 * rows - square @ fits)
        gains = (moment[None] - (weights[:, None] @ rows)[:, 0]) ** 2
        grown = merit(explained[:, None] + gains / xp.maximum(left, 1e-300))
        grown -= paid[:, None] + cost[None]
        addable = fresh[:, None] & allowed[None] & (left > _INDEPENDENT)
        parent, column, offered = _leaders(xp.where(addable, grown, -xp.inf))
        larger = xp.where(places[None] == size, column[:, None], members[parent])
        beams = _offer(beams, size + 1, larger, offered)

        losses = weights**2 / xp.diagonal(inverse, axis1=1, axis2=2)
        shrunk = merit(explained[:, None] - losses) - paid[:, None] + cost[index]
        removable = fresh[:, None] & ~forced[index] & ~unused
        parent, place, offered = _leaders(xp.where(removable, shrunk, -xp.inf))
        sources = xp.minimum(places[None] + (places[None] >= place[:, None]), largest)
        beams = _offer(beams, size - 1, members[parent[:, None], sources], offered)

        wrong = weights * sign[index] < 0
        scores = xp.where(fresh & ~(wrong & ~forced[index]).any(axis=1), scores, -xp.inf)
        leader = xp.argmax(scores)
        values = put(xp.zeros(count + 1), index[leader], xp.where(wrong, 0.0, weights)[leader])
        found = (values[:count] / norms, explained[leader], scores[leader])
        return beams, loop.either(
            scores[leader] > best.score[size],
            lambda: Subset(*(put(old, size, new) for old, new in zip(best, found, strict=True))),
            best,
        )

    def turn(state: tuple[Any, Any, tuple[_Beams, Subset]]) -> Any:
        number, sizes, found = state
        done, along = number // sizes, number % sizes
        size = smallest + xp.where(done % 2, sizes - 1 - along, along)
        beams, best = loop.either(
            found[0].fresh[size].any(),
            lambda: loop.sized(size, largest, functools.partial(visit, size, *found)),
            found,
        )
        # The first pass finds how many sizes are worth trying.
        reach = xp.maximum(xp.argmax(best.score) + _PATIENCE, start.sum())
        reach = xp.where(toll == 0, largest, xp.minimum(reach, largest))
        sizes = xp.where(done == 0, xp.maximum(reach - smallest, number) + 1, sizes)
        return number + 1, sizes, (beams, best)

    def going(state: tuple[Any, Any, tuple[_Beams, Subset]]) -> Any:
        number, sizes, (beams, _) = state
        waiting = beams.fresh[:-1].any(axis=1) & (places < smallest + sizes)
        return (number < _PASSES * sizes) & waiting.any()

    shape = (largest + 2, _WIDTH)
    beams = _Beams(
        xp.full((*shape, largest + 1), count), xp.full(shape, -np.inf), xp.zeros(shape, bool)
    )
    for chosen in (given.forced, start):
        members = xp.sort(xp.where(xp.pad(chosen, (0, 1)), xp.arange(count + 1), count))[places]
        size = xp.minimum(chosen.sum(), largest + 1)
        beams = _offer(beams, size, members[None], xp.full(1, np.inf))
    none = Subset(
        xp.zeros((largest + 1, count)), xp.zeros(largest + 1), xp.full(largest + 1, -np.inf)
    )
    first = np.int64(0), np.int64(1), (beams, none)
    return loop.repeat(going, turn, first)[2][1]


def labels(columns: Int[Any, "*shape"]) -> Int[Any, "*shape"]:
    """Scattered whole numbers, whose sum names a set of columns in whatever order they come."""
    mixed = (columns.astype(np.uint64) + 1) * np.uint64(0x9E3779B97F4A7C15)  # as in SplitMix64
    return (mixed ^ (mixed >> 31)) * np.uint64(0xBF58476D1CE4E5B9)


def _leaders(scores: Float[Any, "beam option"]) -> tuple[Any, Any, Any]:
    """Row, column and value of the highest scores; more than a beam holds, since some repeat."""
    losses, most = -scores.ravel(), 3 * _WIDTH
    if namespace(scores) is np and len(losses) > most:  # where sorting all of them is slow
        flat = np.flatnonzero(losses <= min(np.partition(losses, most)[most], np.finfo(float).max))
        flat = flat[np.argsort(losses[flat], stable=True)[:most]]
    else:
        flat = namespace(scores).argsort(losses, stable=True)[:most]
    return *divmod(flat, max(scores.shape[1], 1)), scores.ravel()[flat]


def _offer(beams: _Beams, size: Any, members: Any, scores: Any) -> _Beams:
    """Keep the best of the old and the new subsets of this size, each once."""
    xp = namespace(size, members, scores, beams.scores)
    if xp is np:  # most offers are worse than all that a full beam holds
        wanted = ~(scores <= beams.scores[size].min())
        if not wanted.any():
            return beams
        members, scores = members[wanted], scores[wanted]
    members, scores, fresh = (
        xp.concatenate([old[size], new])
        for old, new in zip(beams, (members, scores, xp.ones(len(scores), bool)), strict=True)
    )
    names, real = labels(members).sum(axis=1), scores > -xp.inf
    real &= ((names[:, None] == names[None]) & real[None]).argmax(axis=1) == np.arange(len(real))
    scores = xp.where(real, scores, -xp.inf)
    kept = xp.argsort(-scores, stable=True)[:_WIDTH]
    new = (members, scores, fresh & real)
    return _Beams(*(put(old, size, part[kept]) for old, part in zip(beams, new, strict=True)))
