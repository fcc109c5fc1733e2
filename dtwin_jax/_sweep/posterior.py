"""Sample the regressions of one run, and keep of the draws only what a sweep reports."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from .._problem import RegressionProblem
from .._sampler import Chains, Preferences, Prior, run_chains

_PLAUSIBLE = 0.02  # share of the draws that must hold exactly the terms above one half


class Regressions(NamedTuple):
    """Stacked along a first axis. `terms` is each column's place in the library, if it has one."""

    problems: RegressionProblem
    preferences: Preferences
    terms: Int[Any, "part column"]


class Sampling(NamedTuple):
    """The settings that are compiled in."""

    terms: int
    draws: int
    chains: int
    slots: int
    signed: bool
    lockstep: bool


class Outcome(NamedTuple):
    """NaN if the regression was not finite."""

    pip: Float[Any, "*run term"]
    coefficients: Float[Any, "*run term"]
    overflowed: Bool[Any, " *run"]


def finite_part(problem: RegressionProblem) -> RegressionProblem:
    """With zeros for the columns that overflowed, which the sampler then sets aside."""
    good = jnp.isfinite(jnp.diagonal(problem.gram) + problem.moment + problem.energy)
    return RegressionProblem(
        jnp.where(good[:, None] & good, problem.gram, 0.0),
        jnp.where(good, problem.moment, 0.0),
        problem.energy,
        problem.count,
    )


def outcome_of(
    key: PRNGKeyArray, regressions: Regressions, prior: Prior, sampling: Sampling
) -> Outcome:
    def of_part(key: PRNGKeyArray, problem: RegressionProblem, preferences: Preferences) -> Outcome:
        problem = jax.tree.map(lambda leaf: jnp.nan_to_num(leaf, posinf=0), finite_part(problem))
        chains = run_chains(
            key,
            problem,
            preferences,
            prior,
            slots=sampling.slots,
            draws=sampling.draws,
            burn_in=sampling.draws // 6,
            chains=sampling.chains,
            signed=sampling.signed,
            lockstep=sampling.lockstep,
        )
        return _summary(chains, len(problem.moment))

    problems, preferences, terms = regressions
    parts = jax.vmap(of_part)(jax.random.split(key, len(terms)), problems, preferences)
    finite = jnp.isfinite(problems.energy).all()
    pip, coefficients = (
        jnp.where(finite, jnp.zeros(sampling.terms).at[terms].set(values, mode="drop"), jnp.nan)
        for values in parts[:2]
    )
    return Outcome(pip, coefficients, parts.overflowed.any())


def _summary(chains: Chains, columns: int) -> Outcome:
    """The twin's point estimate, from slots: the mean of the draws that hold the chosen model."""
    indices, values = (each.reshape(-1, each.shape[-1]) for each in chains[:2])
    pip = jnp.zeros(columns).at[indices].add(1.0, mode="drop") / len(indices)
    # Whole numbers add up exactly in any order, so their sum names a model.
    labels = jax.random.bits(jax.random.key(0, impl="threefry2x32"), (columns,), jnp.uint64)
    models = labels.at[indices].get(mode="fill", fill_value=0).sum(axis=1)
    median = jnp.where(pip > 0.5, labels, 0).sum()
    plausible = jnp.mean(models == median) >= _PLAUSIBLE
    matches = models == jax.lax.cond(plausible, lambda: median, lambda: _most_common(models))
    total = jnp.zeros(columns).at[indices].add(values * matches[:, None], mode="drop")
    return Outcome(pip, total / matches.sum(), chains.overflowed.any())


def _most_common(labels: Array) -> Array:
    values, counts = jnp.unique(labels, return_counts=True, size=len(labels))
    return values[jnp.argmax(counts)]
