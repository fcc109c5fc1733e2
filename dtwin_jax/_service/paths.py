"""Posterior draws of a degradation, through its inspections and on into the future."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from .._pace.process import JUMP
from .shapes import Sites

_AHEAD = 1 + np.concatenate([[0.0], np.geomspace(0.02, 30, 32)])  # the pace is constant between
# Of a change of law per span, after one was seen and before. They balance the misses on the two
# sides in simulated lives; see docs/service-life.md.
_HAZARDS = 1.0, 0.6
_MEMORY = 3.0  # spans of the history, after which the pace has wandered as far as it will


@dataclass(frozen=True, eq=False)
class Paths:
    """Those of one shape, in its units of time and value."""

    shape: str
    sites: Sites
    weights: Float[np.ndarray, "draw weight"]
    progress: Float[np.ndarray, "draw node"]  # at `_AHEAD`, as the next two
    values: Float[np.ndarray, "draw node"]
    paces: Float[np.ndarray, "draw node"]

    @classmethod
    def of(cls, shape: str, sites: Sites, weights: np.ndarray, rng: np.random.Generator) -> "Paths":
        """The pace strays on as it has, but by factors, so that wear never turns into healing."""
        pace, progress = sites.pace(weights), sites.progress(shape, _AHEAD)
        size, gains = (len(pace), len(_AHEAD) - 1), np.abs(np.diff(progress)) + 1e-12
        middles = np.concatenate([[0.0], (_AHEAD[1:] + _AHEAD[:-1]) / 2 - 1])
        clock, scale = np.diff(-_MEMORY * np.expm1(-middles / _MEMORY)), np.maximum(abs(pace), 1)
        logs = np.minimum(sites.wander / scale, 2) * np.sqrt(clock) * rng.normal(size=size)
        hazard = np.where(sites.knee < 1, *_HAZARDS) * (sites.wander > 0)
        logs += (rng.random(size) < hazard * clock) * rng.normal(*JUMP, size)
        shocks = gains * np.minimum(scale / (sites.flutter + 1e-9), 1e6) ** 2
        paces = pace * np.exp(np.cumsum(logs, axis=1)) * rng.gamma(shocks) / shocks
        now = sites.design(progress[:, :1]) @ weights[..., None]
        values = np.cumsum(np.hstack([now[..., 0], paces * np.diff(progress)]), axis=1)
        return cls(shape, sites, weights, progress, values, np.hstack([paces, paces[:, -1:]]))

    def __call__(self, time: Float[Any, "#draw time"]) -> Float[np.ndarray, "draw time"]:
        progress = self.sites.progress(self.shape, time)
        node = np.broadcast_to(np.searchsorted(_AHEAD[1:], time), progress.shape)
        start, value, pace = (
            np.take_along_axis(each, node, 1) for each in (self.progress, self.values, self.paces)
        )
        values = value + pace * (progress - start)
        for column in np.flatnonzero((time < 1).any(axis=0)):
            past = self.sites.design(progress[:, [column]])[:, 0] * self.weights
            values[:, column] = np.where(time[:, column] < 1, past.sum(axis=1), values[:, column])
        return values

    @property
    def rates(self) -> Float[np.ndarray, " draw"]:
        slopes = np.diff(self.sites.progress(self.shape, np.array([1.0, 1 + 1e-6]))) / 1e-6
        return (slopes * self.sites.pace(self.weights))[:, 0]
