"""Time the spectral method on a building against pyOMA-2's SSI, and on a plate."""

import argparse
import dataclasses
import logging
import resource
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

import dtwin_jax as dt

sys.path.insert(0, str(Path(__file__).parents[1]))
from experiments.structures.cases import slab, state, tower

T = TypeVar("T")
COMPARED = 10  # modes; the higher ones overlap, and SSI does not find them all
# With 4 sensors, 30 block rows hold orders up to 120, three times the building's 40 states.
BLOCK_ROWS, ORDER = 30, 100


def timed(work: Callable[[], T]) -> tuple[T, float, float]:
    """Also the seconds by the clock, and those of all cores."""
    started, used = time.perf_counter(), time.process_time()
    return work(), time.perf_counter() - started, time.process_time() - used


def ssi_of_both(
    baseline: dt.Record, record: dt.Record, rate: float, truth: np.ndarray
) -> np.ndarray:
    """A comparison with a baseline needs the modes of both."""
    ssi(baseline, rate, truth)
    return ssi(record, rate, truth)


def ssi(record: dt.Record, rate: float, truth: np.ndarray) -> np.ndarray:
    """The median of the stable poles within 2% of each true frequency, as an expert would pick."""
    from pyoma2.algorithms import SSI
    from pyoma2.setup import SingleSetup

    logging.disable(logging.INFO)
    setup = SingleSetup(np.column_stack(list(record.channels.values())), rate)
    algorithm = SSI(name="ssi", method="cov", br=BLOCK_ROWS, ordmax=ORDER)
    setup.add_algorithms(algorithm)
    setup.run_all()
    poles = algorithm.result.Fn_poles[algorithm.result.Lab == 1]
    near = [poles[np.abs(poles / each - 1) < 0.02] for each in truth]
    return np.array([np.median(each) if len(each) else np.nan for each in near])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one building, and no plate")
    quick = parser.parse_args().quick
    case, seconds, errors = tower(), {}, {}
    long = dataclasses.replace(case, seconds=10 * case.seconds)
    for seed in range(2 if quick else 6):
        factors = state(list(case.parts), seed, 1, {})
        truth = case.modes(factors).natural[:COMPARED] / (2 * np.pi)
        record, baseline = case.record(seed, 1), case.record(seed, 0)
        works = {
            "update with a baseline": partial(dt.update, case.model, record, baseline=baseline),
            "pyOMA-2 SSI of both records": partial(ssi_of_both, baseline, record, case.rate, truth),
            "update of the record alone": partial(dt.update, case.model, record),
            "pyOMA-2 SSI of the record": partial(ssi, record, case.rate, truth),
            "update with a baseline, both 10 times as long": partial(
                dt.update, case.model, long.record(seed, 1), baseline=long.record(seed, 0)
            ),
        }
        for name, work in works.items():
            found, *took = timed(work)
            if isinstance(found, dt.Twin):
                found = np.array([mode["frequency"]["mean"] for mode in found.modes[:COMPARED]])
            if seed:  # the first compiles and imports
                seconds.setdefault(name, []).append(took)
                errors.setdefault(name, []).append(found / truth - 1)
    print("| case | seconds | CPU seconds | rms error of frequencies |\n| --- | --- | --- | --- |")
    for name, took in seconds.items():
        wall, used = np.median(took, axis=0)
        error = np.sqrt(np.nanmean(np.square(errors[name])))
        print(f"| {name} | {wall:.2f} | {used:.2f} | {error:.3%} |", flush=True)
    if not quick:
        plate = slab()
        record, baseline = plate.record(0, 1, {"panel45": 0.1}), plate.record(0, 0)
        twin, took, used = timed(partial(dt.update, plate.model, record, baseline=baseline))
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(
            f"Plate, first call: {took:.0f} s, {used:.0f} CPU s, {memory:.1f} GB; "
            f"found {list(twin.parameters)}"
        )


if __name__ == "__main__":
    main()
