"""Time and peak memory of reading a CSV record as it grows, beside numpy.loadtxt.

python scripts/benchmark_reading.py [--quick]
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from dtwin_jax import read

READERS = {"read": read, "loadtxt": lambda path: np.loadtxt(path, delimiter=",", skiprows=1)}
BLOCK = 10_000


def write_record(path: Path, rows: int) -> None:
    """Time at 1 kHz and three channels of nine digits, as a logger writes them."""
    values = np.random.default_rng(0).normal(size=(BLOCK, 3)).tolist()
    tails = [",".join(f"{value:.9g}" for value in row) for row in values]
    with path.open("w") as file:
        file.write("t,x,x',u\n")
        file.writelines(f"{row / 1000:.3f},{tails[row % BLOCK]}\n" for row in range(rows))


def peak_bytes() -> int:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def measure(reader: str, path: Path) -> tuple[float, int]:
    """Processor seconds, and the rise in peak memory. Needs a process of its own."""
    memory, start = peak_bytes(), time.process_time()
    READERS[reader](path)
    return time.process_time() - start, peak_bytes() - memory


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="stop at 1e5 rows")
    sizes = (10**4, 10**5) if parser.parse_args().quick else (10**5, 10**6, 10**7)
    print("| rows | file, MB | CPU s | × previous | × loadtxt | peak, MB | × the record's arrays |")
    print("|---|---|---|---|---|---|---|")
    previous = None
    pool = multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1)
    with pool, tempfile.TemporaryDirectory() as folder:
        for rows in sizes:
            path = Path(folder, "record.csv")
            write_record(path, rows)
            seconds, memory = pool.apply(measure, ("read", path))
            baseline, _ = pool.apply(measure, ("loadtxt", path))
            growth = f"{seconds / previous:.1f}" if previous else "-"
            print(
                f"| {rows:,} | {path.stat().st_size / 1e6:.0f} | {seconds:.2f} | {growth} "
                f"| {seconds / baseline:.1f} | {memory / 1e6:.0f} | {memory / (32 * rows):.1f} |"
            )
            previous = seconds


if __name__ == "__main__":
    main()
