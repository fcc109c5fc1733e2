"""What one machine's stages say of its pace, under a prior of its own or a fleet's."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from .._candidates import Term
from .._tempering import Cube, resampled, tempered
from .._terms import show
from .growth import Growth
from .process import Grid, Spread, View

TAILS = 4.0  # degrees of freedom of Student's t, by which a machine's spread may be an unusual one
STRAY = 0.02  # the prior probability that a machine is unlike the fleet that it was given
# A record's own law has its level fitted, to about a tenth of the range that a stray's may have.
LOG_ODDS_OF_STRAY = float(np.log(STRAY / 10))
_PARTICLES = 128
_STORED = ("machines", "sign", "began", "reached", "curves", "doubt", "noise")


class Mixture(NamedTuple):
    """Gaussian priors of the pace, one per particle."""

    mean: Float[np.ndarray, "particle node"]
    covariance: Float[np.ndarray, "particle node node"]
    noise: Float[np.ndarray, "particle 3"]

    def log_likelihood(self, view: View, pace: np.ndarray, more: Any = 0.0) -> np.ndarray:
        covariance = view.covariance(self.covariance, self.noise) + more
        gaps = pace - self.mean @ view.weights.T
        squares = (gaps * np.linalg.solve(covariance, gaps[..., None])[..., 0]).sum(axis=1)
        return -(np.abs(squares) + np.linalg.slogdet(covariance)[1]) / 2


@dataclass(frozen=True)
class Fit:
    """Equally likely priors after the stages were weighed, and the stages' log evidence."""

    grid: Grid
    view: View
    mixture: Mixture
    evidence: float

    def draws(
        self, paces: Float[np.ndarray, "draw stage"], rng: np.random.Generator
    ) -> Float[np.ndarray, "draw node"]:
        """One pace at the nodes for each row of stages."""
        values = np.zeros((len(paces), len(self.grid.nodes)))
        owners = resampled(np.ones(len(self.mixture.mean)), len(paces), rng)
        for owner in np.unique(owners):
            rows, prior = owners == owner, Mixture(*(part[owner] for part in self.mixture))
            if not prior.covariance.any():
                continue
            joint = self.view.weights @ prior.covariance
            gain = np.linalg.solve(self.view.covariance(prior.covariance, prior.noise), joint)
            sizes, directions = np.linalg.eigh(prior.covariance - joint.T @ gain)
            # Rounding leaves this much of the prior's variance where the stages leave none.
            sizes = np.where(sizes > 1e-14 * np.abs(prior.covariance).max(), sizes, 0.0)
            free = rng.normal(size=(rows.sum(), len(sizes))) * np.sqrt(sizes) @ directions.T
            gaps = paces[rows] - self.view.weights @ prior.mean
            values[rows] = prior.mean + gaps @ gain + free
        return values


def _between(share: np.ndarray, low: float, high: float) -> np.ndarray:
    return low * (high / low) ** share


def _own_prior(cube: Cube, grid: Grid, trusted: bool) -> Mixture:
    """Wander and tilt are each absent with probability 1/2, so that an exact law stays exact.

    Where present, the wander's deviation is flat near 0: what the record cannot exclude stays.
    """
    level, tilt, wander, memory, flutter, sensor, diffusion, white = cube.T
    tilted, wanders = tilt > 0.5, wander > 0.5
    deviation = -0.3 * np.log(np.where(wanders, 2 - 2 * wander, 1.0))
    spread = Spread(
        level=(tilted | wanders | (not trusted)) * (_between(level, 0.03, 2) + deviation),
        tilt=tilted * _between(2 * tilt - 1, 0.1, 2),
        wander=deviation,
        memory=_between(memory, 0.1, 10),
        flutter=wanders * 0.3 * flutter**2,
    )
    noise = np.column_stack([1.5 * sensor, 1.5 * diffusion, _between(white, 1e-5, 0.1)])
    return Mixture(np.zeros((len(cube), len(grid.nodes))), spread.covariance(grid), noise)


