"""What can be wrong with a sensor besides white noise. A new flaw is a function in `FLAWS`."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

from .chance import between, one_of

# From a channel's true samples and its white noise to what is recorded.
Flaw = Callable[[np.ndarray, np.ndarray, Generator], np.ndarray]


def offset(true: np.ndarray, noise: np.ndarray, rng: Generator) -> np.ndarray:
    return true + noise + one_of(rng, [-1, 1]) * between(rng, 0.05, 2) * true.std()


def coloured_noise(true: np.ndarray, noise: np.ndarray, rng: Generator) -> np.ndarray:
    memory = rng.uniform(0.5, 0.95)
    return true + lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise)


def rounding(true: np.ndarray, noise: np.ndarray, rng: Generator) -> np.ndarray:
    step = between(rng, 1, 4) * noise.std()
    return np.round((true + noise) / step) * step


def lost_samples(true: np.ndarray, noise: np.ndarray, rng: Generator) -> np.ndarray:
    return np.where(rng.random(len(true)) < between(rng, 0.01, 0.2), np.nan, true + noise)


FLAWS: dict[str, Flaw] = {
    "offset": offset,
    "coloured noise": coloured_noise,
    "rounding": rounding,
    "lost samples": lost_samples,
}
