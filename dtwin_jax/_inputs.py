"""Inputs between their samples, and the noise on them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy import fft, interpolate, ndimage

from ._lines import NEAR, line_near, periodogram

SHAPES = {"held": 0, "linear": 1, "cubic": 3, "smooth": 7}
POWERS = 8
_MEDIAN_SQUARE = 0.455  # of a standard normal
_BLOW, _IMPULSIVE = 15, 20.0  # samples around a blow; a variance over that between the blows
_MOST_SINES = 4
_STRONG, _PURE = 0.2, 0.01  # a sine's share of the power, and what its fit may leave nearby


def polynomials(
    time: Float[np.ndarray, " sample"], values: Float[np.ndarray, "sample input"], shape: str
) -> Float[np.ndarray, "sample power input"]:
    """Each input over each step, as a polynomial in the fraction of the step gone by."""
    result = np.zeros((len(time), POWERS, values.shape[1]))
    result[:, 0] = values
    degree = min(SHAPES[shape], len(time) - 1 - len(time) % 2)
    if degree > 0 and values.size:
        elapsed = (time - time[0]) / np.mean(np.diff(time))
        spline = interpolate.make_interp_spline(elapsed, values, k=degree)
        steps, factor = np.diff(elapsed)[:, None], 1.0
        for power in range(1, degree + 1):
            # A derivative is a spline of lower degree, and so cheaper to evaluate.
            spline, factor = spline.derivative(), factor * steps / power
            result[:-1, power] = spline(elapsed[:-1]) * factor
    return result


def polynomial_at(polynomial: Float[Any, "power input"], fraction: Any) -> Float[Any, " input"]:
    value = polynomial[-1]
    for power in range(len(polynomial) - 2, -1, -1):
        value = value * fraction + polynomial[power]
    return value


def in_steps(runs: Sequence[Float[np.ndarray, "sample ..."]]) -> Bool[np.ndarray, "..."]:
    """Whether each signal does nearly all its moving in a few jumps."""
    rises = np.sort(np.concatenate([np.diff(each, axis=0) for each in runs]) ** 2, axis=0)
    return rises[-(len(rises) // 5 + 1) :].sum(axis=0) > 0.95 * rises.sum(axis=0)


@dataclass(frozen=True)
class InputSpectrum:
    """What a measured input says about white noise on it.

    Given noise of variance v, the best linear estimate of the true input is `samples - v *
    whitened`, and in the band that carries the input's power it errs by v (1 - v / band). Pure
    sines are known far better than their neighbourhood, so they count in `level` and not in `band`.
    """

    floor: float  # the lowest level of the spectrum, which the noise cannot exceed
    level: float
    whitened: Float[np.ndarray, " sample"]
    band: float
    sines: int

    @classmethod
    def of(cls, samples: Float[np.ndarray, " sample"]) -> "InputSpectrum":
        if blows := _of_blows(samples):
            return blows
        centred, sines = _without_sines(samples - samples.mean())
        # The cosine transform leaks little, since it does not join the two ends.
        transform = np.asarray(fft.dct(centred, norm="ortho"))
        width = min(len(samples), max(16, round(math.sqrt(len(samples)))))
        band = np.minimum(np.arange(len(samples)) // width, len(samples) // width - 1)
        power = np.bincount(band, transform**2) / np.bincount(band)
        if not power.min() > 0:
            return cls(0.0, math.inf, np.zeros(len(samples)), math.inf, sines)
        scatter = math.exp(3.5 * math.sqrt(2 / width))
        floor = power.min()
        for _ in range(4):
            floor = power[power <= floor * scatter].mean()
        power = np.where(power <= floor * scatter, floor, power)
        whitened = np.asarray(fft.idct(transform / power[band], norm="ortho"))
        level = float(power @ power / power.sum())
        whole = level + (samples.var() * len(power) if sines else 0.0)
        return cls(float(floor), whole, whitened, level, sines)


def _of_blows(samples: Float[np.ndarray, " sample"]) -> InputSpectrum | None:
    """A hammer's spectrum is as flat as noise, but between its blows there is nothing else."""
    centred = samples - np.median(samples)
    floor = float(np.median(centred**2)) / _MEDIAN_SQUARE
    local = np.asarray(ndimage.uniform_filter1d(centred**2, _BLOW))
    quiet = local < 4 * floor
    if not (0 < _IMPULSIVE * floor < samples.var() and quiet.mean() > 0.8):
        return None
    whitened = centred / np.where(quiet, floor, local)
    return InputSpectrum(floor, float(local @ local / local.sum()), whitened, floor, 0)


def _without_sines(centred: Float[np.ndarray, " sample"]) -> tuple[np.ndarray, int]:
    """And their number. Else the noise beside a sine would pass for excitation."""
    for count in range(_MOST_SINES):
        power = periodogram(centred)
        peak = int(np.argmax(power))
        strong = peak > NEAR and power[peak - 1 : peak + 2].sum() > _STRONG * power.sum()
        if not strong or (line := line_near(centred, peak)).left > _PURE:
            return centred, count
        centred = centred - line.fit
        centred = centred - centred.mean()
    return centred, _MOST_SINES
