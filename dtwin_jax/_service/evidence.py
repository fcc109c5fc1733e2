"""The evidence and the posterior of one shape, with all that is Gaussian integrated exactly."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._tempering import Cube, tempered
from .shapes import Sites

PARTICLES = 256
_SINGLE, _POOLED = 12, 20  # the latest inspections count singly, and the earlier ones in groups
_LEAST_ERROR = 1e-5  # of the range, which keeps the covariance well conditioned


class Data(NamedTuple):
    time: Float[np.ndarray, " point"]
    value: Float[np.ndarray, " point"]
    variance: Float[np.ndarray, " point"]
    scatter: Float[np.ndarray, " point"]  # the variance of a scatter of one typical error
    shared: Float[np.ndarray, " point"]  # the standard deviation of one error that all have

    @classmethod
    def of(cls, time: np.ndarray, value: np.ndarray, sd: np.ndarray, degrees: np.ndarray) -> "Data":
        """The cost of a trend is bounded, however many inspections there are.

        All inspections take the slope with temperature from the same baselines, so its error
        follows the seasons. It may be as large as the tightest error bar allows.
        """
        shared = degrees / max(np.max(np.abs(degrees) / sd.clip(_LEAST_ERROR)), 1e-300)
        earlier = np.arange(max(len(time) - _SINGLE, 0))
        groups = [*np.array_split(earlier, _POOLED), *np.arange(len(earlier), len(time))[:, None]]
        typical, rows = np.median(sd), []
        for group in filter(len, groups):
            weights = np.maximum(sd[group], typical) ** -2.0
            weights /= weights.sum()
            # A step inside a group would otherwise contradict every shape.
            halves = [value[half].mean() for half in np.array_split(group, min(len(group), 2))]
            variance = weights**2 @ sd[group] ** 2 + np.var(halves) + _LEAST_ERROR**2
            scatter = typical**2 * weights @ weights
            when, mean, common = (weights @ each[group] for each in (time, value, shared))
            rows.append([when, mean, variance, scatter, common])
        return cls(*np.array(rows).T)

    def model(self, sites: Sites, shape: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Per particle: the design, the variances of the errors, and the values' covariance."""
        design = sites.design(sites.progress(shape, self.time))
        errors = self.variance + sites.scatter**2 * self.scatter
        covariance = design @ design.mT + np.outer(self.shared, self.shared)
        return design, errors, covariance + errors[..., None] * np.eye(len(self.time))


def posterior(shape: str, data: Data, rng: np.random.Generator) -> tuple[float, Cube]:
    """The log evidence, and particles."""

    def log_likelihood(cube: Cube) -> np.ndarray:
        covariance = data.model(Sites.of(cube, shape), shape)[2]
        squares = np.abs(
            np.linalg.solve(covariance, data.value[None, :, None])[..., 0] @ data.value
        )
        return -(squares + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2

    with np.errstate(all="ignore"):
        return tempered(log_likelihood, PARTICLES, len(Sites._fields), rng)


def drawn_weights(
    shape: str, sites: Sites, data: Data, rng: np.random.Generator
) -> Float[np.ndarray, "particle weight"]:
    """Draws from the prior, moved by what they leave unexplained (Matheron's rule)."""
    design, errors, covariance = data.model(sites, shape)
    weights = rng.normal(size=(*design.shape[::2], 1))
    noisy = data.value + np.sqrt(errors) * rng.normal(size=errors.shape)
    if data.shared.any():
        noisy += data.shared * rng.normal(size=(len(noisy), 1))
    left = noisy[..., None] - design @ weights
    return (weights + design.mT @ np.linalg.solve(covariance, left))[..., 0]
