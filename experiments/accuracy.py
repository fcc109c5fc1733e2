"""How often the default update finds exactly the right terms, from noisy and partial sensors."""

import argparse
import dataclasses
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import dtwin_jax as dt
from dtwin_jax.examples import Example, chain, crack, duffing, two_masses

from .common import flat, found, options, table, worst_error

UNSEEN = {("q", "x^2")}  # under 0.1% of the crack's growth: right to find, right to miss


def unchanged(**settings: float) -> Example:
    """The Duffing oscillator against a nominal model that has the cubic spring already."""
    example = duffing(**settings)
    return dataclasses.replace(example, nominal=example.truth, change={})


def unchanged_linear(noise: float, seed: int) -> Example:
    example = duffing(seed=seed)
    time, force = example.records[0].time, example.records[0]["u"]
    records = dt.simulate(
        example.nominal, time, force, example.initial, noise=noise, seed=seed + 999
    )
    return dataclasses.replace(example, records=records, change={})


def cases() -> Iterator[tuple[str, float, Callable[..., Example]]]:
    for noise in (0.05, 0.2, 0.45, 0.6):
        yield "Duffing; x, x', u", noise, duffing
    yield "Duffing; x, u", 0.2, partial(duffing, sensors=["x"])
    yield "Duffing; x'', u", 0.05, partial(duffing, sensors=["x''"])
    for noise in (0.2, 0.6):
        yield "output only, 20 paths; x, x'", noise, partial(duffing, output_only=True)
    yield "output only, 20 paths; x", 0.2, partial(duffing, output_only=True, sensors=["x"])
    yield "two masses", 0.05, two_masses
    yield "crack", 0.05, crack
    yield "chain of 10, one link 10% softer", 0.05, chain
    for noise in (0.05, 0.2, 0.45):
        yield "unchanged, linear", noise, unchanged_linear
    yield "unchanged, Duffing", 0.45, unchanged


def main(settings: argparse.Namespace) -> None:
    header = (
        "case",
        "noise",
        "exactly right",
        "median error",
        "worst error",
        "median σ",
        "warned",
    )
    add = table(settings.out / "accuracy.md", header)
    seeds = settings.seeds or (1 if settings.quick else 20)
    for name, noise, make in list(cases())[: 2 if settings.quick else None]:
        if settings.only not in name:
            continue
        right, errors, sigmas, warned = 0, [], [], 0
        for seed in range(seeds):
            example = make(noise=noise, seed=seed)
            twin = dt.update(example.nominal, example.records, seed=seed)
            truth = {key: value for key, value in flat(example.change).items() if key not in UNSEEN}
            right += (exact := found(twin).keys() - UNSEEN == truth.keys())
            errors.append(worst_error(found(twin), truth))
            sigmas += [twin.diffusion[name] / sigma for name, sigma in example.diffusion.items()]
            warned += bool(twin.warnings)
            if not exact:
                print(f"  seed {seed}: {twin.perturbation}", [w.code for w in twin.warnings])
        near = sum(abs(sigma - 1) <= 0.1 for sigma in sigmas)
        add(
            name,
            f"{noise:.0%}",
            f"{right} of {seeds}",
            *(f"{each(errors):.2%}" if any(errors) else "" for each in (np.median, np.max)),
            f"{np.median(sigmas):.2f} of the truth; {near} within 10%" if sigmas else "",
            warned,
        )


if __name__ == "__main__":
    main(options(__doc__))
