"""Time stamps: to seconds, checked, and restored to the even grid they were rounded from."""

import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from jaxtyping import Float

from .._errors import InputError

Samples = Float[np.ndarray, " samples"]
Locate = Callable[[int], str]


def row_number(index: int) -> str:
    return f"row {index + 1}"


def checked_rate(rate: Any) -> float:
    if isinstance(rate, bool) or not isinstance(rate, numbers.Real) or not 0 < float(rate) < 1e300:
        raise InputError(f"The rate is {rate!r}. Give samples per second, as a positive number.")
    return float(rate)


def elapsed(stamps: np.ndarray) -> Samples:
    """Dates or durations as seconds from the first of them. NaT becomes NaN."""
    known = ~np.isnat(stamps)
    return (stamps - stamps[known.argmax()]) / np.timedelta64(1, "s")


def origin_of(stamps: np.ndarray) -> float:
    """The first of the dates in seconds since 1970, or the first of the durations in seconds."""
    first = stamps[(~np.isnat(stamps)).argmax()]
    since = first - np.datetime64(0, "s") if stamps.dtype.kind == "M" else first
    return float(since / np.timedelta64(1, "s"))


def rises(values: Samples) -> bool:
    return bool((values[1:] > values[:-1]).all()) or rounded_step(values) is not None


def usual_step(time: Samples, channels: Iterable[Samples]) -> float:
    """The median step; where clocks interleave, that of the channel that is sampled fastest."""
    step = float(np.median(np.diff(time)))
    if np.mean(np.abs(np.diff(time) - step) <= 0.01 * step) > 0.9:
        return step
    own = (time[~np.isnan(values)] for values in channels)
    return min((float(np.median(np.diff(each))) for each in own if len(each) > 1), default=step)


def check_time(time: Samples, label: str, locate: Locate = row_number) -> None:
    finite = np.isfinite(time)
    if not finite.all():
        row = int(finite.argmin())
        raise InputError(
            f"{label}: the time is {'missing' if np.isnan(time[row]) else 'infinite'} in "
            f"{locate(row)}. Give every row its time, or delete that row."
        )
    rising = time[1:] > time[:-1]
    if not rising.all():
        row = int(rising.argmin()) + 1
        remedy = (
            "The rows run backwards: sort them by time."
            if time[-1] < time[0] and not rising.any()
            else "Delete repeated rows, sort by time, or split separate runs into separate records."
        )
        raise InputError(
            f"{label}: time does not increase in {locate(row)}, where {time[row]:.15g} follows "
            f"{time[row - 1]:.15g}. {remedy}"
        )


def rounded_step(stamps: Samples) -> float | None:
    """The step of the grid that `stamps` were rounded from; None if even or truly uneven."""
    count = len(stamps)
    if count < 8 or not np.isfinite(stamps).all() or stamps[-1] <= stamps[0]:
        return None
    steps = np.diff(stamps)
    step = (stamps[-1] - stamps[0]) / (count - 1)
    if steps.min() < 0 or np.ptp(steps) <= 1e-7 * step:
        return None
    precision = 2 * float(np.spacing(np.abs(stamps).max()))
    quantum = precision if np.ptp(steps) <= 2 * precision else _quantum(stamps)
    coarsest = float(np.max(quantum))
    if np.ptp(steps) > 2.01 * coarsest or stamps[-1] - stamps[0] < 4 * coarsest:
        return None
    if _looks_like_dropped_rows(steps, coarsest):
        return None
    del steps
    index = np.arange(count, dtype=float)
    # Removing the chord first keeps the fit accurate for epoch seconds.
    misfit = stamps - stamps[0] - step * index
    centred = index - index.mean()
    slope = (centred @ misfit) / (centred @ centred)
    misfit -= slope * centred + misfit.mean()
    # Half a quantum of rounding, and a margin for the error of the fitted line.
    if (np.abs(misfit) > 0.5 * quantum + 0.2 * coarsest).any():
        return None
    step += slope
    doubt = coarsest / count
    # A round step or rate that fits as well is the one the logger used.
    for digits in range(1, 5):
        for candidate in (float(f"{step:.{digits}g}"), 1 / float(f"{1 / step:.{digits}g}")):
            if abs(candidate - step) <= doubt and (
                np.ptp(stamps - stamps[0] - candidate * index) <= 1.001 * coarsest
            ):
                return candidate
    return float(step)


def _looks_like_dropped_rows(steps: Samples, quantum: float) -> bool:
    """Whether steps of one quantum with rare doubles or repeats are better read as faults."""
    if abs(np.median(steps[:10_001]) - quantum) > 0.01 * quantum:
        return False
    odd = np.count_nonzero(np.abs(steps - quantum) > 0.5 * quantum)
    return bool(odd < max(4, 0.01 * len(steps)))


def _quantum(stamps: Samples) -> Samples | float:
    """The size of the last digit to which the stamps were written or stored."""
    probe = stamps[:: max(1, len(stamps) // 1999) | 1]
    largest = float(np.abs(probe).max())
    floor = float(np.spacing(largest))
    for decimals in range(13):
        if np.abs(np.round(probe, decimals) - probe).max() <= floor:
            if all(float(f"{value:.7g}") == value for value in probe):
                return np.maximum(_last_digit(stamps, probe), 10.0**-decimals)
            return 10.0**-decimals + 2 * floor
    if largest < 1e30 and (probe.astype(np.float32) == probe).all():
        return np.spacing(np.abs(stamps).astype(np.float32)).astype(float)
    return 2 * floor


def _last_digit(stamps: Samples, probe: Samples) -> Samples:
    """The quantum of stamps printed to a number of significant digits, as %g does."""
    digits = next(n for n in range(1, 8) if all(float(f"{v:.{n}g}") == v for v in probe))
    return 10.0 ** (np.floor(np.log10(np.maximum(np.abs(stamps), math.ulp(1.0)))) + 1 - digits)
