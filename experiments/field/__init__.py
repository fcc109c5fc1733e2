"""Healthy and changed oscillators, measured with the flaws of a real test."""

import argparse
from collections import Counter

import numpy as np

import dtwin_jax as dt

from ..common import table
from .rigs import LOADS, OF_CHANNELS, Case, case

THREE, OF_INPUT = "three at once", "one flaw of the input"
CASES = ("none", *OF_CHANNELS, *LOADS, THREE, OF_INPUT)
_ON_SENSOR = [name for name in OF_CHANNELS if name != "second mode"]
_HEADER = (
    *("flaw", "healthy: unchanged", "undecided", "unexplained", "changed", "flaw named"),
    *("changed: exactly that", "interval covers", "wrong, unwarned"),
)


def drawn(name: str, seed: int, change: str) -> tuple[Case, list[str]]:
    key = [CASES.index(name), seed, bool(change)]
    rng = np.random.default_rng([*key, 1])
    flaws = [] if name == "none" else [name]
    if name == THREE:
        flaws = rng.choice([*OF_CHANNELS, "wind and shaker"], 3, replace=False).tolist()
    elif name == OF_INPUT:
        flaws = [_ON_SENSOR[seed % len(_ON_SENSOR)]]
    return case(key, flaws, change, on_input=name == OF_INPUT), flaws


def names_all(twin: dt.Twin, flaws: list[str]) -> bool:
    kinds = {fault["kind"] for fault in twin.measurement}
    loads = {load["kind"] for load in twin.loads}
    wanted = {"wind": "coloured", "wind and shaker": "coloured", "unbalance": "tone"}
    return all(
        kinds & OF_CHANNELS[flaw][1] if flaw in OF_CHANNELS else wanted[flaw] in loads
        for flaw in flaws
        if flaw != "sine"
    )


def scores(name: str, seed: int, change: str) -> tuple[dt.Twin, list[str]]:
    """The twin, and the columns in which it counts."""
    test, flaws = drawn(name, seed, change)
    twin = dt.update(test.nominal, test.record)
    if not change:
        return twin, [twin.verdict, *["named"] * names_all(twin, flaws)]
    ((term, size),) = test.change.items()
    (estimate,) = (each for each in twin.candidates if each.term == term)
    claimed = twin.verdict == "changed"
    exact = claimed and [each.term for each in twin.terms] == [term]
    marks = {
        "exact": exact,
        "covers": estimate.lower <= size <= estimate.upper,
        "wrong": claimed and not exact and not twin.warnings,
    }
    return twin, [mark for mark, given in marks.items() if given]


def main(settings: argparse.Namespace) -> None:
    seeds = settings.seeds or (1 if settings.quick else 20)
    add = table(settings.out / "field.md", _HEADER)
    for name in ("delay",) if settings.quick else CASES:
        if settings.only in name:
            counts: Counter[str] = Counter()
            for seed in range(seeds):
                for change in ("", ("softer", "cubic")[seed % 2]):
                    counts.update(scores(name, seed, change)[1])
            marks = ("unchanged", "undecided", "unexplained", "changed", "named")
            add(name, *(counts[mark] for mark in (*marks, "exact", "covers", "wrong")))
