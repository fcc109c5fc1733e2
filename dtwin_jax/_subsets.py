"""The best model of each size, by beam search on a Gram matrix."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from ._problem import RegressionProblem
from ._terms import Term

_WIDTH = 24
_RIDGE = 1e-12
_INDEPENDENT = 1e-10  # least share of a column that the others must leave unexplained
_PATIENCE = 4  # sizes tried beyond the best so far
MOST_TERMS = 40


@dataclass(frozen=True)
class Constraints:
    """Per column: its prior cost, and what the user demands of it."""

    cost: Float[np.ndarray, " column"]
    forced: Bool[np.ndarray, " column"]
    allowed: Bool[np.ndarray, " column"]
    sign: Float[np.ndarray, " column"]

    @classmethod
    def of(
        cls, terms: Sequence[Term], usable: np.ndarray, extra: Sequence[float] = ()
    ) -> "Constraints":
        """For terms, followed by unconstrained columns with the costs `extra`."""
        none = np.zeros(len(extra), bool)
        return cls(
            np.array([*(term.cost for term in terms), *extra]),
            np.concatenate([usable & np.array([term.forced for term in terms], bool), none]),
            np.concatenate([usable, np.isfinite(extra)]),
            np.concatenate([[term.sign for term in terms], none]),
        )

    @property
    def mean_weight(self) -> float:
        """Weights count relative to this, so that exotic terms do not dilute plausible ones."""
        return float(np.exp(-self.cost[self.allowed]).mean()) if self.allowed.any() else 1.0

    def take(self, columns: np.ndarray) -> "Constraints":
        return Constraints(*(part[columns] for part in vars(self).values()))


@dataclass(frozen=True)
class Subset:
    coefficients: Float[np.ndarray, " column"]
    explained: float  # of the target's sum of squares
    score: float

    @property
    def active(self) -> Bool[np.ndarray, " column"]:
        return self.coefficients != 0


def projected(
    gram: Float[np.ndarray, "column column"], moment: Float[np.ndarray, " column"], held: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Float[np.ndarray, "held column"]]:
    """Gram matrix and moment with the columns `held` projected out, and the fits by those."""
    norms = np.sqrt(np.diag(gram)[held])
    rows = gram[held] / norms[:, None]
    weights = np.linalg.lstsq(rows[:, held] / norms, rows, rcond=1e-14)[0]
    return (
        gram - rows.T @ weights,
        moment - moment[held] / norms @ weights,
        weights / norms[:, None],
    )


def covariance_root(gram: Float[np.ndarray, "column column"]) -> Float[np.ndarray, "column column"]:
    """Standard normals times this are errors of the coefficients."""
    norms = np.sqrt(np.diag(gram))
    factor = np.linalg.cholesky(gram / np.outer(norms, norms) + _RIDGE * np.eye(len(gram)))
    return np.linalg.inv(factor) / norms


def most_probable(
    problem: RegressionProblem,
    constraints: Constraints,
    variance: float,
    start: np.ndarray | None = None,
) -> Subset:
    """The best subset when errors have this variance; each term pays for its place and value."""
    toll = np.log(max(constraints.allowed.sum(), 1) * constraints.mean_weight)
    toll += 0.5 * np.log(max(problem.count / variance, 2))
    found = best_of_each_size(problem, constraints, lambda e: e / (2 * variance), toll, start=start)
    return max(found.values(), key=lambda subset: subset.score)


def best_of_each_size(
    problem: RegressionProblem,
    constraints: Constraints,
    merit: Callable[[np.ndarray], np.ndarray],
    toll: float = 0.0,
    largest: int = MOST_TERMS,
    start: np.ndarray | None = None,
) -> dict[int, Subset]:
    """Maximise merit(explained) less the terms' costs, up, down and up again through the sizes."""
    gram, moment = np.asarray(problem.gram), np.asarray(problem.moment)
    allowed = constraints.allowed & np.isfinite(moment) & (np.diag(gram) > 0)
    allowed &= np.isfinite(np.diag(gram))
    norms = np.sqrt(np.where(allowed, np.diag(gram), 1.0))
    gram = np.where(np.outer(allowed, allowed), gram, 0.0) / np.outer(norms, norms)
    moment = np.where(allowed, moment, 0.0) / norms
    cost = np.where(allowed, constraints.cost + toll, 0.0)
    forced = constraints.forced & allowed
    pending: dict[int, dict[tuple[int, ...], float]] = {}
    visited: set[tuple[int, ...]] = set()
    best: dict[int, Subset] = {}

    def offer(columns: Sequence[int], score: float) -> None:
        pending.setdefault(len(columns), {})[tuple(sorted(columns))] = score

    def visit(size: int) -> None:
        ranked = sorted(pending.get(size, {}).items(), key=lambda item: -item[1])[:_WIDTH]
        beam = [columns for columns, _ in ranked if columns not in visited]
        if not beam:
            return
        visited.update(beam)
        index = np.array(beam, int).reshape(len(beam), size)
        rows = gram[index]
        square = np.take_along_axis(rows, index[:, None, :], axis=2) + _RIDGE * np.eye(size)
        identity = np.broadcast_to(np.eye(size), square.shape)
        solved = np.linalg.solve(square, np.concatenate([moment[index, None], identity, rows], 2))
        weights, projected = solved[:, :, 0], solved[:, :, 1 + size :]
        explained = (weights * moment[index]).sum(axis=1)
        paid = cost[index].sum(axis=1)
        left = 1 - (projected * rows).sum(axis=1)
        gains = (moment - np.einsum("br,brk->bk", weights, rows)) ** 2 / np.maximum(left, 1e-300)
        grown = merit(explained[:, None] + gains) - paid[:, None] - cost
        grown = np.where(allowed & (left > _INDEPENDENT), grown, -np.inf)
        losses = weights**2 / np.einsum("brr->br", solved[:, :, 1 : 1 + size])
        shrunk = merit(explained[:, None] - losses) - paid[:, None] + cost[index]
        for scores in (grown, np.where(forced[index], -np.inf, shrunk)):
            for flat in np.argsort(-scores, axis=None)[: 3 * _WIDTH]:
                member, column = divmod(int(flat), scores.shape[1])
                if np.isfinite(score := scores[member, column]):
                    old = beam[member]
                    offer(
                        (*old, column) if scores is grown else old[:column] + old[column + 1 :],
                        score,
                    )
        wrong = weights * constraints.sign[index] < 0
        scores = np.where((wrong & ~forced[index]).any(axis=1), -np.inf, merit(explained) - paid)
        member = int(np.argmax(scores))
        if scores[member] > (best[size].score if size in best else -np.inf):
            coefficients = np.zeros(len(moment))
            coefficients[index[member]] = np.where(wrong[member], 0.0, weights[member])
            best[size] = Subset(coefficients / norms, explained[member], scores[member])

    smallest = int(forced.sum())
    offer(np.flatnonzero(forced).tolist(), np.inf)
    if start is not None:
        offer(np.flatnonzero(start & allowed | forced).tolist(), np.inf)
    reach = size = smallest
    while size <= max(min(reach, largest), smallest):
        visit(size)
        leader = max(best, key=lambda each: best[each].score, default=size)
        reach = max(leader + _PATIENCE, 0 if start is None else int(start.sum()))
        reach = reach if toll else largest
        size += 1
    for each in [*range(size - 1, smallest - 1, -1), *range(smallest, size)] * 2:
        visit(each)
    return best
