"""Tests of whether errors are white, and the tempering that makes up for it when they are not."""

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from .._errors import Caveat

_CHANCE_RATIO = 1.8  # white errors rarely give more, with 16 to 20 groups
_LAGS = 30


def tempering(
    groups: Float[np.ndarray, "group column column"],
    change: Float[np.ndarray, " other"],
    active: Bool[np.ndarray, " other"],
    allowed: Bool[np.ndarray, " other"],
) -> float:
    """How much more the scores' sums scatter between groups of samples than white errors' would.

    Column 0 of the Gram matrices is a target of unit variance, and `change` is its fit.
    """
    total = groups[:, 1:, 1:].sum(axis=0)
    usable = allowed & np.isfinite(np.diag(total)) & (np.diag(total) > 0)
    if not usable.any():
        return 1.0
    norms = np.sqrt(np.diag(total)[usable])
    grams = groups[:, 1:, 1:][:, usable][:, :, usable] / np.outer(norms, norms)
    scores = groups[:, 0, 1:][:, usable] / norms - grams @ (change[usable] * norms)
    # Look along what each column adds to the other active ones.
    gram, chosen = grams.sum(axis=0), active[usable]
    inverse = np.linalg.pinv(gram[np.ix_(chosen, chosen)], rcond=1e-12, hermitian=True)
    directions = np.eye(len(gram))
    directions[chosen] -= inverse @ gram[chosen]
    directions[np.ix_(chosen, chosen)] = inverse
    shares = np.einsum("gkd,kd->gd", grams @ directions, directions)
    information = shares.sum(axis=0)
    real = information > 1e-9
    if not real.any():
        return 1.0
    shares, sums = shares[:, real] / information[real], (scores @ directions)[:, real]
    scatter = ((sums - shares * sums.sum(axis=0)) ** 2).sum(axis=0)
    freedom = np.maximum(1 - (shares**2).sum(axis=0), 0.05)
    ratio = float(np.median(scatter / information[real] / freedom))
    return ratio if ratio > _CHANCE_RATIO else 1.0


def whiteness_caveats(residuals: dict[str, np.ndarray], variance: float) -> list[Caveat]:
    """A Box-Pierce test of each series of standardised residuals; NaN is a missing one."""
    coloured = []
    for name, series in residuals.items():
        seen = np.isfinite(series)
        series = np.where(seen, series, 0.0)
        # Residuals far below 1 are under the noise floor: rounding, not measurement.
        if seen.sum() > 4 * _LAGS and np.mean(series[seen] ** 2) > 0.25:
            products = np.array([series[lag:] @ series[:-lag] for lag in range(1, _LAGS + 1)])
            # Each product's own variance, so that errors of uneven size do not count as coloured.
            spreads = np.array(
                [series[lag:] ** 2 @ series[:-lag] ** 2 for lag in range(1, _LAGS + 1)]
            )
            statistic = np.sum(products**2 / np.maximum(spreads, 1e-300))
            if special.chdtrc(_LAGS, statistic) < 1e-3 / len(residuals):
                coloured.append(name)
    if not coloured and variance < 2 * _CHANCE_RATIO:
        return []
    where = f" of {', '.join(coloured)}" if coloured else ""
    widened = f" Intervals were widened {variance**0.5:.1f} times for it." if variance > 1 else ""
    message = (
        f"The residuals{where} are not white.{widened} Look for a missing input, state or term, or "
        "a filter in the sensor; trust the short rungs of the ladder more than the small terms."
    )
    return [Caveat("residuals_not_white", message)]
