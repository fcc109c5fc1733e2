"""Speed and memory of the monitor on the two masses at 1 kHz, by the length of the blocks.

python scripts/benchmark_streaming.py [--quick]
"""

import argparse
import gc
import resource
import sys
import time

import numpy as np

import dtwin_jax as dt

RATE = 1000


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e6 if sys.platform == "darwin" else peak / 1e3


def feed(monitor: dt.Monitor, record: dt.Record, first: int, stop: int, block: int) -> None:
    """Samples `first` to `stop` of the record, which repeats after a pause as a stream."""
    for start in range(first, stop, block):
        laps, rows = np.divmod(np.arange(start, start + block), len(record))
        channels = {name: values[rows] for name, values in record.channels.items()}
        monitor.feed(dt.Record((laps * (len(record) + RATE) + rows) / RATE, channels))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a twentieth of the samples")
    share = 20 if parser.parse_args().quick else 1
    example = dt.examples.two_masses()
    twin = dt.update(example.nominal, example.records)
    (record,) = dt.examples.two_masses(duration=10.0, seed=1).records
    print("| block, samples | stream, s | CPU s | × real time | growth of peak memory, MB |")
    print("|---|---|---|---|---|")
    for block, samples in ((1, 2_000), (10, 20_000), (100, 60_000), (1000, 600_000)):
        monitor = dt.Monitor(twin)
        feed(monitor, record, 0, 1000, 1000)  # compiles
        gc.collect()
        memory, start = peak_megabytes(), time.process_time()
        feed(monitor, record, 1000, 1000 + samples // share, block)
        seconds, duration = time.process_time() - start, samples / share / RATE
        print(
            f"| {block:,} | {duration:g} | {seconds:.2f} | {duration / seconds:.1f} "
            f"| {peak_megabytes() - memory:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