def own_fit(
    growth: Growth,
    pace: Float[np.ndarray, " stage"],
    rng: np.random.Generator,
    *,
    trusted: bool,
    fitted: Float[np.ndarray, "term stage"] | None = None,
) -> Fit:
    """From one record alone. A `trusted` law may be right as it stands.

    `fitted` holds the share of the growth from each term that was fitted to this same record.
    The evidence is that of a prior in which each could have been as large as the growth.
    """
    grid = Grid.of([growth])
    view = View.of(growth, grid)
    near, (narrow,) = grid.near([view])
    fitted = np.zeros((0, len(pace))) if fitted is None else fitted
    shapes = fitted / np.sqrt(np.mean(fitted**2, axis=1, keepdims=True) + 1e-300)
    before, more = pace + fitted.sum(axis=0), shapes.T @ shapes

    def log_likelihood(cube: Cube) -> np.ndarray:
        return _own_prior(cube, near, trusted).log_likelihood(narrow, before, more)

    evidence, cube = tempered(log_likelihood, _PARTICLES, 8, rng)
    return Fit(grid, view, _own_prior(cube, grid, trusted), evidence)


def packed_term(term: Term) -> dict[str, Any]:
    return {"expression": show(term.expression), "loads": term.loads}


def unpacked_term(row: Mapping[str, Any], parse: Callable[[str], Any]) -> Term:
    return Term(parse(row["expression"]), tuple(map(tuple, row["loads"])))


@dataclass(frozen=True)
class Course:
    """How a damage grows across a fleet: by the nominal law and `law`, at a pace about `curves`.

    There is a row of `curves`, `spread` and `noise` for each posterior draw; `doubt` is the
    covariance of the fleet's curve about such a row.
    """

    law: Mapping[Term, float]
    machines: int
    sign: float
    began: float
    reached: float  # the furthest damage that at least two machines got to
    grid: Grid
    curves: Float[np.ndarray, "draw node"]
    doubt: Float[np.ndarray, "node node"]
    spread: Spread
    noise: Float[np.ndarray, "draw 3"]

    def packed(self) -> dict[str, Any]:
        law = [{**packed_term(term), "size": size} for term, size in self.law.items()]
        tables = {"grid": self.grid._asdict(), "spread": self.spread._asdict()}
        return {"law": law, **tables, **{key: getattr(self, key) for key in _STORED}}

    @classmethod
    def unpacked(cls, content: Mapping[str, Any], parse: Callable[[str], Any]) -> "Course":
        law = {unpacked_term(row, parse): float(row["size"]) for row in content["law"]}
        grid, spread = Grid(**content["grid"]), Spread(**content["spread"])
        course = cls(law, grid=grid, spread=spread, **{key: content[key] for key in _STORED})
        draws, nodes = course.curves.shape
        shapes = [np.shape(grid), np.shape(spread), course.doubt.shape, course.noise.shape]
        if shapes != [(3, nodes), (5, draws), (nodes, nodes), (draws, 3)]:
            raise ValueError("a fleet's course has the wrong shape")
        return course

    def deviations(self) -> tuple[float, float]:
        """Of a usual machine's mean pace over the fleet's range, and of its pace about that."""
        low, high = sorted([self.began, self.reached])
        inside = (self.grid.nodes >= low) & (self.grid.nodes <= high)
        usual = Spread(*map(np.median, self.spread)).covariance(self.grid)[np.ix_(inside, inside)]
        return float(np.sqrt(usual.mean())), float(np.sqrt(np.diag(usual).mean() - usual.mean()))

    def fit(self, growth: Growth, pace: np.ndarray, rng: np.random.Generator) -> Fit:
        """For one more machine. Its spread may be wider or narrower than is usual."""
        view, rows = View.of(growth, self.grid), np.arange(8 * _PARTICLES) % len(self.curves)
        shares = rng.permutation((np.arange(len(rows)) + 0.5) / len(rows))
        scales = TAILS / special.chdtri(TAILS, shares)
        own = Spread(*(part[rows] for part in self.spread)).covariance(self.grid)
        # Each filter misjudges its own sensor in its own way, so the fleet's factors may not hold.
        noise, apart = self.noise[rows], rng.random(len(rows)) < 0.5
        noise[apart, :2] = rng.uniform(0, 1.5, (apart.sum(), 2))
        prior = Mixture(self.curves[rows], scales[:, None, None] * own + self.doubt, noise)
        logs = prior.log_likelihood(view, pace)
        weights = np.exp(logs - logs.max())
        kept = resampled(weights, _PARTICLES, rng)
        evidence = float(logs.max() + np.log(weights.mean()))
        return Fit(self.grid, view, Mixture(*(part[kept] for part in prior)), evidence)
