"""Unmeasured loads that are not white. Each signal has a root mean square near 1."""

import math
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from .chance import between, one_of
from .excitations import SAMPLES, Band, Signal

_SETTLING = 2000  # samples


def wind(band: Band, rng: Generator) -> tuple[Signal, float]:
    """It falls off from a corner, as frequency to the power of -5/6, -1 or -2."""
    corner, power = between(rng, band[0] / 4, band[1] / 2), one_of(rng, [5 / 6, 1, 2])
    count = SAMPLES + _SETTLING
    shape = (1 + 2j * np.pi * np.fft.rfftfreq(count) / corner) ** -power
    shape /= np.sqrt(np.mean(np.abs(shape) ** 2))
    values = np.fft.irfft(shape * np.fft.rfft(rng.normal(size=count)), count).tolist()

    def gust(sample: int, time: float) -> float:
        return values[sample] + (time - sample) * (values[sample + 1] - values[sample])

    return gust, float(np.abs(shape[round(math.sqrt(band[0] * band[1]) * count / math.tau)]))


def unbalance(band: Band, rng: Generator) -> tuple[Signal, float]:
    """A tone, as often as not with its second harmonic."""
    rate, second, phases = between(rng, *band), one_of(rng, [0, 0.4]), rng.uniform(0, 7, 2)

    def tones(sample: int, time: float) -> float:
        angle = rate * time + phases[0]
        return 1.4 * (math.cos(angle) + second * math.cos(2 * angle + phases[1]))

    return tones, 0.0


# Each also gives the deviation of the white load that is as strong in the middle of the band, and
# comes with the kind that the product should name.
LOADS: dict[str, tuple[Callable[[Band, Generator], tuple[Signal, float]], str]] = {
    "wind": (wind, "coloured"),
    "unbalance": (unbalance, "tone"),
}
