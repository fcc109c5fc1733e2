"""Sparse regression on any design matrix."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from .._problem import RegressionProblem
from .driver import checked_prior, sample
from .posterior import Posterior
from .prior import Preferences, Prior

BLOCK_ROWS = 4096
LEAST_ROWS = 3


def spike_and_slab(
    design: ArrayLike,
    target: ArrayLike,
    *,
    prior: Prior | None = None,
    weights: ArrayLike | None = None,
    force: Sequence[int] = (),
    forbid: Sequence[int] = (),
    signs: ArrayLike | Mapping[int, int] | None = None,
    draws: int = 3000,
    burn_in: int = 500,
    chains: int = 4,
    seed: int = 0,
) -> Posterior:
    """Find which columns of `design` explain `target`, and with what coefficients.

    Args:
        design: One row per observation and one column per term. It is read in blocks, so a
            memory map need not fit in memory. No intercept is added.
        target: One value per row.
        prior: The hyperparameters. The default does not depend on units.
        weights: A factor on each column's prior odds of inclusion; 0 forbids the column.
        force: Columns that are always included.
        forbid: Columns that are never included. A column of zeros never is either.
        signs: +1, -1 or 0 (free) for each column's coefficient, or a mapping from column to sign.
        draws: Sweeps of each chain, burn-in included.
        burn_in: Sweeps discarded at the start of each chain.
        chains: Independent chains.
        seed: The same seed gives the same draws.
    """
    prior = checked_prior(prior, draws, burn_in, chains, seed)
    design, target = _numbers(design, "design"), _numbers(target, "target")
    if design.ndim != 2 or design.shape[1] == 0:
        raise InputError(
            f"The design must have shape (rows, columns), and a column, not {design.shape}."
        )
    rows, terms = design.shape
    if target.shape != (rows,):
        raise InputError(
            f"The target must have shape ({rows},), one value for each row of the design, "
            f"not {target.shape}."
        )
    if rows < LEAST_ROWS:
        raise InputError(f"Too few rows: the design has {rows}, and {LEAST_ROWS} are needed.")
    preferences = _preferences(terms, weights, force, forbid, signs)
    problem = _block(design, target, 0)
    for start in range(BLOCK_ROWS, rows, BLOCK_ROWS):
        problem += _block(design, target, start)
    return sample(
        [problem], [preferences], prior, draws=draws, burn_in=burn_in, chains=chains, seed=seed
    )[0]


def _numbers(values: ArrayLike, name: str) -> np.ndarray:
    """An array of real numbers; not a copy, where it was one already."""
    try:
        array = np.asarray(values)
        array = array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError) as error:
        raise InputError(f"The {name} must be an array of real numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"The {name} must hold real numbers, not {array.dtype}.")
    return array


def _block(design: np.ndarray, target: np.ndarray, start: int) -> RegressionProblem:
    rows = np.asarray(design[start : start + BLOCK_ROWS], dtype=float)
    values = np.asarray(target[start : start + BLOCK_ROWS], dtype=float)
    for name, block in (("design", rows), ("target", values)):
        if not np.isfinite(block).all():
            place = np.argwhere(~np.isfinite(block))[0]
            found = "NaN" if np.isnan(block[tuple(place)]) else "an infinite value"
            column = f", column {place[1]}" if block.ndim == 2 else ""
            raise InputError(
                f"The {name} has {found} at row {start + place[0]}{column}. "
                "Remove or fill in such rows."
            )
    with np.errstate(over="ignore", invalid="ignore"):  # `sample` reports sums that overflow
        return RegressionProblem.from_rows(rows, values)


def _preferences(
    terms: int,
    weights: ArrayLike | None,
    force: Sequence[int],
    forbid: Sequence[int],
    signs: ArrayLike | Mapping[int, int] | None,
) -> Preferences:
    weight = np.ones(terms) if weights is None else _per_column(weights, "weights", terms)
    if not np.all(np.isfinite(weight) & (weight >= 0)):
        raise InputError("The weights must be finite and not negative.")
    if isinstance(signs, Mapping):
        _mask(list(signs), "signs", terms)
        signs = [signs.get(column, 0) for column in range(terms)]
    sign = np.zeros(terms) if signs is None else _per_column(signs, "signs", terms)
    if not np.isin(sign, (-1, 0, 1)).all():
        raise InputError("The signs must each be +1, -1 or 0.")
    forced = _mask(force, "force", terms)
    allowed = ~_mask(forbid, "forbid", terms) & (weight > 0)
    if np.any(forced & ~allowed):
        raise InputError(f"Column {np.argmax(forced & ~allowed)} is both forced and forbidden.")
    return Preferences(np.log(np.where(allowed, weight, 1.0)), forced, allowed, sign)


def _per_column(values: ArrayLike, name: str, terms: int) -> np.ndarray:
    array = _numbers(values, name).astype(float)
    if array.shape != (terms,):
        raise InputError(
            f"The {name} must have shape ({terms},), one for each column, not {array.shape}."
        )
    return array


def _mask(columns: Sequence[int], name: str, terms: int) -> np.ndarray:
    mask = np.zeros(terms, bool)
    for column in np.ravel(list(columns) if isinstance(columns, Iterable) else columns).tolist():
        if type(column) is not int or not 0 <= column < terms:
            raise InputError(f"{name} names column {column!r}; the columns are 0 to {terms - 1}.")
        mask[column] = True
    return mask
