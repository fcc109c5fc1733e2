"""What drives a machine. Each signal has a root mean square near 1."""

import math
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from .chance import between

SAMPLES = 1000
# From the number of the last sample, and the time in samples, so that a held signal jumps cleanly.
Signal = Callable[[int, float], float]
Band = tuple[float, float]  # where the machine responds, in radians per sample


def _held(values: np.ndarray) -> Signal:
    listed = values.tolist()
    return lambda sample, time: listed[sample]


def _sines(frequencies: np.ndarray, rng: Generator) -> Signal:
    phases, scale = rng.uniform(0, 2 * np.pi, len(frequencies)), (2 / len(frequencies)) ** 0.5
    return lambda sample, time: scale * float(np.cos(frequencies * time + phases).sum())


def white(band: Band, rng: Generator) -> Signal:
    return _held(rng.normal(size=SAMPLES))


def steps(band: Band, rng: Generator) -> Signal:
    jumps = rng.random(SAMPLES) < math.sqrt(band[0] * band[1]) / 2
    return _held(rng.uniform(-1.7, 1.7, SAMPLES + 1)[np.cumsum(jumps)])


def knocks(band: Band, rng: Generator) -> Signal:
    values = np.zeros(SAMPLES)
    values[rng.choice(SAMPLES, 12, replace=False)] = 9 * rng.normal(size=12)
    return _held(values)


def multisine(band: Band, rng: Generator) -> Signal:
    return _sines(np.array([between(rng, *band) for _ in range(40)]), rng)


def sine(band: Band, rng: Generator) -> Signal:
    return _sines(np.array([between(rng, *band)]), rng)


def chirp(band: Band, rng: Generator) -> Signal:
    low, growth = band[0], math.log(band[1] / band[0]) / SAMPLES
    return lambda sample, time: 2**0.5 * math.sin(low * math.expm1(growth * time) / growth)


VIBRATION = (white, white, multisine, multisine, chirp, steps, knocks, sine)
PROCESS = (steps, steps, steps, multisine, multisine, chirp, white, sine)
