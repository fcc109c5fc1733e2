"""The host edge: check, pad to a compiled size, run, and grow the slots when they fill."""

import functools
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import jax
import numpy as np

from .._compute import kernel
from .._errors import InputError
from .._loops import stacked
from .._precision import double_precision
from .._problem import RegressionProblem
from .chains import Chains, run_chains
from .posterior import Posterior
from .prior import Preferences, Prior
from .scaling import JITTER

FIRST_SLOTS = 32
_MOST_TRIES = 3


@double_precision
def sample(
    problems: Sequence[RegressionProblem],
    preferences: Sequence[Preferences],
    prior: Prior,
    *,
    draws: int = 3000,
    burn_in: int = 500,
    chains: int = 4,
    seed: int = 0,
) -> list[Posterior]:
    """The posterior of each problem. `draws` counts a chain's sweeps, burn-in included."""
    if not problems:
        return []
    sizes = [len(problem.moment) for problem in problems]
    keys, problem, preference, numbers = _arguments(problems, preferences, prior, seed)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(problem)):
        raise InputError("The regression's sums of squares are not finite. Rescale the data.")
    signed, width = bool(preference.sign.any()), _bucket(max(sizes))
    run = functools.partial(_run_batch, draws=draws, burn_in=burn_in, chains=chains, signed=signed)
    for _ in range(_MOST_TRIES):
        slots, given = FIRST_SLOTS, (keys, problem, preference, numbers)
        while np.asarray((result := run(*given, slots=slots)).overflowed).any():
            slots = min(2 * slots, width)
        posteriors = list(map(Posterior, sizes, *jax.device_get(result[:3])))
        if all(np.isfinite(each.noise_variance).all() for each in posteriors):
            return posteriors
        problem = _definite(problem, preference.allowed)
    raise InputError(
        "The sampler broke down on terms that are sums of each other on this record. Use a "
        "smaller library, or a record with more varied motion."
    )


@double_precision
def expect(preferences: Preferences, prior: Prior, **sweeps: int) -> None:
    """Get ready for one problem with columns like these."""
    count = len(preferences.allowed)
    problem = RegressionProblem(np.eye(count), np.zeros(count), np.float64(0), np.float64(0))
    given, signed = _arguments([problem], [preferences], prior, 0), bool(preferences.sign.any())
    _run_batch.expect(*given, **sweeps, signed=signed, slots=FIRST_SLOTS)


def _arguments(
    problems: Sequence[RegressionProblem],
    preferences: Sequence[Preferences],
    prior: Prior,
    seed: int,
) -> tuple[np.ndarray, RegressionProblem, Preferences, Prior]:
    width = _bucket(max(len(problem.moment) for problem in problems))
    pairs = list(zip(problems, preferences, strict=True))
    problem, preference = stacked(jax.tree.map(lambda leaf: _pad(leaf, width), pairs))
    keys = np.random.SeedSequence(seed).generate_state(2 * len(problems)).reshape(-1, 2)
    return keys, problem, preference, jax.tree.map(np.float64, prior)


def _definite(problem: RegressionProblem, allowed: Any) -> RegressionProblem:
    """With the diagonals raised clear of the rounding that has left these matrices indefinite."""
    grams = np.array(problem.gram)
    for gram, usable in zip(grams, allowed, strict=True):
        own = np.flatnonzero(usable & (np.diag(gram) > 0))
        norms = np.sqrt(gram[own, own])
        least = np.linalg.eigvalsh(gram[np.ix_(own, own)] / np.outer(norms, norms)).min(initial=0)
        gram[own, own] *= 1 + 10 * (JITTER - least)
    return RegressionProblem(grams, problem.moment, problem.energy, problem.count)


def checked_prior(prior: Prior | None, draws: int, burn_in: int, chains: int, seed: int) -> Prior:
    """The prior or its default. Raises `InputError` unless the sampler can run with these."""
    counts = {"draws": draws, "burn_in": burn_in, "chains": chains, "seed": seed}
    for name, value in counts.items():
        least = int(name in ("draws", "chains"))
        if not isinstance(value, Integral) or value < least:
            raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if draws < burn_in + 4:
        raise InputError(
            f"draws ({draws}) includes burn_in ({burn_in}) and must exceed it by at least 4."
        )
    if not isinstance(prior, Prior | None):
        raise InputError(f"prior must be a Prior, such as dt.Prior.paper(), not {prior!r}.")
    for name, value in vars(prior := prior or Prior()).items():
        if not (0 < value < np.inf or (name in ("slab_start", "standardize") and value == 0)):
            raise InputError(f"The prior's {name} must be positive and finite, not {value}.")
    return prior


@functools.partial(
    kernel, static_argnames=("slots", "draws", "burn_in", "chains", "signed"), light=True
)
def _run_batch(key_data: jax.Array, *arguments: Any, **settings: Any) -> Chains:
    keys = jax.random.wrap_key_data(key_data, impl="threefry2x32")
    return jax.vmap(functools.partial(run_chains, **settings), (0, 0, 0, None))(keys, *arguments)


def _bucket(terms: int) -> int:
    """The padded number of terms, so that similar problems share one compiled program."""
    step = 64 if terms <= 64 else 128 if terms <= 512 else 512
    return max(1, -(-terms // step)) * step


def _pad(array: Any, width: int) -> np.ndarray:
    values = np.asarray(array)
    values = values if values.dtype == bool else values.astype(float)
    return np.pad(values, (0, width - len(values))) if values.ndim else values
