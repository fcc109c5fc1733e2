"""The filter's exact likelihood, for terms that are not linear in their parameters."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._compute import fused
from ..._kalman.arrays import Belief, Block, Parameters
from ..._kalman.kernels import run_filter
from ..._kalman.noise import DIFFUSE
from ..._model import Dynamics
from ..task import Task
from .selection import Selection, columns_of

_ROUGH_DRAWS = 400


@dataclass(frozen=True)
class ExactLikelihood:
    """Of the selected columns followed by the unknowns."""

    misfit: Callable[[Float[Array, " parameter"]], Float[Array, ""]]
    rough_draws: Float[np.ndarray, "draw parameter"]  # from the linearised posterior


def exact_likelihood(task: Task, selection: Selection, values: np.ndarray) -> ExactLikelihood:
    """With the terms and offsets that are not 0 in `values`, and the noise as fitted."""
    count, chosen = len(task.terms), np.flatnonzero(values)
    change = values - columns_of(selection.fitted.parameters)
    fitted = selection.moved(change, 1.0, tuple(task.unknowns))
    terms, offsets = chosen[chosen < count], np.eye(len(values))[count:, chosen]
    sensors = list(task.observations.sensors.values())
    dynamics = Dynamics.of(task.model, [task.terms[k] for k in terms], task.unknowns, sensors)
    pieces = [
        (block, Belief(start.mean, DIFFUSE * start.covariance), index == 0)
        for start, blocks in zip(fitted.starts, fitted.blocks, strict=True)
        for index, block in enumerate(blocks)
    ]
    stacked = jax.tree.map(lambda *parts: np.stack(parts), *pieces)

    def plain(vector: Array) -> Array:
        linear = vector[: len(chosen)]
        parameters = Parameters(linear[: len(terms)], vector[len(chosen) :], offsets @ linear)

        def step(belief: Belief, piece: tuple[Block, Belief, Array]) -> tuple[Belief, Array]:
            block, start, first = piece
            belief = jax.tree.map(lambda new, old: jnp.where(first, new, old), start, belief)
            belief, path = run_filter(dynamics, parameters, fitted.noise, belief, block)
            return belief, path.misfit.sum()

        return jax.lax.scan(step, fitted.starts[0], stacked)[1].sum() / selection.variance

    # Forward mode: there are few parameters, and the loop over substeps has no fixed length.
    @jax.custom_jvp
    def misfit(vector: Array) -> Array:
        return fused(plain)(vector)

    @misfit.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        slope, value = fused(jax.jacfwd(lambda v: (plain(v),) * 2, has_aux=True))(*primals)
        return value, slope @ tangents[0]

    rng, unknowns = np.random.default_rng(0), len(task.unknowns)
    gram = np.asarray(selection.problem.gram)[np.ix_(chosen, chosen)] / selection.variance
    norms = np.sqrt(np.diag(gram))
    root = np.linalg.inv(
        np.linalg.cholesky(gram / np.outer(norms, norms) + 1e-12 * np.eye(len(gram)))
    )
    linear = rng.normal(size=(_ROUGH_DRAWS, len(chosen))) @ root / norms
    own = np.linalg.cholesky(
        selection.variance * selection.nuisance.covariance[:unknowns, :unknowns]
    )
    inner = rng.normal(size=(_ROUGH_DRAWS, unknowns)) @ own.T
    inner -= linear @ selection.nuisance.weights[:unknowns, 1 + chosen].T
    return ExactLikelihood(
        misfit, np.hstack([values[chosen] + linear, fitted.parameters.unknowns + inner])
    )
