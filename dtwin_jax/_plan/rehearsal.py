"""Records of the sound structure, as its model would give them."""

import numpy as np
from jaxtyping import Float
from scipy import fft


def rehearsed(
    natural: Float[np.ndarray, " mode"],
    damping: Float[np.ndarray, " mode"],
    shapes: Float[np.ndarray, "sensor mode"],
    step: float,
    count: int,
    noise: float,
    rng: np.random.Generator,
) -> Float[np.ndarray, "sample sensor"]:
    """Accelerations under independent white loads on the modes.

    `noise` is a share of the strongest sensor's reading.
    """
    rate = 2j * np.pi * fft.rfftfreq(count, step)
    spectra = np.zeros((len(rate), len(shapes)), complex)
    for frequency, ratio, shape in zip(natural, damping, shapes.T, strict=True):
        response = rate**2 / (frequency**2 + 2 * ratio * frequency * rate + rate**2)
        spectra += np.outer(response * np.asarray(fft.rfft(rng.normal(size=count))), shape)
    readings = np.asarray(fft.irfft(spectra, count, axis=0))
    return readings + rng.normal(0, noise * readings.std(axis=0).max(), readings.shape)
