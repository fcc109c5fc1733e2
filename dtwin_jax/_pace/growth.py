"""Readings of one damage, pooled into stages over each of which it has clearly grown."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

MOST_STAGES = 32
CLEAR = 3.0  # deviations; the logarithm of a smaller gain is far from normal


@dataclass(frozen=True)
class Growth:
    """A stage runs from the mean of one group of readings to the mean of the next."""

    time: Float[np.ndarray, " reading"]
    path: Float[np.ndarray, " reading"]  # the damage, smoothed as far as is known
    shares: Float[np.ndarray, "stage step"]  # of each step between readings that a stage holds
    gains: Float[np.ndarray, " stage"]
    errors: Float[np.ndarray, "2 stage stage"]  # of log(gains), from the sensor and from diffusion

    @classmethod
    def of(
        cls,
        time: np.ndarray,
        readings: np.ndarray,
        path: np.ndarray,
        variance: np.ndarray,
        diffusion: float = 0.0,
    ) -> "Growth | None":
        """None unless the readings go one way. `diffusion` is a variance per unit of time."""
        sign, steps = np.sign(path[-1] - path[0]), np.diff(time)
        seen = np.flatnonzero(np.isfinite(readings))
        groups = np.array_split(seen, np.clip(len(seen), 1, MOST_STAGES + 1))
        # With few readings, the filter may mistake a sensor's noise for diffusion.
        jitter = variance + diffusion * np.median(steps) / 2
        while sign and len(groups) > 1:
            means = np.zeros((len(groups), len(time)))
            for row, group in zip(means, groups, strict=True):
                row[group] = 1 / len(group)
            weights = np.diff(means, axis=0)
            shares = -np.cumsum(weights, axis=1)[:, :-1]
            gains = weights @ np.nan_to_num(readings)
            noise = weights**2 @ variance + diffusion * shares**2 @ steps
            clarity = sign * gains / np.sqrt(noise + 1e-300)
            if clarity.min() > CLEAR:
                errors = [weights * jitter @ weights.T, diffusion * shares * steps @ shares.T]
                return cls(time, path, shares, gains, np.array(errors) / np.outer(gains, gains))
            if clarity.min() < -2 * CLEAR:
                break
            worst = int(np.argmin(clarity))
            groups[worst : worst + 2] = [np.concatenate(groups[worst : worst + 2])]
        return None

    @classmethod
    def faint(
        cls,
        time: np.ndarray,
        readings: np.ndarray,
        expected: np.ndarray,
        end: float,
        variance: float,
    ) -> "Growth | None":
        """One vague stage, where a law's `expected` gains go one way but drown in the noise."""
        seen, reached = np.isfinite(readings), np.cumsum(np.concatenate([[0.0], expected]))
        centred = reached[seen] - reached[seen].mean()
        if (
            not (expected * reached[-1] > 0).all()
            or not 0 < centred @ centred < (2 * CLEAR) ** 2 * variance
        ):
            return None
        # The ratio to the law, less 1, stands for its logarithm, which a noisy gain does not have.
        pace = np.clip(centred @ readings[seen] / (centred @ centred) - 1, -CLEAR, CLEAR)
        errors = np.reshape([variance / (centred @ centred), 0.0], (2, 1, 1))
        path, shares = end + reached - reached[-1], np.ones((1, len(expected)))
        return (
            cls(time, path, shares, reached[-1:] * np.exp(pace), errors)
            if np.ptp(path) > 1e-9 * abs(end)
            else None
        )

    @property
    def sign(self) -> float:
        return float(np.sign(self.gains[0]))

    @property
    def middles(self) -> Float[np.ndarray, " step"]:
        return (self.path[1:] + self.path[:-1]) / 2

    def pace(self, expected: Float[np.ndarray, "*law step"]) -> Float[Any, "*law stage"]:
        """Against what a law adds in each step; NaN where it goes the other way."""
        with np.errstate(all="ignore"):
            return np.log(self.gains / (expected @ self.shares.T))
