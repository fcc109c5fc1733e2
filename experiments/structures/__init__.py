"""Whole structures in wind: false alarms, and how often a loss is put in the right part."""

import argparse
import dataclasses
from collections.abc import Callable

import numpy as np

import dtwin_jax as dt

from ..common import table
from . import seasons
from .cases import Rod, Vibrating, cable, girder, low_tower, slab, tower
from .softening import Softening

Case = Vibrating | Rod | Softening

# Each with its runs, and the losses of each row.
CASES: dict[str, tuple[Callable[[], Case], int, list[tuple[float, ...]]]] = {
    "building": (tower, 20, [(), (0.1,), (0.03,), (0.1, 0.1)]),
    "building, 30 s": (lambda: dataclasses.replace(tower(), seconds=30.0), 20, [(), (0.1,)]),
    "beam from matrices": (lambda: girder(False), 20, [(), (0.1,)]),
    "beam as a field": (lambda: girder(True), 20, [(), (0.1,)]),
    "cable": (cable, 20, [(), (0.1,), (0.2,)]),
    "rod": (Rod, 20, [(), (0.2,)]),
    "plate": (slab, 1, [(), (0.1,)]),
    "a storey turns nonlinear": (lambda: Softening(low_tower(), shares=(0.0, 0.06)), 20, [()]),
    "nonlinear, shaken harder": (lambda: Softening(low_tower(), amplitudes=(0.4, 1.0)), 20, [()]),
    "nonlinear, shaken alike": (lambda: Softening(low_tower()), 20, [(0.1,)]),
}


def run(case: Case, seed: int, sizes: tuple[float, ...]) -> tuple[str, bool, float]:
    """The verdict, whether just the damaged parts are named, and the worst error in points."""
    damaged = np.random.default_rng([seed, 0, 4]).choice(
        list(case.parts), len(sizes), replace=False
    )
    losses = dict(zip(damaged.tolist(), sizes, strict=True))
    twin = dt.update(case.model, case.record(seed, 1, losses), baseline=case.record(seed, 0))
    found = {
        name: -move["change"] / move["nominal"]
        for name, move in twin.parameters.items()
        if move["nominal"]
    }
    errors = [100 * abs(found.get(name, 0.0) - loss) for name, loss in losses.items()]
    return twin.verdict, set(twin.parameters) == set(losses), max(errors, default=0.0)


def main(settings: argparse.Namespace) -> None:
    header = ("case", "loss", "runs", "changed", "unchanged", "just those parts", "worst error")
    add = table(settings.out / "structures.md", header)
    for name, (make, runs, rows) in CASES.items():
        if settings.only not in name or (settings.quick and name != "building"):
            continue
        for sizes in rows[: 2 if settings.quick else None]:
            seeds = range(settings.seeds or (1 if settings.quick else runs))
            results = [run(make(), seed, sizes) for seed in seeds]
            verdicts = [verdict for verdict, _, _ in results]
            errors = [error for _, is_right, error in results if is_right]
            add(
                name,
                " and ".join(f"{size:.0%}" for size in sizes) or "none",
                len(seeds),
                verdicts.count("changed"),
                verdicts.count("unchanged"),
                len(errors) if sizes else "",
                f"{max(errors):.1f} points" if sizes and errors else "",
            )
    if settings.only in "seasons" and not settings.quick:
        seasons.main(settings)
