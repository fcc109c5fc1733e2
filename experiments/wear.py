"""Ways to wear out, from 0 when new to 1 at failure. Each gives the wear at `AGE`, roughly."""

from collections.abc import Callable

import numpy as np
from scipy.signal import lfilter

AGE = np.linspace(0, 8, 8001)
STEP = AGE[1]

Way = Callable[[np.random.Generator], np.ndarray]


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def summed(rates: np.ndarray) -> np.ndarray:
    return np.concatenate([[0.0], np.cumsum(rates[:-1]) * STEP])


def forgetful(rng: np.random.Generator, memory: float) -> np.ndarray:
    """An Ornstein-Uhlenbeck process with deviation 1."""
    kept, shocks = np.exp(-STEP / memory), rng.normal(size=len(AGE))
    shocks[1:] *= np.sqrt(1 - kept**2)
    return np.asarray(lfilter([1.0], [1.0, -kept], shocks))


def exponential(rng: np.random.Generator) -> np.ndarray:
    rate = rng.uniform(1, 4)
    return np.expm1(rate * AGE) / np.expm1(rate)


def random_walk(rng: np.random.Generator) -> np.ndarray:
    walk = np.cumsum(rng.normal(size=len(AGE))) * np.sqrt(STEP)
    return summed(np.exp(rng.uniform(0.2, 0.8) * walk))


def changing_duty(rng: np.random.Generator) -> np.ndarray:
    pace = np.exp(rng.uniform(0.15, 0.5) * forgetful(rng, log_uniform(rng, 0.05, 0.5)))
    return summed(pace) ** rng.uniform(1, 2)


def shocks(rng: np.random.Generator) -> np.ndarray:
    """A gamma process."""
    count = STEP * log_uniform(rng, 20, 200)
    return summed(rng.gamma(count, size=len(AGE)) / count)


def diffusing(rng: np.random.Generator) -> np.ndarray:
    return summed(1 + rng.uniform(0.04, 0.15) * rng.normal(size=len(AGE)) / np.sqrt(STEP))


def knee(rng: np.random.Generator) -> np.ndarray:
    """The rate jumps, before or after the last inspection; upwards three times in four."""
    factor = log_uniform(rng, 1.5, 4) ** rng.choice([1, 1, 1, -0.5])
    return summed(np.where(rng.uniform(0.15, 0.75) < AGE, factor, 1.0))


def runaway(rng: np.random.Generator) -> np.ndarray:
    """Paris's law: the rate is a power of a crack that grows three- to sixfold."""
    power, growth = rng.uniform(0.2, 1.0), rng.uniform(3, 6)
    return (np.maximum(1 - AGE * (1 - growth**-power), 1e-3) ** (-1 / power) - 1) / (growth - 1)


def bathtub(rng: np.random.Generator) -> np.ndarray:
    """Running in, steady wear, and wearing out."""
    return summed(0.5 + rng.uniform(1, 3) * np.exp(-AGE / 0.08) + rng.uniform(0.3, 1.5) * AGE**3)


SHAPES: dict[str, Way] = {  # those that the trend model holds
    "linear": lambda rng: AGE,
    "power law": lambda rng: AGE ** log_uniform(rng, 0.5, 3),
    "exponential": exponential,
    "linear after a healthy spell": lambda rng: np.maximum(AGE - rng.uniform(0.1, 0.4), 0),
}
OTHERS: dict[str, Way] = {
    "rate in a random walk": random_walk,
    "changing duty": changing_duty,
    "shocks": shocks,
    "diffusing": diffusing,
    "knee": knee,
    "runaway": runaway,
    "bathtub": bathtub,
}


def life_of(wear: np.ndarray) -> float:
    return float(AGE[np.argmax(wear >= 1)] if wear.max() >= 1 else AGE[-1])
