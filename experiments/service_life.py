"""False alarms, detection, and the coverage of remaining life, on simulated machines.

Every inspection is its own record of 1 s at 1 kHz with 5% noise, fitted by the default update.
"""

import argparse
import functools
from collections.abc import Callable, Sequence

import numpy as np

import dtwin_jax as dt
from dtwin_jax.examples import crack

from .common import options, table
from .wear import AGE, OTHERS, SHAPES, Way, knee, life_of, log_uniform

TIME = np.arange(1000) * 1e-3
STIFFNESS, LIMIT = 1000.0, 800.0
CYCLES = 2e5  # in a typical life
SCATTER = 2.0  # of the stiffness between inspections, in half of the lives
CRACK_LOAD, CRACK_LIMIT = 1000.0, 100.0

Row = tuple[str, str, str]
Run = tuple[dt.RemainingLife, float]  # with the true life


def oscillator(stiffness: float = STIFFNESS) -> dt.Model:
    parameters = {"m": 1, "c": 2, "k": stiffness}
    return dt.Model.from_equations({"x": "m*x'' + c*x' + k*x = u"}, parameters, ["u"])


def inspected(stiffness: float, rng: np.random.Generator) -> dt.Record:
    force, seed = 50 * rng.normal(size=len(TIME)), int(rng.integers(2**31))
    return dt.simulate(oscillator(stiffness), TIME, force, {"x": 0.1}, noise=0.05, seed=seed)[0]


def healthy_life(seed: int, inspections: int = 50) -> dt.History:
    rng = np.random.default_rng([seed, 1])
    return dt.track(oscillator(), [inspected(STIFFNESS, rng) for _ in range(inspections)])


def sudden_loss(seed: int) -> dt.History:
    """A healthy inspection, and one with 3% less stiffness."""
    rng = np.random.default_rng([seed, 2])
    return dt.track(oscillator(), [inspected(STIFFNESS * share, rng) for share in (1.0, 0.97)])


def wearing_life(seed: int, way: Way, inspections: int = 8) -> Run:
    """The forecast from a history over 50 to 85% of a life, and the true remaining life."""
    rng = np.random.default_rng([seed, 8])
    wear = way(rng)
    at = np.linspace(0, rng.uniform(0.5, 0.85) * life_of(wear), inspections)
    scatter = SCATTER * rng.integers(2) * rng.normal(size=inspections)
    stiffness = STIFFNESS - (STIFFNESS - LIMIT) * np.interp(at, AGE, wear) + scatter
    history = dt.track(oscillator(), [inspected(k, rng) for k in stiffness], at)
    return dt.remaining_life(history, f"k < {LIMIT}"), life_of(wear) - at[-1]


def wear_record(
    wear: np.ndarray, share: float, rng: np.random.Generator
) -> tuple[dt.Record, float]:
    """24 to 48 readings at uneven counts of cycles, of a damage q from 1 that fails at 5."""
    steps = rng.uniform(0.3, 1.7, rng.integers(23, 48))
    age = np.cumsum([0, *steps]) / steps.sum() * share * life_of(wear)
    noise = log_uniform(rng, 0.005, 0.05) * rng.normal(size=len(age))
    record = dt.Record(np.round(CYCLES * age), {"q": 1 + 4 * np.interp(age, AGE, wear) + noise})
    return record, CYCLES * (life_of(wear) - age[-1])


def recorded_life(seed: int, way: Way) -> Run:
    """The forecast from such readings over 50 to 85% of a life, with no law of growth given."""
    rng = np.random.default_rng([seed, 7])
    record, left = wear_record(way(rng), rng.uniform(0.5, 0.85), rng)
    twin = dt.update(dt.Model.from_equations({"q": "q' = 0"}), record)
    return dt.remaining_life(twin, "q > 5"), left


