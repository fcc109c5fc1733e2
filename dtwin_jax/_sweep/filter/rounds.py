"""Rounds of a damped step, a fit of the noise and a selection of terms, in one compiled loop."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._compute import fused
from ..._formulations.filter.rounds import WIDE
from ..._formulations.filter.selection import INPUT_NOISE_DOUBT
from ..._kalman.arrays import Belief, Block, Linearisation, Parameters
from ..._kalman.kernels import run_filter, run_whiten
from ..._kalman.noise import Levels, Limits, noise_of
from ..._model import Dynamics
from ..._problem import RegressionProblem
from ..._sampler import Preferences, Prior, best_subset
from ..posterior import finite_part
from .noise_fit import fit_noise

_BARE_ROUNDS = 2  # without terms, to find the initial states and the nominal model's noise
_MOST_ROUNDS = 16
_SHARES = (1.0, 0.5, 0.2, 0.05, 0.0)
_SLOTS = 32


class Setting(NamedTuple):
    """One run's noisy records, stacked, with the first guesses. Columns are terms, then offsets."""

    dynamics: Dynamics
    preferences: Preferences
    blocks: Block
    starts: Belief
    levels: Levels
    limits: Limits


class _Estimate(NamedTuple):
    columns: Float[Array, " column"]
    starts: Belief
    levels: Levels


class _Round(NamedTuple):
    """An estimate, its regression, and the step that this proposes."""

    estimate: _Estimate
    misfit: Float[Array, ""]
    problem: RegressionProblem
    change: Float[Array, " column"]
    start_change: Float[Array, "record state"]
    start_covariance: Float[Array, "record state state"]
    promised: Float[Array, ""]  # gain in log-likelihood
    finished: Array
    count: Array


def settled_regression(setting: Setting, lockstep: bool) -> RegressionProblem:
    """The regression of the last round, which is not finite if the filter diverged."""
    size, zero = len(setting.preferences.allowed), jnp.zeros(())
    first = _Round(
        _Estimate(jnp.zeros(size), setting.starts, setting.levels),
        zero + jnp.inf,
        RegressionProblem(jnp.zeros((size, size)), jnp.zeros(size), zero, zero),
        jnp.zeros(size),
        jnp.zeros_like(setting.starts.mean),
        setting.starts.covariance,
        zero,
        jnp.array(False),
        jnp.zeros((), int),
    )
    return jax.lax.while_loop(
        lambda last: ~last.finished, lambda last: _next_round(setting, last, lockstep), first
    ).problem


def _next_round(setting: Setting, last: _Round, lockstep: bool) -> _Round:
    moved, paths, share = _damped_step(setting, last)
    levels, gain = fit_noise(moved.levels, setting.limits, moved.starts, setting.blocks, paths)
    estimate = _Estimate(moved.columns, Belief(moved.starts.mean, last.start_covariance), levels)
    paths = _track(setting, estimate)
    gram, start_weights, start_covariance = _regression(setting, estimate, paths)

    current, score = estimate.columns, gram[0, 1:]
    moment = score + jnp.where(current != 0, gram[1:, 1:], 0.0) @ current
    energy = gram[0, 0] + jnp.where(current != 0, score + moment, 0.0) @ current
    count = setting.blocks.seen.sum().astype(float)
    problem = finite_part(RegressionProblem(gram[1:, 1:], moment, energy, count))
    with_terms = last.count >= _BARE_ROUNDS
    preferences = eqx.tree_at(
        lambda p: p.allowed, setting.preferences, setting.preferences.allowed & with_terms
    )
    best, _ = best_subset(
        jax.tree.map(jnp.nan_to_num, problem), preferences, Prior(), slots=_SLOTS, lockstep=lockstep
    )
    change = best - current
    weights = jnp.concatenate([jnp.ones(1), -change])
    promised = change @ (problem.moment - problem.gram @ (current + change / 2))

    tolerance = jnp.maximum(1.0, 1e-13 * energy) * (1 + 1e-4 * count)
    same_terms = jnp.all((best != 0) == (current != 0))
    settled = same_terms & (jnp.abs(promised) < tolerance) | (share == 0)
    finished = with_terms & settled & (gain < tolerance) | (last.count + 1 >= _MOST_ROUNDS)
    # Data cleaner than the noise floor must not make the sampler trust them more than that.
    floored = jnp.maximum(energy, best @ problem.moment + count)
    return _Round(
        estimate,
        paths.misfit.sum(),
        RegressionProblem(problem.gram, problem.moment, floored, count),
        change,
        jnp.where(weights != 0, start_weights, 0.0) @ weights,
        start_covariance,
        promised,
        finished | ~jnp.isfinite(energy),
        last.count + 1,
    )


