"""Time the noise sweep against a loop of `dt.update`, on the Duffing oscillator."""

import argparse
import itertools
import os
import time
from collections.abc import Callable, Sequence

import jax
import numpy as np

import dtwin_jax as dt

LEVELS = (0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5, 0.55, 0.6)
CHAINS = 2
# The method, the protocol, the sensors, and the channels that the protocol makes noisy.
CASES = (
    ("derivative", "target", ["x", "x'", "x''"], ["x''"]),
    ("filter", "sensors", ["x", "x'"], ["x", "x'", "u"]),
)


def timed(work: Callable[[], object]) -> np.ndarray:
    """Seconds on the clock, and seconds of CPU over all threads."""
    start = np.array([time.perf_counter(), time.process_time()])
    work()
    return np.array([time.perf_counter(), time.process_time()]) - start


def compare(case: tuple, levels: Sequence[float], seeds: int, draws: int) -> None:
    method, protocol, sensors, noisy = case
    example = dt.examples.duffing(noise=0, sensors=sensors)
    library, clean = dt.Library.paper(example.nominal), example.records[0]
    settings = {"method": method, "library": library, "draws": draws, "chains": CHAINS}
    rng = np.random.default_rng(0)

    def sweep(levels: Sequence[float], seeds: int) -> None:
        dt.sweep(example, levels, seeds, protocol=protocol, **settings)

    def loop(levels: Sequence[float]) -> None:
        for level in levels:
            channels = {name: clean[name] for name in clean.channels}
            for name in noisy:
                channels[name] = rng.normal(clean[name], level * clean[name].std())
            dt.update(example.nominal, dt.Record(clean.time, channels), **settings)

    # Both are compiled first. The loop then takes one seed per level, to keep the wait short.
    ways = {
        "dt.sweep": (lambda: sweep(levels[-1:], 1), lambda: sweep(levels, seeds), seeds),
        "loop of dt.update": (lambda: loop(levels[-1:]), lambda: loop(levels), 1),
    }
    per_run = []
    for name, (first, rest, count) in ways.items():
        compiling, running, runs = timed(first), timed(rest), count * len(levels)
        per_run.append(running / runs)
        row(
            f"{method}, {protocol}", name, runs, *map(pair, (compiling, running, 1e3 * per_run[-1]))
        )
    row(f"{method}, {protocol}", "gain, times", "", "", "", pair(per_run[1] / per_run[0]))


def pair(values: np.ndarray) -> str:
    return f"{values[0]:.1f} ({values[1]:.1f})"


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small case, as a check")
    quick = parser.parse_args().quick
    print(f"{jax.device_count()} × {jax.devices()[0].device_kind}, {os.cpu_count()} cores.")
    print("Times are on the clock, with CPU time in brackets.\n")
    row("case", "way", "runs", "first call, s", "all runs, s", "per run, ms")
    row(*itertools.repeat("---", 6))
    for case in CASES[:1] if quick else CASES:
        compare(case, *((LEVELS[::5], 4, 300) if quick else (LEVELS, 20, 3000)))


if __name__ == "__main__":
    main()
