"""The commonest faults of real machines, on one mass and in one link of three."""

import argparse
import itertools
import time
from collections import Counter

import numpy as np

import dtwin_jax as dt

from ..common import table
from .rigs import FAULTS, Case, case, shaken

_KINDS = {"stick-slip": "friction", "dead zone": "dead_zone"}
_HEADER = (
    *("fault", "masses", "runs", "that alone", "and sizes within 5%"),
    *("free run within 5%", "wrong, unwarned", "median CPU s"),
)


def sizes_found(twin: dt.Twin, test: Case, fault: str) -> dict[str, float] | None:
    """None unless the twin names that fault alone. A spring that yields has lost stiffness too."""
    if twin.verdict != "changed":
        return None
    if fault == "added mass":
        alone = [each.term for each in twin.terms] == list(test.sizes)
        return {name: twin.parameters[name]["change"] for name in test.sizes} if alone else None
    spring = [f"k{test.truth.link + 1}"] * (fault == "hysteresis")
    named = [(each["kind"], each["place"]) for each in twin.elements]
    if named != [(_KINDS.get(fault, fault), test.place)] or list(twin.parameters) != spring:
        return None
    values = {name: each["mean"] for name, each in twin.elements[0]["values"].items()}
    return values if len(twin.terms) == 1 + len(spring) else None


def free_run_error(twin: dt.Twin, test: Case, rng: np.random.Generator) -> float:
    """Of the last mass under a new force, from rest, once the start has died away."""
    truth = test.truth
    force, positions, _ = shaken(truth, test.force, rng)
    clock = truth.step * np.arange(len(force))
    forecast = twin.predict(clock, {"u": force}, diffusion=False, draws=20)
    late = slice(len(force) // 2, None)
    errors = forecast.mean[f"x{len(truth.masses)}"] - positions[:, -1]
    return float(np.sqrt(np.mean(errors[late] ** 2)) / positions[late, -1].std())


def scores(fault: str, count: int, seed: int) -> tuple[dt.Twin, list[str]]:
    """The twin, and the columns in which it counts. Odd seeds have accelerometers."""
    key = [FAULTS.index(fault), count, seed]
    test = case(key, fault, count, "''" * (seed % 2))
    twin = dt.update(test.nominal, test.record)
    found = sizes_found(twin, test, fault)
    marks = {
        "alone": found,
        "sized": found and all(abs(found[n] / size - 1) < 0.05 for n, size in test.sizes.items()),
        "runs": found and free_run_error(twin, test, np.random.default_rng([*key, 1])) < 0.05,
        "wrong": twin.verdict == "changed" and not found and not twin.warnings,
    }
    return twin, [mark for mark, given in marks.items() if given]


def main(settings: argparse.Namespace) -> None:
    seeds = settings.seeds or (1 if settings.quick else 20)
    add = table(settings.out / "faults.md", _HEADER)
    for count, fault in [(1, "clearance")] if settings.quick else itertools.product((1, 3), FAULTS):
        if settings.only in f"{fault} {count}":
            counts: Counter[str] = Counter()
            times = []
            for seed in range(seeds):
                start = time.process_time()
                counts.update(scores(fault, count, seed)[1])
                times.append(time.process_time() - start)
            marks = (counts[mark] for mark in ("alone", "sized", "runs", "wrong"))
            add(fault, count, seeds, *marks, f"{np.median(times):.0f}")