def _parameters(setting: Setting, estimate: _Estimate) -> Parameters:
    coefficients, offsets = jnp.split(estimate.columns, [setting.dynamics.loads.shape[1]])
    return Parameters(coefficients, jnp.zeros(0), offsets)


def _track(setting: Setting, estimate: _Estimate) -> Linearisation:
    given = (_parameters(setting, estimate), noise_of(estimate.levels, setting.limits))
    return jax.lax.map(
        lambda record: fused(run_filter)(setting.dynamics, *given, *record)[1],
        (estimate.starts, setting.blocks),
    )


def _damped_step(setting: Setting, last: _Round) -> tuple[_Estimate, Linearisation, Array]:
    """As far along the proposed step as improves the likelihood: the estimate, paths and share."""
    old, shares = last.estimate, jnp.array(_SHARES)
    # The sensitivities leave out the gain's own change, so a small step need not go downhill.
    slack = jnp.where(last.count > _BARE_ROUNDS, 2 - jnp.minimum(2 * last.promised, 0.0), jnp.inf)

    def moved(share: Array) -> _Estimate:
        starts = old.starts._replace(mean=old.starts.mean + share * last.start_change)
        return _Estimate(old.columns + share * last.change, starts, old.levels)

    def rejected(trial: tuple[Array, Linearisation]) -> Array:
        index, paths = trial
        better = paths.misfit.sum() < last.misfit + slack * shares[index]
        return (index < 0) | (~better & (shares[index] > 0))

    def attempt(trial: tuple[Array, Linearisation]) -> tuple[Array, Linearisation]:
        return trial[0] + 1, _track(setting, moved(shares[trial[0] + 1]))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(_track, setting, old))
    index, paths = jax.lax.while_loop(rejected, attempt, (jnp.array(-1), blank))
    return moved(shares[index]), paths, shares[index]


def _regression(
    setting: Setting, estimate: _Estimate, paths: Linearisation
) -> tuple[Array, Array, Array]:
    """The Gram matrix of innovations and columns, without initial states and the inputs' noise.

    Also the weights from which each initial state's change follows, and its next covariance.
    """
    parameters, noise = _parameters(setting, estimate), noise_of(estimate.levels, setting.limits)
    usable = jnp.asarray(setting.preferences.allowed[: len(parameters.coefficients)])
    sizes = jnp.sqrt(jnp.diagonal(setting.starts.covariance[0]))
    kept = 1 + len(estimate.columns) + len(noise.input)

    def of_record(record: tuple[Belief, Array, Block, Linearisation]) -> tuple[Array, Array, Array]:
        start, known, block, path = record
        mean = jnp.hstack([jnp.zeros((len(sizes), kept)), -jnp.eye(len(sizes))])
        belief = Belief(mean, start.covariance)
        _, white = run_whiten(setting.dynamics, parameters, usable, noise, belief, block, path)
        return _eliminate(white.grams.sum(axis=0), known - start.mean, WIDE * sizes)

    grams, start_weights, covariance = jax.lax.map(
        of_record, (estimate.starts, setting.starts.mean, setting.blocks, paths)
    )
    doubt = INPUT_NOISE_DOUBT * noise.input + 1e-100
    gram, input_weights, _ = _eliminate(grams.sum(axis=0), jnp.zeros_like(doubt), doubt)
    direct, by_input = jnp.split(start_weights, [len(gram)], axis=2)
    # Halving tends to the smoothed covariance; no state is more uncertain than its typical size.
    shrink = jnp.minimum(0.5**0.5, sizes / jnp.sqrt(jnp.abs(jnp.diagonal(covariance, 0, 1, 2))))
    narrower = covariance * shrink[:, :, None] * shrink[:, None, :]
    return gram, direct - by_input @ input_weights, narrower


def _eliminate(gram: Array, pull: Array, spread: Array) -> tuple[Array, Array, Array]:
    """Project out the last columns, whose changes are normal about `pull` beforehand.

    Gives what is left of `gram`, those columns' weights on the others, and their covariance.
    """
    count, kept = len(pull), len(gram) - len(pull)
    rows = jnp.hstack([pull[:, None], jnp.zeros((count, kept - 1)), jnp.eye(count)])
    rows /= spread[:, None]
    total = gram + rows.T @ rows
    norms = jnp.sqrt(jnp.abs(jnp.diagonal(total)[kept:]))
    scales = jnp.outer(norms, norms)
    covariance = jnp.linalg.inv(total[kept:, kept:] / scales + 1e-14 * jnp.eye(count)) / scales
    weights = covariance @ total[kept:, :kept]
    # In two steps, so that rounding in the weights enters only to second order.
    residuals = total[:, :kept] - total[:, kept:] @ weights
    return residuals[:kept] - weights.T @ residuals[kept:], weights, covariance
