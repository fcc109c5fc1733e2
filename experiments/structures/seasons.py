"""A building followed through years of seasons, in which one storey weakens late."""

import argparse
import time
from collections.abc import Mapping, Sequence
from math import ceil
from pathlib import Path

import numpy as np

import dtwin_jax as dt

from ..common import table
from .cases import low_tower, state

A_YEAR = 100  # records
STOREY, LOSS, SOUND = "k6", 0.06, 0.85  # the share of the records before the loss
# The days of the baselines, and the number of records.
HISTORIES = {"one, in winter": ((0,), 300), "winter and summer": ((0, 50), 100)}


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
    model, seconds = low_tower().model, []
    path.unlink(missing_ok=True)
    for number in range(count):
        latest = record(seed, A_YEAR + number, {STOREY: LOSS} if number >= SOUND * count else {})
        baseline = None if number else [record(seed, day, {}) for day in baselines]
        started = time.process_time()
        dt.track(model, latest, path=path, baseline=baseline)
        seconds.append(time.process_time() - started)
    history = dt.load(path)
    assert isinstance(history, dt.History)
    return history, seconds


def main(settings: argparse.Namespace) -> None:
    header = ("baselines", "records", "alarms while sound", "alarms after the loss", "parts named")
    add = table(
        settings.out / "seasons.md", (*header, "other parts with a trend", "CPU s a record")
    )
    for seed, (name, (days, count)) in enumerate(HISTORIES.items()):
        history, seconds = followed(seed, days, count, settings.out / "seasons.history")
        sound, later = np.split([each.alarm for each in history.inspections], [ceil(SOUND * count)])
        others = [part for part in low_tower().parts if part != STOREY]
        add(
            name,
            count,
            f"{sound.sum()} of {len(sound)}",
            f"{later.sum()} of {len(later)}",
            ", ".join(part for part, _ in history.changed_terms),
            f"{sum(history.trend(part).best != 'none' for part in others)} of {len(others)}",
            " to ".join(f"{np.median(each):.2f}" for each in (seconds[1:31], seconds[-30:])),
        )
