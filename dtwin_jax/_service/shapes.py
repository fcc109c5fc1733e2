"""The shapes that a degradation may take, and how its pace may stray from them.

Time runs from 0 at the first inspection to 1 at the last, and values are in units of their range.
Progress is the value of a shape's curve, which also runs from 0 to 1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._tempering import Cube


def _none(time: Any, onset: Any, bend: Any) -> Any:
    return 0 * (time + onset)


def _linear(time: Any, onset: Any, bend: Any) -> Any:
    start = np.maximum(onset, 0.0)
    return np.where((time > start) | (start == 0), time - start, 0.0) / (1 - start)


def _power_law(time: Any, onset: Any, bend: Any) -> Any:
    # A third of the prior each: it began before the first inspection, at it, or later.
    start = np.maximum(onset, 0.0) + np.minimum(onset + 1, 0.0)
    exponent = 0.3 * (4 / 0.3) ** bend
    first = (np.maximum(-start, 0.0) / (1 - start)) ** exponent
    return ((np.maximum(time - start, 0.0) / (1 - start)) ** exponent - first) / (1 - first)


def _exponential(time: Any, onset: Any, bend: Any) -> Any:
    # E-foldings up to the last inspection, from -6 to 6. A tenth of the prior levels off.
    rate = 6 * (bend - 0.1) / np.where(bend < 0.1, 0.1, 0.9)
    return np.expm1(np.minimum(rate * _linear(time, onset, bend), 200.0)) / np.expm1(rate)


def _runaway(time: Any, onset: Any, bend: Any) -> Any:
    # Paris's law with an exponent from 2.5 to 6, whose crack is endless 0.1 to 3 spans ahead.
    end, power = 1 + 0.1 * 30 ** ((onset + 2) / 3), 0.5 * 8**bend
    return (np.maximum(1 - time / end, 1e-6) ** -power - 1) / ((1 - 1 / end) ** -power - 1)


def _step(time: Any, onset: Any, bend: Any) -> Any:
    return np.where(time > (onset + 2) / 3, 1.0, 0.0)


CURVES: dict[str, Callable[..., Any]] = {
    "none": _none,
    "linear": _linear,
    "power law": _power_law,
    "exponential": _exponential,
    "runaway": _runaway,
    "step": _step,
}
PRIOR = (0.5, 0.1, 0.1, 0.1, 0.1, 0.1)
GROWING = ("linear", "power law", "exponential", "runaway")
CELLS = 12  # of progress, in each of which the pace is constant
# The priors on straying were chosen on simulated lives; docs/service-life.md has the ablation.
_KNEE = 0.25  # the probability that the pace changes abruptly within the span of a history
_WANDER = 0.25, 0.6  # the median of its deviation, and the scale of that one's logarithm
_FLUTTER = 0.02, 0.8
_RAMPS = np.tril(np.ones((CELLS, CELLS)))


class Sites(NamedTuple):
    """Given these, the inspections are Gaussian."""

    onset: Float[np.ndarray, "particle 1"]
    bend: Float[np.ndarray, "particle 1"]
    scatter: Float[np.ndarray, "particle 1"]  # what weather and load add, in typical errors
    wander: Float[np.ndarray, "particle 1"]  # of the pace, a random walk, over the history
    flutter: Float[np.ndarray, "particle 1"]  # of the value, from a pace without memory, likewise
    knee: Float[np.ndarray, "particle 1"]  # the progress at which the pace jumps; 1 for none

    @classmethod
    def of(cls, cube: Cube, shape: str) -> "Sites":
        onset, bend, scatter, wander, flutter, knee = cube.T[..., None]
        grows = shape in GROWING

        def log_logistic(share: np.ndarray, median: float, scale: float) -> np.ndarray:
            return median * (share / (1 - share)) ** scale

        return cls(
            3 * onset - 2,
            bend,
            log_logistic(scatter, np.exp(-1), 1.0),
            grows * log_logistic(wander, *_WANDER),
            grows * log_logistic(flutter, *_FLUTTER),
            np.where(grows, np.minimum(knee / _KNEE, 1.0), 1.0),
        )

    def progress(self, shape: str, time: Any) -> Float[np.ndarray, "particle time"]:
        return CURVES[shape](time, self.onset, self.bend)

    def design(self, progress: np.ndarray) -> Float[np.ndarray, "particle time weight"]:
        """Standard normal weights on these columns give the value, up to the last inspection."""
        cells = np.clip(progress[..., None] - np.arange(CELLS) / CELLS, 0, 1 / CELLS)
        plain = np.stack([10 + 0 * progress, progress, np.maximum(progress - self.knee, 0)], axis=2)
        wander = cells @ _RAMPS * (self.wander[..., None] / np.sqrt(CELLS))
        return np.concatenate(
            [plain, wander, cells * (self.flutter[..., None] * np.sqrt(CELLS))], 2
        )

    def pace(
        self, weights: Float[np.ndarray, "particle weight"]
    ) -> Float[np.ndarray, "particle 1"]:
        """The change of the value with progress at the last inspection, without its flutter."""
        wandered = weights[:, 3 : 3 + CELLS].sum(axis=1, keepdims=True) / np.sqrt(CELLS)
        return weights[:, 1:2] + (self.knee < 1) * weights[:, 2:3] + self.wander * wandered
