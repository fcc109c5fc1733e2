"""False alarms, detection, and the coverage of remaining life, on simulated machines.

Every inspection is its own record of 1 s at 1 kHz with 5% noise, fitted by the default update.
"""

import argparse
from collections.abc import Callable, Sequence

import numpy as np

import dtwin_jax as dt
from dtwin_jax.examples import crack

from .common import options, table

TIME = np.arange(1000) * 1e-3
STIFFNESS, LIMIT = 1000.0, 800.0
SHAPES = ("linear", "power law", "exponential", "linear after a healthy spell")
SCATTER = 2.0  # of the stiffness between inspections, in half of the lives
CRACK_LOAD, CRACK_LIMIT = 1000.0, 100.0

Row = tuple[str, str, str]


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


def wearing_life(seed: int, inspections: int = 8) -> tuple[dt.RemainingLife, float]:
    """The forecast after 50 to 85% of a life of length 1, and the true remaining life."""
    rng = np.random.default_rng([seed, 3])
    exponent = np.exp(rng.uniform(np.log(0.5), np.log(3)))
    rate, onset = rng.uniform(1, 4), rng.uniform(0.1, 0.3)
    at = np.linspace(0, rng.uniform(0.5, 0.85), inspections)
    worn = (
        at,
        at**exponent,
        np.expm1(rate * at) / np.expm1(rate),
        np.maximum(at - onset, 0) / (1 - onset),
    )[seed % len(SHAPES)]
    scatter = SCATTER * (seed // len(SHAPES) % 2) * rng.normal(size=inspections)
    stiffness = STIFFNESS - (STIFFNESS - LIMIT) * worn + scatter
    history = dt.track(oscillator(), [inspected(k, rng) for k in stiffness], at)
    return dt.remaining_life(history, f"k < {LIMIT}"), 1 - at[-1]


def cracking_life(seed: int) -> tuple[dt.RemainingLife, float]:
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


def coverage_row(name: str, runs: Sequence[tuple[dt.RemainingLife, float]]) -> Row:
    given = [(life, truth) for life, truth in runs if life.median is not None]
    error = np.median([abs(life.median / truth - 1) for life, truth in given])
    width = np.median([np.ptp(life.interval()) / truth for life, truth in given])
    detail = (
        f"median error {error:.1%}, width {width:.0%}; {len(runs) - len(given)} without a number"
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


def trend_coverage(lives: int, quick: bool) -> list[Row]:
    runs = [wearing_life(seed, 5 if quick else 8) for seed in range(lives)]
    groups = {f"of these, {name}": runs[k :: len(SHAPES)] for k, name in enumerate(SHAPES)}
    groups = {"90% intervals of life from a trend that cover": runs, **groups}
    return [coverage_row(name, group) for name, group in groups.items() if group]


def crack_coverage(lives: int, quick: bool) -> list[Row]:
    runs = [cracking_life(seed) for seed in range(lives)]
    return [coverage_row("90% intervals of life from a crack that cover", runs)]


# Each with its number of lives: in full, and as a quick check.
STUDIES: dict[str, tuple[Callable[[int, bool], list[Row]], int, int]] = {
    "false alarms": (false_alarms, 60, 1),
    "detection": (detection, 30, 1),
    "trend": (trend_coverage, 100, 1),
    "crack": (crack_coverage, 12, 0),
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
