"""Evidence and posterior of a few hyperparameters, by tempered sequential Monte Carlo.

The prior is uniform on the unit cube, so a model maps the cube to its values and may give one of
them, such as "no wander", a probability of its own.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.optimize import brentq

Cube = Float[np.ndarray, "particle dimension"]

_MOVES = 5
_SURVIVORS = 0.4  # effective share of the particles after each rise in temperature
_IMPOSSIBLE = -1e300


def tempered(
    log_likelihood: Callable[[Cube], Float[np.ndarray, " particle"]],
    particles: int,
    dimension: int,
    rng: np.random.Generator,
    sharp: bool = False,
) -> tuple[float, Cube]:
    """The log evidence, and posterior draws in the cube.

    Where the likelihood is `sharp` in some dimensions, it refuses all but tiny moves of the whole
    particle, and the others stay where chance put them. Further moves then take a few at a time.
    """

    def weighed(cube: Cube) -> np.ndarray:
        logs = np.asarray(log_likelihood(cube))
        return np.where(np.isfinite(logs), logs, _IMPOSSIBLE)

    cube = rng.random((particles, dimension))
    logs, evidence, left = weighed(cube), 0.0, 1.0
    while left > 0:
        top = logs.max()
        rise = _rise(logs - top, left)
        weights = np.exp(rise * (logs - top))
        evidence, left = evidence + rise * top + np.log(weights.mean()), left - rise
        kept = resampled(weights, particles, rng)
        cube, logs = cube[kept], logs[kept]
        for move in range(_MOVES * (1 + sharp)):
            # Differences between particles follow a narrow ridge, and a wrapped step is symmetric.
            jump = rng.permutation(cube) - rng.permutation(cube)
            if move < _MOVES:
                jump *= 10 ** rng.uniform(-1.2, 0, (particles, 1))
            else:
                jump *= (rng.random(cube.shape) < 1 / 3) * 10 ** rng.uniform(
                    -0.7, 0, (particles, 1)
                )
            proposed = (cube + jump) % 1
            rivals = weighed(proposed)
            taken = (1 - left) * (rivals - logs) > -rng.exponential(size=particles)
            cube, logs = np.where(taken[:, None], proposed, cube), np.where(taken, rivals, logs)
    return float(evidence), cube


def resampled(
    weights: Float[np.ndarray, " particle"], count: int, rng: np.random.Generator
) -> np.ndarray:
    """Indices in proportion to the weights, with the least scatter, in random order."""
    ticks = (rng.random() + np.arange(count)) / count * weights.sum()
    return rng.permutation(np.searchsorted(np.cumsum(weights), ticks).clip(max=len(weights) - 1))


def _rise(log_likelihood: Float[np.ndarray, " particle"], most: float) -> float:
    def surplus(log_rise: float) -> float:
        weights = np.exp(np.exp(log_rise) * log_likelihood)
        return weights.mean() ** 2 / np.mean(weights**2) - _SURVIVORS

    if surplus(np.log(most)) >= 0:
        return most
    return min(float(np.exp(np.asarray(brentq(surplus, -700, np.log(most), xtol=0.01)))), most)
