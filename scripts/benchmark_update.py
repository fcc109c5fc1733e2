"""Time `update` on the Duffing example: warm, against the record's length, and as a command."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial

import dtwin_jax as dt


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="short records, and no command")
    quick = parser.parse_args().quick
    example = dt.examples.duffing()
    dt.update(example.nominal, example.records)
    print("| case | seconds | per second of data |\n| --- | --- | --- |")
    for duration in (1, 2) if quick else (1, 10, 100):
        records = [dt.examples.duffing(duration=duration, seed=seed).records for seed in range(3)]
        took = statistics.median(seconds(partial(dt.update, example.nominal, r)) for r in records)
        print(
            f"| warm update, {duration} s at 1 kHz | {took:.2f} | {took / duration:.2f} |",
            flush=True,
        )
    if quick:
        return
    with tempfile.TemporaryDirectory() as folder:

        def command(cache: str, *arguments: str) -> None:
            environment = {**os.environ, "JAX_COMPILATION_CACHE_DIR": f"{folder}/{cache}"}
            line = [sys.executable, "-m", "dtwin_jax", *arguments]
            subprocess.run(line, cwd=folder, env=environment, check=True, capture_output=True)

        command("demo", "demo", "-o", ".")
        for state in ("empty", "warm"):
            took = seconds(partial(command, "update", "update", "model.toml", "record.csv"))
            print(f"| `dtwin update`, {state} cache, 1 s | {took:.1f} | {took:.1f} |")


if __name__ == "__main__":
    main()
