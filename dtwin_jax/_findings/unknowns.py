"""Sample the unknowns inside terms, with the selected coefficients, by NumPyro's NUTS."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.diagnostics import split_gelman_rubin
from numpyro.infer.hmc import hmc

from .._compute import kernel
from .._errors import Caveat
from .._formulations.filter.likelihood import ExactLikelihood
from .findings import Findings

_CHAINS, _WARM_UP, _DRAWS = 2, 100, 200
_NUTS: dict[str, Any] = {"step_size": 0.5, "adapt_mass_matrix": False, "max_tree_depth": 5}
_EDGE = 0.02  # of a range


def with_sampled_unknowns(found: Findings, likelihood: ExactLikelihood, seed: int) -> Findings:
    """Replace the linearised draws of the selected model by draws on the exact likelihood."""
    split = likelihood.rough_draws.shape[1] - len(found.unknowns)
    lower, width = np.array([(u.lower, u.upper - u.lower) for u in found.unknowns]).T
    mean = np.array([unknown.mean or 0.0 for unknown in found.unknowns])
    precision = np.array([0.0 if u.sd is None else u.sd**-2 for u in found.unknowns])

    # Ranges are opened by the logit, and the linearised posterior is made a unit ball.
    rough = likelihood.rough_draws.copy()
    shares = np.clip((rough[:, split:] - lower) / width, 1e-9, 1 - 1e-9)
    inside = np.clip(shares, 0.2 * np.median(shares, 0), 1 - 0.2 * np.median(1 - shares, 0))
    rough[:, split:] = np.log(inside / (1 - inside))
    centre, spread = np.median(rough, axis=0), rough.std(axis=0) + 1e-12
    scaled = (rough - centre) / spread
    correlation = scaled.T @ scaled / len(scaled) + 1e-9 * np.eye(len(centre))
    root = np.linalg.cholesky(correlation).T * spread

    def natural(point: Array) -> tuple[Array, Array]:
        free = centre + point @ root
        inner = lower + width * jax.nn.sigmoid(free[split:])
        volume = jax.nn.log_sigmoid(free[split:]) + jax.nn.log_sigmoid(-free[split:])
        return jnp.concatenate([free[:split], inner]), volume - precision * (inner - mean) ** 2 / 2

    def potential(point: Array) -> Array:
        vector, log_prior = natural(point)
        return likelihood.misfit(vector) - log_prior.sum()

    start, move = hmc(potential, algo="NUTS")

    def chain(key: Array) -> tuple[Array, Array]:
        state = start(jnp.zeros(len(centre)), _WARM_UP, rng_key=key, **_NUTS)

        def step(state: object, _: None) -> tuple[object, tuple[Array, Array]]:
            moved = move(state)
            return moved, (natural(moved.z)[0], moved.diverging)

        return jax.lax.scan(step, state, length=_WARM_UP + _DRAWS)[1]

    run = kernel(chain)
    results = [run(key) for key in jax.random.split(jax.random.key(seed), _CHAINS)]
    chains, diverging = (np.array(part)[:, _WARM_UP:] for part in zip(*results, strict=True))
    sampled = chains.reshape(-1, len(centre))

    chosen = np.flatnonzero(found.selected)
    rows = np.flatnonzero(((found.draws != 0) == found.selected).all(axis=1))
    repeated = sampled[np.arange(len(rows)) % len(sampled)]
    draws, unknown_draws, summary = map(np.copy, (found.draws, found.unknown_draws, found.summary))
    draws[np.ix_(rows, chosen)] = repeated[:, : len(chosen)]
    unknown_draws[rows], linear = repeated[:, split:], sampled[:, : len(chosen)]
    summary[1:, chosen] = linear.std(axis=0), *np.quantile(linear, [0.025, 0.975], axis=0)

    caveats = list(found.caveats)
    if not np.max(split_gelman_rubin(chains)) < 1.1 or diverging.mean() > 0.05:
        message = (
            "The chains for the unknowns inside terms disagree or diverge, so their intervals are "
            "rough. Narrow their ranges, or fix one of two that trade off."
        )
        caveats.append(Caveat("chains_disagree", message))
    for unknown, values in zip(found.unknowns, sampled[:, split:].T, strict=True):
        margin = min(values.mean() - unknown.lower, unknown.upper - values.mean())
        if margin < min(_EDGE * (unknown.upper - unknown.lower), 2 * values.std()):
            message = f"{unknown.name} presses against the edge of its range. Widen the range."
            caveats.append(Caveat("unknown_at_bound", message))
    return dataclasses.replace(
        found, draws=draws, unknown_draws=unknown_draws, summary=summary, caveats=tuple(caveats)
    )
