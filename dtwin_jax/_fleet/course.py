"""The hierarchical model of a fleet's pace, in NumPyro, with the fleet's own curve integrated out.

pace of a machine = curve of the fleet + its level + its tilt + its wander
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .._candidates import Term
from .._pace.growth import MOST_STAGES, Growth
from .._pace.posterior import TAILS, Course, Mixture
from .._pace.process import Grid, Spread, View
from .sites import posterior

_PARTICLES = 96
_NOISE = ("sensor", "diffusion", "white")
_SCALES = np.geomspace(0.1, 30, 24)  # of one machine's variance, over the usual one


class Machines(NamedTuple):
    """Padded with stages that see nothing, so that most fleets share one compiled program."""

    grid: Grid
    views: View
    paces: Float[Any, "machine stage"]
    padding: Float[Any, "machine stage"]
    scales: Float[Any, " machine"]
    start: Float[Any, ""]  # the size at which the fleet's curve leaves the law


def _hierarchy(machines: Machines) -> None:
    # Half-Cauchy scales, as few machines need: nothing is excluded, from no scatter to severalfold.
    spread = Spread(
        numpyro.sample("level", dist.HalfCauchy(0.3)),
        numpyro.sample("tilt", dist.HalfCauchy(0.1)),
        numpyro.sample("wander", dist.HalfCauchy(0.1)),
        numpyro.sample("memory", dist.LogUniform(0.05, 5.0)),
        numpyro.sample("flutter", dist.HalfCauchy(0.1)),
    )
    noise = [
        numpyro.sample("sensor", dist.Uniform(0.0, 1.5)),
        numpyro.sample("diffusion", dist.Uniform(0.0, 1.5)),
        numpyro.sample("white", dist.LogUniform(1e-5, 0.3)),
    ]
    bend = numpyro.sample("bend", dist.HalfCauchy(0.2))
    prior = _curve_prior(machines.grid, machines.start, bend, jnp)
    gram, moment, misfit = _sums(machines, spread, jnp.array(noise))
    widened = jnp.eye(len(prior)) + prior @ gram
    explained = moment @ jnp.linalg.solve(widened, prior @ moment)
    numpyro.factor("stages", (explained - misfit - jnp.linalg.slogdet(widened)[1]) / 2)


def _curve_prior(grid: Grid, start: Any, bend: Any, xp: Any) -> Float[Any, "node node"]:
    """Any level and exponent, and a random walk in size for what no power law describes."""
    size, way = grid.size, grid.size - start
    shared = xp.minimum(xp.abs(way)[:, None], xp.abs(way)[None]) * (xp.outer(way, way) > 0)
    return 1 + xp.outer(size, size) + bend**2 * shared


@jax.jit
def _sums(machines: Machines, spread: Spread, noise: Array) -> tuple[Array, Array, Array]:
    """The Gaussian likelihood of the fleet's curve: Gram matrix, moment, and misfit at 0."""
    own = spread.covariance(machines.grid, jnp)

    def whitened(view: View, pace: Array, padding: Array, scale: Array) -> tuple[Array, Array]:
        root = jnp.linalg.cholesky(view.covariance(scale * own, noise) + jnp.diag(padding))
        rows = solve_triangular(root, jnp.column_stack([view.weights, pace]), lower=True)
        return rows, 2 * jnp.log(jnp.diag(root)).sum()

    rows, volumes = jax.vmap(whitened)(*machines[1:5])
    sums = jnp.einsum("msi,msj->ij", rows, rows)
    return sums[:-1, :-1], sums[:-1, -1], sums[-1, -1] + volumes.sum()


def learned_course(
    growths: Sequence[Growth],
    paces: Sequence[np.ndarray],
    law: Mapping[Term, float],
    rng: np.random.Generator,
) -> Course:
    grid, sign = Grid.of(growths), growths[0].sign
    views = [View.of(growth, grid) for growth in growths]
    centre = float(np.median(np.concatenate(paces)))
    ends = np.array([growth.path[[0, -1]] for growth in growths]) * sign
    began = float(sign * ends[:, 0].min())
    start = np.interp(began, grid.nodes, grid.size)
    centred, scales = [pace - centre for pace in paces], np.ones(len(growths))

    def fitted(particles: int) -> Course:
        sites = posterior(
            _hierarchy, _padded(*grid.near(views), centred, scales, start), particles, rng
        )
        spread = Spread(*(sites[name] for name in Spread._fields))
        noise = np.column_stack([sites[name] for name in _NOISE])
        whole, curves, doubts = _padded(grid, views, centred, scales, start), [], []
        for row, bend in enumerate(sites["bend"]):
            gram, moment, _ = _sums(whole, Spread(*(part[row] for part in spread)), noise[row])
            prior = _curve_prior(grid, start, bend, np)
            doubts.append(np.linalg.solve(np.eye(len(prior)) + prior @ np.asarray(gram), prior))
            curves.append(centre + doubts[-1] @ np.asarray(moment))
        doubt, reached = np.mean(doubts, axis=0), float(sign * np.sort(ends[:, 1])[-2])
        shapes = np.array(curves), (doubt + doubt.T) / 2
        return Course(law, len(growths), sign, began, reached, grid, *shapes, spread, noise)

    # A rough fit tells which machines stray, so that they move neither the curve nor the spread.
    rough = fitted(_PARTICLES // 3)
    scales = np.array([_scale(rough, view, pace) for view, pace in zip(views, paces, strict=True)])
    return fitted(_PARTICLES)


def _scale(course: Course, view: View, pace: np.ndarray) -> float:
    """The weight of one machine under Student's t: the inverse of its expected precision."""
    usual = Spread(*(np.median(part) for part in course.spread)).covariance(course.grid)
    mixture = Mixture(
        course.curves.mean(axis=0, keepdims=True),
        _SCALES[:, None, None] * usual + course.doubt,
        np.median(course.noise, axis=0, keepdims=True),
    )
    logs = mixture.log_likelihood(view, pace) - TAILS / 2 * (np.log(_SCALES) + 1 / _SCALES)
    weights = np.exp(logs - logs.max())
    return float(weights.sum() / (weights @ (1 / _SCALES)))


def _padded(
    grid: Grid, views: Sequence[View], paces: Sequence[np.ndarray], scales: np.ndarray, start: Any
) -> Machines:
    count = -(-len(views) // 4) * 4
    weights = np.zeros((count, MOST_STAGES, len(grid.nodes)))
    errors = np.zeros((count, len(_NOISE), MOST_STAGES, MOST_STAGES))
    values, padding = np.zeros((count, MOST_STAGES)), np.ones((count, MOST_STAGES))
    for row, (view, pace) in enumerate(zip(views, paces, strict=True)):
        own = slice(len(pace))
        weights[row, own], errors[row, :, own, own] = view
        values[row, own], padding[row, own] = pace, 0.0
    rest = values, padding, np.resize(scales, count), start
    return jax.device_put(Machines(grid, View(weights, errors), *rest))
