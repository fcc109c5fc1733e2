"""Sample the regressions of one run, and keep of the draws only what a sweep reports."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from .._findings.pooled import point_estimate
from .._formulations.common import preferences_of
from .._problem import RegressionProblem
from .._sampler import Chains, Prior, run_chains
from .._subsets import Constraints


class Regressions(NamedTuple):
    """Stacked along a first axis. `terms` is each column's place in the library, if it has one."""

    problems: RegressionProblem
    constraints: Constraints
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
    gram = jnp.where(jnp.outer(good, good), problem.gram, 0.0)
    return dataclasses.replace(problem, gram=gram, moment=jnp.where(good, problem.moment, 0.0))


def outcome_of(
    key: PRNGKeyArray, regressions: Regressions, prior: Prior, sampling: Sampling
) -> Outcome:
    def of_part(key: PRNGKeyArray, problem: RegressionProblem, given: Constraints) -> Outcome:
        problem = jax.tree.map(lambda leaf: jnp.nan_to_num(leaf, posinf=0), finite_part(problem))
        chains = run_chains(
            key,
            problem,
            preferences_of(given, prior.standardize),
            prior,
            slots=sampling.slots,
            draws=sampling.draws,
            burn_in=sampling.draws // 6,
            chains=sampling.chains,
            signed=sampling.signed,
            lockstep=sampling.lockstep,
        )
        return _summary(chains, len(problem.moment), given.physical)

    problems, constraints, terms = regressions
    parts = jax.vmap(of_part)(jax.random.split(key, len(terms)), problems, constraints)
    finite = jnp.isfinite(problems.energy).all()
    pip, coefficients = (
        jnp.where(finite, jnp.zeros(sampling.terms).at[terms].set(values, mode="drop"), jnp.nan)
        for values in parts[:2]
    )
    return Outcome(pip, coefficients, parts.overflowed.any())


def _summary(chains: Chains, columns: int, physical: Any = True) -> Outcome:
    indices, values = (each.reshape(-1, each.shape[-1]) for each in chains[:2])
    rows = jnp.arange(len(indices))[:, None]
    draws = jnp.zeros((len(indices), columns)).at[rows, indices].add(values, mode="drop")
    pip = (draws != 0).mean(axis=0, dtype=float)
    changes = draws * jnp.broadcast_to(physical, (1, columns))
    return Outcome(pip, point_estimate(changes), chains.overflowed.any())
