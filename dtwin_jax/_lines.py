"""Find sinusoids in a series."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float
from numpy.lib import NumpyVersion
from scipy import fft, ndimage

# SciPy 1.15's shortcut for a median in one dimension corrupts the memory. A column avoids it.
_SOUND_SHORTCUT = NumpyVersion(scipy.__version__) >= "1.17.0"
_PADDING = 4
NEAR = 4  # the Fourier lines on each side over which a peak counts as one


class Line(NamedTuple):
    frequency: float  # in radians per sample
    fit: Float[np.ndarray, " sample"]
    left: float  # the share of the power near the frequency that the fit leaves


def periodogram(samples: Float[np.ndarray, " sample"]) -> Float[np.ndarray, " line"]:
    """Scaled so that white noise shows its variance."""
    return np.abs(np.asarray(fft.rfft(samples - samples.mean()))) ** 2 / len(samples)


def running_median(
    values: Float[np.ndarray, " sample"], width: int
) -> Float[np.ndarray, " sample"]:
    if _SOUND_SHORTCUT and len(values) > width:
        return np.asarray(ndimage.median_filter(values, width, mode="mirror"))
    return np.asarray(ndimage.median_filter(values[:, None], (width, 1), mode="mirror"))[:, 0]


def line_near(samples: Float[np.ndarray, " sample"], index: int) -> Line:
    """The best sinusoid within one line of the periodogram's line `index`."""
    count, centred = len(samples), samples - samples.mean()
    time, spacing = np.arange(count) - (count - 1) / 2, 2 * np.pi / count
    tries = spacing * (index + np.arange(-_PADDING, _PADDING + 1) / _PADDING)
    frequency = float(tries[np.argmax([abs(np.exp(1j * each * time) @ centred) for each in tries])])
    fit = centred
    for _ in range(4):  # Gauss-Newton steps on the frequency
        waves = np.array([np.cos(frequency * time), np.sin(frequency * time), np.ones(count)])
        weights = np.linalg.lstsq(waves @ waves.T, waves @ centred)[0]
        fit, slope = weights[:2] @ waves[:2], time * (weights[1] * waves[0] - weights[0] * waves[1])
        move = slope @ (centred - fit - weights[2]) / max(slope @ slope, 1e-300)
        frequency += float(np.clip(move, -spacing / _PADDING, spacing / _PADDING))
    near = slice(max(index - NEAR, 0), index + NEAR + 1)
    before, after = (periodogram(each)[near].sum() for each in (centred, centred - fit))
    return Line(frequency, fit, float(after / max(before, 1e-300)))