def cracking_life(seed: int) -> Run:
    """The forecast from one record, and the true system's life under a load of its own."""
    example, clean = crack(seed=seed), crack(seed=seed, noise=0.0).records[0]
    twin = dt.update(example.nominal, example.records)
    load = {"u": dt.WhiteLoad(CRACK_LOAD)}
    life = dt.remaining_life(twin, f"q > {CRACK_LIMIT}", load=load, seed=seed)
    time, end = np.arange(100_000) * 1e-3, {n: clean[n][-1] for n in example.truth.states}
    force = CRACK_LOAD * np.random.default_rng([seed, 4]).normal(size=len(time))
    (future,) = dt.simulate(example.truth, time, force, end, substeps=1)
    return life, time[future["q"] > CRACK_LIMIT][0]


def covered(life: dt.RemainingLife, truth: float) -> bool:
    """A life without a number counts as a miss."""
    ends = life.interval(0.9)
    return ends is not None and ends[0] <= truth <= ends[1]


def coverage_row(name: str, runs: Sequence[Run]) -> Row:
    given = [(life, truth) for life, truth in runs if life.median is not None]
    error = np.median([abs(life.median / truth - 1) for life, truth in given] or np.nan)
    width = np.median([np.ptp(life.interval()) / truth for life, truth in given] or np.nan)
    unsafe = sum(truth < life.interval()[0] for life, truth in given)
    late = sum(truth < life.next_inspection for life, truth in given)
    detail = (
        f"{unsafe} failed sooner, {late} before the next inspection; median error {error:.1%}, "
        f"width {width:.0%}; {len(runs) - len(given)} without a number"
    )
    return name, f"{sum(covered(*run) for run in runs)} of {len(runs)}", detail


def false_alarms(lives: int, quick: bool) -> list[Row]:
    length = 4 if quick else 50
    seen = [healthy_life(seed, length).inspections for seed in range(lives)]
    changed = max(each.changed for life in seen for each in life)
    since = max(each.changed_since_previous for life in seen for each in life[1:])
    alarmed = sum(any(each.alarm for each in life) for life in seen)
    detail = f"highest changed {changed:.2f}, highest changed_since_previous {since:.2f}"
    return [
        (f"healthy lives of {length} inspections with an alarm", f"{alarmed} of {lives}", detail)
    ]


def detection(lives: int, quick: bool) -> list[Row]:
    last = [sudden_loss(seed).inspections[-1] for seed in range(lives)]
    since = sum(each.changed_since_previous >= 0.95 for each in last)
    caught = f"{sum(each.alarm for each in last)} of {lives}"
    return [("3% loss of stiffness caught at once", caught, f"{since} against the previous one")]


def coverage(name: str, life: Callable[[int, Way], Run], each: int, quick: bool) -> list[Row]:
    """`each` lives of every way to wear out, and half as many of those with a trend's own shape."""
    rows = []
    groups = [("of other courses", OTHERS, each), ("of the trend's shapes", SHAPES, each // 2)]
    for title, ways, count in [("of a knee", {"knee": knee}, 1)] if quick else groups:
        runs = {
            label: [life(1000 * index + seed, way) for seed in range(count)]
            for index, (label, way) in enumerate(ways.items())
        }
        if count:
            every = [run for group in runs.values() for run in group]
            rows.append(coverage_row(f"90% intervals of life from {name}, {title}", every))
            rows += [coverage_row(f"of these, {label}", group) for label, group in runs.items()]
    return rows


def crack_coverage(lives: int, quick: bool) -> list[Row]:
    runs = [cracking_life(seed) for seed in range(lives)]
    return [coverage_row("90% intervals of life from a crack that cover", runs)]


# Each with its number of lives: in full, and as a quick check.
STUDIES: dict[str, tuple[Callable[[int, bool], list[Row]], int, int]] = {
    "false alarms": (false_alarms, 60, 1),
    "detection": (detection, 30, 1),
    "trend": (functools.partial(coverage, "a trend", wearing_life), 14, 1),
    "readings": (functools.partial(coverage, "readings", recorded_life), 14, 1),
    "crack": (crack_coverage, 4, 0),
}


def main(settings: argparse.Namespace) -> None:
    add = table(settings.out / "service_life.md", ("figure", "count", "detail"))
    for name, (study, full, few) in STUDIES.items():
        lives = settings.seeds or (few if settings.quick else full)
        if settings.only in name and lives:
            for row in study(lives, settings.quick):
                add(*row)


if __name__ == "__main__":
    main(options(__doc__))
