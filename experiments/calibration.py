"""Whether intervals, bands and probabilities mean what they say, over random systems."""

import argparse
import itertools
from collections import Counter
from dataclasses import dataclass

import numpy as np

import dtwin_jax as dt

from .common import options, table

TIME = np.arange(1000) * 1e-3
BINS = (0.0, 0.01, 0.1, 0.5, 0.9, 0.99, 1.0001)
# Shapes that the default library lacks, for the Duffing example's oscillator.
OUTSIDE = {
    "saturating spring": "-40*tanh(x/0.02)",
    "rippled spring": "-15*sin(120*x)",
    "fading stiffness": "400*t*x",
}


def oscillator(damping: float, stiffness: float, added: str = "0") -> dt.Model:
    equation = {"x": f"x'' + c*x' + k*x = u + {added}"}
    return dt.Model.from_equations(equation, {"c": damping, "k": stiffness}, ["u"])


@dataclass(frozen=True)
class Trial:
    twin: dt.Twin
    change: dict[str, float]
    band_coverage: float


def trial(seed: int) -> Trial:
    """An oscillator with up to two faults of random size, some too small to find."""
    rng = np.random.default_rng(seed)
    stiffness, ratio = rng.uniform(500, 3000), rng.uniform(0.02, 0.08)
    damping, speed = 2 * ratio * np.sqrt(stiffness), 0.1 * np.sqrt(stiffness)
    largest = {
        "sign(x')": -0.5 * damping * speed,
        "x'*abs(x')": -damping / speed,
        "x^3": 15 * stiffness,
        "x^2": 2 * stiffness * rng.choice([-1, 1]),
        "x": 0.2 * stiffness,
    }
    faults = rng.choice(list(largest), rng.choice(3, p=[0.1, 0.55, 0.35]), replace=False)
    change = {str(term): float(largest[term] * rng.uniform(0.15, 1)) for term in faults}
    added = " + ".join(f"{value!r}*{term}" for term, value in change.items())
    truth, start = oscillator(damping, stiffness, added or "0"), {"x": 0.1}
    first, second = 50 * rng.normal(size=(2, len(TIME)))
    noise = float(rng.uniform(0.02, 0.2))
    records = dt.simulate(truth, TIME, first, start, noise=noise, substeps=16, seed=seed)
    twin = dt.update(oscillator(damping, stiffness), records, seed=seed)
    actual = dt.simulate(truth, TIME, second, start, substeps=16)[0]["x"][1:]
    forecast = twin.predict(TIME, second, start, seed=seed)
    inside = (forecast.lower["x"][1:] <= actual) & (actual <= forecast.upper["x"][1:])
    return Trial(twin, change, float(inside.mean()) if change else np.nan)


def outside_warnings(added: str, seed: int) -> list[str]:
    force = 50 * np.random.default_rng(seed).normal(size=len(TIME))
    truth = oscillator(2, 1000, added)
    records = dt.simulate(truth, TIME, force, {"x": 0.1}, noise=0.05, seed=seed + 999)
    return [caveat.code for caveat in dt.update(oscillator(2, 1000), records).warnings]


def main(settings: argparse.Namespace) -> None:
    if settings.only in "coverage":
        trials = [trial(seed) for seed in range(settings.seeds or (2 if settings.quick else 200))]
        rows = [(e, t.change.get(e.term)) for t in trials for e in t.twin.candidates]
        covered = [e.lower <= value <= e.upper for e, value in rows if value is not None]
        exact = [{e.term for e in t.twin.terms} == t.change.keys() for t in trials]
        codes = Counter(code for t in trials for code in {c.code for c in t.twin.warnings})
        add = table(settings.out / "coverage.md", ("quantity", "result"))
        add(
            "95% intervals that hold the true coefficient",
            f"{np.mean(covered):.1%} of {len(covered)}",
        )
        add(
            "samples of a new run inside the 95% band",
            f"{np.nanmean([t.band_coverage for t in trials]):.1%}",
        )
        add("exactly the right terms", f"{sum(exact)} of {len(trials)}")
        add("warnings", ", ".join(f"{code} {count}" for code, count in codes.items()) or "none")
        header = ("inclusion probability", "candidates", "mean probability", "share that are true")
        add = table(settings.out / "probabilities.md", header)
        pips, true = np.array([(e.pip, value is not None) for e, value in rows]).T
        for low, high in itertools.pairwise(BINS):
            if (here := (low <= pips) & (pips < high)).any():
                add(
                    f"{low:g} to {high:.2g}",
                    here.sum(),
                    f"{pips[here].mean():.3f}",
                    f"{true[here].mean():.3f}",
                )
    if settings.only in "outside":
        add = table(settings.out / "outside.md", ("perturbation", "runs warned of it"))
        seeds = range(settings.seeds or (1 if settings.quick else 10))
        for name, added in list(OUTSIDE.items())[: 1 if settings.quick else None]:
            alarms = {"library_incomplete", "residuals_not_white"}
            warned = sum(bool(alarms & set(outside_warnings(added, seed))) for seed in seeds)
            add(f"{name}: `{added}`", f"{warned} of {len(seeds)}")


if __name__ == "__main__":
    main(options(__doc__))
