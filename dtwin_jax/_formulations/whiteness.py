"""Tests of whether errors are white, and the tempering that makes up for it when they are not."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from .._errors import Caveat
from .._kalman.grams import Groups
from .._loops import namespace

_CHANCE_RATIO = 1.8  # white errors rarely give more, with 16 to 20 groups
CLEARLY_TEMPERED = 2 * _CHANCE_RATIO
_LAGS = 30
_FEWEST_LINES = 8  # in the lowest band


def tempering(
    groups: Groups,
    change: Float[Any, " other"],
    active: Bool[Any, " other"],
    allowed: Bool[Any, " other"],
) -> Float[Any, ""]:
    """How much more the scores' sums scatter between groups of samples than white errors' would.

    Column 0 of the Gram matrices is a target of unit variance, and `change` is its fit.
    """
    xp = namespace(*groups)
    own = xp.nan_to_num(groups.diagonal[:, 1:])
    usable = allowed & (own.sum(axis=0) > 0)
    scale = usable / xp.sqrt(xp.where(usable, own.sum(axis=0), 1.0))
    residual = xp.append(1.0, -xp.where(usable, change, 0.0))
    scores = xp.nan_to_num(groups.times(residual[None])[:, 0, 1:]) * scale[None]
    # Look along what each column adds to the other active ones: itself, and a mix of those.
    chosen = active & usable
    rows = np.flatnonzero(chosen) if xp is np else np.arange(len(chosen))
    grams = xp.nan_to_num(groups.rows(1 + rows)[..., 1:])
    grams *= xp.outer((scale * chosen)[rows], scale)[None]
    gram = xp.nan_to_num(grams.sum(axis=0), posinf=0.0, neginf=0.0)  # a far start may overflow
    inverse = xp.linalg.pinv((gram * chosen[None])[:, rows], rtol=1e-12, hermitian=True)
    mix = inverse @ xp.where(chosen[None], rows[:, None] == np.arange(len(chosen))[None], -gram)
    shares = (own * (scale**2 * ~chosen)[None]) + (
        (2 * grams * ~chosen[None, None] + grams[..., rows] @ mix[None]) * mix[None]
    ).sum(axis=1)
    real = usable & (shares.sum(axis=0) > 1e-9)
    information = xp.where(real, shares.sum(axis=0), 1.0)
    shares, sums = shares / information[None], scores * ~chosen[None] + scores[:, rows] @ mix
    scatter = ((sums - shares * sums.sum(axis=0, keepdims=True)) ** 2).sum(axis=0)
    freedom = xp.maximum(1 - (shares**2).sum(axis=0), 0.05)
    ratios = xp.sort(xp.where(real, scatter / information / freedom, xp.inf))
    median = (ratios[(real.sum() - 1) // 2] + ratios[real.sum() // 2]) / 2
    return xp.where(real.any() & (median > _CHANCE_RATIO), median, 1.0)


def coloured(residuals: Float[Any, "sample series"]) -> Bool[Any, " series"]:
    """A Box-Pierce test of each series of standardised residuals; NaN is a missing one."""
    xp = namespace(residuals)
    count = xp.isfinite(residuals).sum(axis=0)
    series, statistic = xp.where(xp.isfinite(residuals), residuals, 0.0).T.copy(), 0.0
    squares = series**2
    for lag in range(1, _LAGS + 1):
        # Each product's own variance, so that errors of uneven size do not count as coloured.
        total, variance = (xp.vecdot(each[:, lag:], each[:, :-lag]) for each in (series, squares))
        statistic += total**2 / xp.maximum(variance, 1e-300)
    # Residuals far below 1 are under the noise floor: rounding, not measurement.
    tested = (count > 4 * _LAGS) & (squares.sum(axis=1) > 0.25 * count)
    return tested & (statistic > special.chdtri(_LAGS, 1e-3 / len(count)))


def _bands(residuals: Float[np.ndarray, "sample series"]) -> tuple[np.ndarray, ...]:
    """Half-octaves: their middles in radians per sample, their lines, and each series' power."""
    series = np.nan_to_num(residuals - np.nanmean(residuals, axis=0))
    power = np.abs(np.fft.rfft(series, axis=0)[1:]) ** 2
    count = max(int(2 * np.log2(len(power) / _FEWEST_LINES)), 0)
    edges = np.unique([0, *np.round(len(power) * 2 ** (-np.arange(count + 1) / 2)).astype(int)])
    lines = np.diff(edges)
    levels = np.add.reduceat(power, edges[:-1]) / lines[:, None] / (power.mean(axis=0) + 1e-300)
    return np.pi * (edges[:-1] + edges[1:]) / (2 * len(power)), lines, levels


def _gains(lines: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """In log-likelihood, from giving each band its own variance."""
    return lines[:, None] * (levels - 1 - np.log(levels + 1e-300))


def colour_gain(residuals: Float[np.ndarray, "sample series"]) -> float:
    """The log-likelihood that flat spectra would gain; 0 if chance could give as much.

    It sees a slow colour that a few lags would miss.
    """
    if len(residuals) < 4 * _LAGS:
        return 0.0
    _, lines, levels = _bands(residuals)
    # Residuals far below 1 are under the noise floor: rounding, not measurement.
    gains = _gains(lines, levels).sum(axis=0) * (np.nanmean(residuals**2, axis=0) > 0.25)
    real = 2 * gains > special.chdtri(len(lines) - 1, 3e-3 / len(gains))
    return float(gains @ real)


def loudest_band(residuals: Float[np.ndarray, "sample series"]) -> float:
    """Where the spectrum stands out most, in radians per sample."""
    middles, lines, levels = _bands(residuals)
    return float(middles[np.argmax((_gains(lines, levels) * (levels > 1)).max(axis=1))])


def whiteness_caveats(residuals: Mapping[str, np.ndarray], variance: float) -> list[Caveat]:
    flags = coloured(np.column_stack(list(residuals.values()))) if residuals else []
    names = [name for name, flag in zip(residuals, flags, strict=True) if flag]
    if not names and variance < CLEARLY_TEMPERED:
        return []
    where = f" of {', '.join(names)}" if names else ""
    widened = f" Intervals were widened {variance**0.5:.1f} times for it." if variance > 1 else ""
    message = (
        f"The residuals{where} are not white.{widened} Look for a missing input, state or term, or "
        "a filter in the sensor; trust the short rungs of the ladder more than the small terms."
    )
    return [Caveat("residuals_not_white", message)]
