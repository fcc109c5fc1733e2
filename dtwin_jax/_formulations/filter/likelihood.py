"""The filter's exact likelihood, for terms that are not linear in their parameters."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._compute import fused
from ..._covariance import covariance_root
from ..._kalman.arrays import Belief
from ..._kalman.kernels import run_filter
from ..._kalman.noise import DIFFUSE
from ..._loops import stacked
from ..._system import System, plausible_diffusion
from ..task import Task
from .selection import Selection
from .setting import Setting

_ROUGH_DRAWS = 400


@dataclass(frozen=True)
class ExactLikelihood:
    """Of the selected columns followed by the unknowns."""

    misfit: Callable[[Float[Array, " parameter"]], Float[Array, ""]]
    rough_draws: Float[np.ndarray, "draw parameter"]  # from the linearised posterior


def exact_likelihood(
    task: Task, setting: Setting, selection: Selection, values: np.ndarray
) -> ExactLikelihood:
    """With the candidates that are not 0 in `values`, and the noise and the data as fitted."""
    chosen = np.flatnonzero(values[: len(task.candidates)])
    candidates = list(itertools.compress(task.candidates, values))
    fitted = selection.moved(values - selection.fitted.coefficients, 1.0, setting.priors)
    sensors, diffusion = task.observations.sensors, plausible_diffusion(task.layout)
    hold = float(fitted.space.longest_step) * task.sticking
    system = System.of(task.model, candidates, task.unknowns, sensors, diffusion, hold)
    pieces = [
        (block, Belief(mean, DIFFUSE * covariance), index == 0)
        for mean, covariance, blocks in zip(*fitted.starts, fitted.blocks, strict=True)
        for index, block in enumerate(blocks)
    ]

    def plain(vector: Array) -> Array:
        linear, inner = jnp.split(vector, [len(chosen)])
        space = fitted.space._replace(system=system, coefficients=linear, unknowns=inner)

        def step(belief: Belief, piece: Any) -> tuple[Belief, Array]:
            block, start, first = piece
            belief = jax.tree.map(lambda new, old: jnp.where(first, new, old), start, belief)
            belief, path = run_filter(space, belief, block)
            return belief, path.misfit.sum()

        return jax.lax.scan(step, pieces[0][1], stacked(pieces))[1].sum() / selection.variance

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
    linear = rng.normal(size=(_ROUGH_DRAWS, len(chosen))) @ covariance_root(gram)
    own = np.linalg.cholesky(
        selection.variance * selection.nuisance.covariance[:unknowns, :unknowns]
    )
    inner = rng.normal(size=(_ROUGH_DRAWS, unknowns)) @ own.T
    inner -= linear @ selection.nuisance.weights[:unknowns, 1 + chosen].T
    return ExactLikelihood(
        misfit, np.hstack([values[chosen] + linear, fitted.space.unknowns + inner])
    )
