"""A building followed through years of seasons, in which one storey weakens late."""

import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

import dtwin_jax as dt

from .cases import low_tower, state

A_YEAR = 100  # records
STOREY, LOSS, SOUND = "k6", 0.06, 0.85  # the share of the records before the loss


def record(seed: int, day: int, losses: Mapping[str, float]) -> dt.Record:
    """Each storey has its own slope, and the thermometer is two degrees off the structure."""
    case, rng = low_tower(), np.random.default_rng([seed, day, 6])
    degrees = 10 - 14 * np.cos(2 * np.pi * day / A_YEAR) + rng.normal(0, 3)
    slopes = np.random.default_rng([seed, 0, 7]).normal(0.003, 0.001, len(case.parts))
    factors = state(list(case.parts), seed, 0, losses) * (1 - slopes * (degrees - 10))
    measured = case.measured(seed, day, factors)
    reading = np.full(len(measured.time), degrees + rng.normal(0, 2))
    return dt.Record(measured.time, {**measured.channels, "temperature": reading})


def followed(
    seed: int, baselines: Sequence[int], count: int, path: Path
) -> tuple[dt.History, list[float]]:
    """One call for each record, from the second year on. Also the CPU seconds of each."""
    model, seconds, history = low_tower().model, [], None
    for number in range(count):
        latest = record(seed, A_YEAR + number, {STOREY: LOSS} if number >= SOUND * count else {})
        baseline = None if number else [record(seed, day, {}) for day in baselines]
        started = time.process_time()
        history = dt.track(model, latest, path=path, baseline=baseline)
        seconds.append(time.process_time() - started)
    assert history is not None
    return history, seconds
