"""The host edge: check, pad to a compiled size, run, and grow the slots when they fill."""

import dataclasses
import functools
from collections.abc import Sequence
from numbers import Integral

import jax
import numpy as np

from .._compute import double_precision
from .._errors import InputError
from .._problem import RegressionProblem
from .chains import Chains, run_chains
from .posterior import Posterior
from .prior import Preferences, Prior

FIRST_SLOTS = 32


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
    check_settings(prior, draws, burn_in, chains, seed)
    if not problems:
        return []
    sizes = [len(problem.moment) for problem in problems]
    width = _bucket(max(sizes))
    padded = [_pad(*pair, width) for pair in zip(problems, preferences, strict=True)]
    problem, preference = jax.tree.map(lambda *leaves: np.stack(leaves), *padded)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(problem)):
        raise InputError("The regression's sums of squares are not finite. Rescale the data.")
    run = functools.partial(
        _run_batch,
        np.random.SeedSequence(seed).generate_state(2 * len(problems)).reshape(-1, 2),
        problem,
        preference,
        jax.tree.map(np.float64, prior),
        draws=draws,
        burn_in=burn_in,
        chains=chains,
        signed=bool(preference.sign.any()),
    )
    slots = FIRST_SLOTS
    while np.any((result := run(slots=slots)).overflowed):
        slots = min(2 * slots, width)
    indices, coefficients, noise_variance, _ = jax.device_get(result)
    return [
        Posterior(size, *draws_of_problem)
        for size, *draws_of_problem in zip(
            sizes, indices, coefficients, noise_variance, strict=True
        )
    ]


def check_settings(prior: Prior, draws: int, burn_in: int, chains: int, seed: int) -> None:
    """Raise `InputError` unless the sampler can run with these."""
    counts = {"draws": draws, "burn_in": burn_in, "chains": chains, "seed": seed}
    for name, value in counts.items():
        least = int(name in ("draws", "chains"))
        if not isinstance(value, Integral) or value < least:
            raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if draws < burn_in + 4:
        raise InputError(
            f"draws ({draws}) includes burn_in ({burn_in}) and must exceed it by at least 4."
        )
    for field in dataclasses.fields(prior):
        value = getattr(prior, field.name)
        may_be_zero = field.name in ("slab_start", "standardize")
        if not (0 < value < np.inf or (may_be_zero and value == 0)):
            raise InputError(f"The prior's {field.name} must be positive and finite, not {value}.")


@functools.partial(jax.jit, static_argnames=("slots", "draws", "burn_in", "chains", "signed"))
def _run_batch(
    key_data: jax.Array,
    problems: RegressionProblem,
    preferences: Preferences,
    prior: Prior,
    *,
    slots: int,
    draws: int,
    burn_in: int,
    chains: int,
    signed: bool,
) -> Chains:
    keys = jax.random.wrap_key_data(key_data, impl="threefry2x32")
    run = functools.partial(
        run_chains, slots=slots, draws=draws, burn_in=burn_in, chains=chains, signed=signed
    )
    return jax.vmap(run, (0, 0, 0, None))(keys, problems, preferences, prior)


def _bucket(terms: int) -> int:
    """The padded number of terms, so that similar problems share one compiled program."""
    step = 64 if terms <= 64 else 128 if terms <= 512 else 512
    return max(1, -(-terms // step)) * step


def _pad(
    problem: RegressionProblem, preferences: Preferences, width: int
) -> tuple[RegressionProblem, Preferences]:
    def pad(array: object, dtype: type = float) -> np.ndarray:
        values = np.asarray(array, dtype)
        return np.pad(values, (0, width - len(values))) if values.ndim else values

    return jax.tree.map(pad, problem), Preferences(
        pad(preferences.log_weight),
        pad(preferences.forced, bool),
        pad(preferences.allowed, bool),
        pad(preferences.sign),
    )
