"""Remaining life with and without a fleet: on Virkler's real cracks, and on simulated machines."""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from scipy import stats

import dtwin_jax as dt

from .common import options, table
from .service_life import (
    LIMIT,
    STIFFNESS,
    Row,
    Run,
    coverage_row,
    inspected,
    oscillator,
    wear_record,
)
from .wear import AGE, forgetful, life_of, summed

PARIS = dt.Model.from_equations({"a": "a' = C*(a/cos(pi*a/152.4))^n"}, {"C": 0.0016, "n": 1.416})
SEEN, BROKEN = 20.0, 49.8  # mm


def panels(folder: Path) -> list[dt.Record]:
    """Time is in thousands of cycles."""
    length, *cycles = np.loadtxt(folder / "virkler.csv", delimiter=",", skiprows=1).T
    return [dt.Record(each / 1000, {"a": length}) for each in cycles]


def panel_life(panel: dt.Record, fleet: dt.Fleet | None) -> Run:
    time, seen = np.asarray(panel.time), panel["a"] <= SEEN
    twin = dt.update(PARIS, dt.Record(time[seen], {"a": panel["a"][seen]}), fleet=fleet)
    return dt.remaining_life(twin, f"a > {BROKEN}"), time[-1] - time[seen][-1]


def regression_row(records: Sequence[dt.Record]) -> Row:
    """Log life on the log of the cycles from 15 to 20 mm, leaving one panel out."""
    times = np.array([np.interp([15, SEEN, BROKEN], r["a"], np.asarray(r.time)) for r in records])
    (spent, lives), errors, halves = np.log(np.diff(times)).T, [], []
    design = np.column_stack([np.ones(len(lives)), spent])
    for index, own in enumerate(design):
        rows, others = np.delete(design, index, 0), np.delete(lives, index)
        weights, (squares,), *_ = np.linalg.lstsq(rows, others)
        variance = squares / (len(rows) - 2) * (1 + own @ np.linalg.solve(rows.T @ rows, own))
        errors.append(own @ weights - lives[index])
        halves.append(stats.t.ppf(0.95, len(rows) - 2) * np.sqrt(variance))
    error, width = (
        np.median(np.abs(np.expm1(errors))),
        np.median(2 * np.sinh(halves) * np.exp(errors)),
    )
    count, unsafe = np.sum(np.abs(errors) <= halves), np.sum(np.greater(errors, halves))
    detail = f"{unsafe} failed sooner; median error {error:.1%}, width {width:.0%}"
    return "Virkler, a regression made for the task", f"{count} of {len(lives)}", detail


def virkler(folder: Path, quick: bool) -> Iterator[Row]:
    records = panels(folder)[: 5 if quick else None]
    tried = range(1 if quick else len(records))
    yield coverage_row("Virkler, alone", [panel_life(records[k], None) for k in tried])
    twins = [dt.update(PARIS, record) for record in records]
    # Panels are left out in pairs, which halves the fleets to learn.
    fleets = {k: dt.fleet(PARIS, twins[:k] + twins[k + 2 :]) for k in tried[::2]}
    runs = [panel_life(records[k], fleets[k - k % 2]) for k in tried]
    yield coverage_row("Virkler, with the other panels as a fleet", runs)
    yield regression_row(records)


class Type:
    """Machines whose rate of wear is one curve of the wear, times a level and a wander of each."""

    def __init__(self, seed: int) -> None:
        self.rng = rng = np.random.default_rng([seed, 6])
        self.slope, self.knee, self.jump = rng.uniform([-0.5, 0.4, 0], [2, 0.9, 1])
        self.scatter, self.wander, self.memory = rng.uniform([0.1, 0.05, 0.05], [0.4, 0.3, 0.5])

    def wear(self) -> np.ndarray:
        worn = np.linspace(0, 3, 3001)
        clock = np.cumsum(np.exp(-self.slope * worn - self.jump * (worn > self.knee)))
        pace = self.scatter * self.rng.normal() + self.wander * forgetful(self.rng, self.memory)
        return np.interp(summed(np.exp(pace)), (clock - clock[0]) / (clock[1000] - clock[0]), worn)

    def history(self, share: float) -> tuple[dt.History, float]:
        wear = self.wear()
        at = np.linspace(0, share * life_of(wear), 8)
        stiffness = STIFFNESS - (STIFFNESS - LIMIT) * np.interp(at, AGE, wear)
        records = [inspected(k, self.rng) for k in stiffness]
        return dt.track(oscillator(), records, at), life_of(wear) - at[-1]


def simulated(types: int, quick: bool) -> Iterator[Row]:
    """Each type has a fleet of 8, of which half ran to failure, and 6 machines to forecast."""
    shares, further = ([1.0, 1.0], 1) if quick else ([1.0, 0.7] * 4, 6)
    runs: dict[str, list[Run]] = {}
    for kind in map(Type, range(types)):
        nominal = dt.Model.from_equations({"q": "q' = 0"})
        records = [wear_record(kind.wear(), share, kind.rng)[0] for share in shares]
        by_records = dt.fleet(nominal, records)
        by_histories = dt.fleet(oscillator(), [kind.history(share)[0] for share in shares])
        for _ in range(further):
            record, left = wear_record(kind.wear(), 0.6, kind.rng)
            history, truth = kind.history(0.6)
            twins, at = zip(*((each.twin, each.at) for each in history.inspections), strict=True)
            informed = dt.track(oscillator(), twins, at, fleet=by_histories)
            for name, source, limit, true in [
                ("damage records, alone", dt.update(nominal, record), "q > 5", left),
                (
                    "damage records, with a fleet",
                    dt.update(nominal, record, fleet=by_records),
                    "q > 5",
                    left,
                ),
                ("histories, alone", history, f"k < {LIMIT}", truth),
                ("histories, with a fleet", informed, f"k < {LIMIT}", truth),
            ]:
                runs.setdefault(name, []).append((dt.remaining_life(source, limit), true))
    return (coverage_row(f"simulated {name}", each) for name, each in runs.items())


def main(settings: argparse.Namespace) -> None:
    add = table(settings.out / "fleets.md", ("90% intervals of life", "cover", "detail"))
    if settings.data is None:
        print("Virkler's panels: skipped, since no --data folder was given (see docs/citing.md)")
    elif settings.only in "virkler":
        for row in virkler(settings.data, settings.quick):
            add(*row)
    if settings.only in "simulated":
        for row in simulated(settings.seeds or (1 if settings.quick else 4), settings.quick):
            add(*row)


if __name__ == "__main__":
    main(options(__doc__))
