"""Run every heavy path on the CPU and on another device; compare the results and print the times.

python scripts/check_device.py [--device gpu]

The exit status is 1 if a result differs by more than its own statistical error allows.
"""

import argparse
import sys
import time
from collections.abc import Callable

import jax
import numpy as np
from numpy.typing import ArrayLike

import dtwin_jax as dt

# Rounding sends chains their own ways, so two devices may differ as two seeds do.
MOST_ERRORS = 4.0

Case = Callable[[], tuple[ArrayLike, ArrayLike]]  # it gives values, and their standard errors


def cases() -> dict[str, Case]:
    duffing = dt.examples.duffing()
    twin, (record,) = dt.update(duffing.nominal, duffing.records), duffing.records

    def filtered() -> tuple[ArrayLike, ArrayLike]:
        found = dt.update(duffing.nominal, record).candidates
        (cubic,) = (each for each in found if each.term == "x^3")
        return cubic.mean, cubic.sd

    def spectral() -> tuple[ArrayLike, ArrayLike]:
        chain = dt.examples.chain(2, 1, 0.3, output_only=True, paths=1, duration=30.0)
        part = dt.update(chain.nominal, chain.records, method="spectral").parts["k2"]
        return part["change"], part["sd"]

    def sampler() -> tuple[ArrayLike, ArrayLike]:
        rng = np.random.default_rng(0)
        design = rng.normal(size=(500, 40))
        posterior = dt.spike_and_slab(design, design[:, :3].sum(axis=1) + rng.normal(size=500))
        return posterior.mean[:3], posterior.sd[:3]

    def sweep() -> tuple[ArrayLike, ArrayLike]:
        found = dt.sweep(dt.examples.duffing(noise=0), [0.05], seeds=16)
        cubic = found.coefficients[0, :, found.terms.index("x^3")]
        return cubic, cubic.std()

    def forecast() -> tuple[ArrayLike, ArrayLike]:
        found = twin.predict(record, draws=5000)
        return found.mean["x"], (found.upper["x"] - found.lower["x"]) / 4

    def reliability() -> tuple[ArrayLike, ArrayLike]:
        found = dt.failure_probability(twin, "x > 0.04", 1.0, load={"u": dt.WhiteLoad(50.0)})
        return found.probability, found.standard_error

    paths = filtered, spectral, sampler, sweep, forecast, reliability
    return {path.__name__: path for path in paths}


def timed(case: Case, device: str) -> tuple[np.ndarray, np.ndarray, float]:
    with jax.default_device(device):
        case()  # compiles
        started = time.perf_counter()
        values, errors = case()
    return np.asarray(values), np.asarray(errors), time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="gpu", choices=["gpu", "cpu"])
    device = parser.parse_args().device
    try:
        kind = jax.devices(device)[0].device_kind
    except RuntimeError as error:
        sys.exit(f"JAX finds no {device} ({error}). Install dtwin-jax[cuda].")
    print(f"| path | CPU, s | {kind}, s | difference, standard errors |\n| --- | --- | --- | --- |")
    failed = []
    for name, case in cases().items():
        (ours, errors, slow), (theirs, _, fast) = timed(case, "cpu"), timed(case, device)
        difference = np.max(np.abs(ours - theirs) / errors)
        print(f"| {name} | {slow:.2f} | {fast:.2f} | {difference:.2g} |", flush=True)
        if not difference < MOST_ERRORS:
            failed.append(name)
    if failed:
        sys.exit(f"The {device} disagrees with the CPU in: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
