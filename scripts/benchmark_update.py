"""Time updates, a forecast and the monitor, each in a process of its own.

python scripts/benchmark_update.py [--against CHECKOUT] [--data FOLDER] [--only WORD] [--quick]
"""

import argparse
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import dtwin_jax as dt

Work = Callable[[], object]
SILVERBOX = 'inputs = ["u"]\n[equations]\nx = "5.4e-6*x\'\' + 2e-4*x\' + x = u"\n'


def command(*arguments: str, **environment: str) -> None:
    line = [sys.executable, "-m", "dtwin_jax", *arguments]
    subprocess.run(line, env=os.environ | environment, check=True, capture_output=True)


def warmed(work: Work) -> Work:
    work()
    return work


def update(example: Callable[[], dt.examples.Example]) -> Work:
    made = example()
    return warmed(partial(dt.update, made.nominal, made.records))


def demo(warm: bool) -> Work:
    folder = tempfile.mkdtemp(dir=".")
    command("demo", "-o", folder)
    work = partial(command, "update", f"{folder}/model.toml", f"{folder}/record.csv")
    return warmed(work) if warm else partial(work, JAX_COMPILATION_CACHE_DIR=f"{folder}/empty")


def silverbox() -> Work:
    """Leaves its twin, for the forecast."""
    whole, rows = dt.read("../SNLS80mV.mat", rate=1e7 / 2**14), slice(40650, 105712)
    dt.Record(whole.time[rows], {"u": whole["V1"][rows], "x": whole["V2"][rows]}).save("box.csv")
    Path("box.toml").write_text(SILVERBOX)
    work = partial(command, "update", "box.toml", "box.csv", "-o", "box.twin")
    return work if Path("box.twin").exists() else warmed(work)


def forecast(of_silverbox: bool) -> Work:
    if of_silverbox:
        silverbox()
        twin, record = dt.load("box.twin"), dt.read("box.csv")
    else:
        example = dt.examples.duffing()
        twin, record = dt.update(example.nominal, example.records), example.records[0]
    assert isinstance(twin, dt.Twin)

    def predict(count: int) -> dt.Forecast:
        times = np.arange(count) * np.diff(record.time).mean()
        return twin.predict(times, {"u": np.resize(record["u"], count)})

    predict(3000)
    return partial(predict, 161_000)


def monitor(reading: bool) -> Work:
    example = dt.examples.two_masses()
    twin = dt.update(example.nominal, example.records)
    (record,) = dt.examples.two_masses(duration=20.0, seed=1).records
    blocks = [
        dt.Record(record.time[rows], {name: each[rows] for name, each in record.channels.items()})
        for rows in np.arange(len(record)).reshape(-1, 10)
    ]

    def watch() -> list[object]:
        statuses = map(dt.Monitor(twin).feed, blocks)
        return [status.state if reading else status.alarm for status in statuses]

    return warmed(watch)


CASES: dict[str, Callable[[], Work]] = {
    "update, Duffing, 1 s": partial(update, dt.examples.duffing),
    "update, Duffing, 100 s": partial(update, partial(dt.examples.duffing, duration=100.0)),
    "update, chain of 10": partial(update, partial(dt.examples.chain, 10)),
    "update, chain of 20": partial(update, partial(dt.examples.chain, 20)),
    "command, demo, empty cache": partial(demo, False),
    "command, demo": partial(demo, True),
    "command, Silverbox": silverbox,
    "predict, Duffing": partial(forecast, False),
    "predict, Silverbox": partial(forecast, True),
    "monitor, alarm only": partial(monitor, False),
    "monitor, with the state": partial(monitor, True),
}


def measure(name: str) -> None:
    """Prints seconds of wall and CPU time, and the peak of memory in MB, children included."""
    work = CASES[name]()
    started, before = time.perf_counter(), sum(os.times()[:4])
    work()
    peak = max(
        resource.getrusage(who).ru_maxrss
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    megabytes = peak / (1e6 if sys.platform == "darwin" else 1e3)
    print(time.perf_counter() - started, sum(os.times()[:4]) - before, megabytes)


def measured(name: str, checkout: Path, folder: Path) -> list[float]:
    folder.mkdir(exist_ok=True)
    usual = {"OPENBLAS_NUM_THREADS": "1", "JAX_COMPILATION_CACHE_DIR": str(folder / "cache")}
    environment = {**usual, **os.environ, "PYTHONPATH": str(checkout)}
    line = [sys.executable, Path(__file__).resolve(), "--case", name]
    done = subprocess.run(line, cwd=folder, env=environment, check=True, stdout=subprocess.PIPE)
    return [float(word) for word in done.stdout.split()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, help="another checkout, to run in turn with this")
    parser.add_argument("--data", type=Path, help="the folder of SNLS80mV.mat, for Silverbox")
    parser.add_argument("--only", default="", help="the cases whose name has this word")
    parser.add_argument("--runs", type=int, default=1, help="of each case; the median is shown")
    parser.add_argument("--quick", action="store_true", help="the first case alone")
    parser.add_argument("--case", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.case:
        return measure(given.case)
    names = [n for n in CASES if given.only in n and (given.data or "Silverbox" not in n)]
    checkouts = [Path(dt.__file__).parents[1], *filter(None, [given.against])]
    columns = ["wall, s", "CPU, s", "peak, MB"]
    if given.against:
        columns += [f"other: {each}" for each in columns] + ["wall ratio", "CPU ratio"]
    print("| case |", " | ".join(columns), "|\n" + "| --- " * (1 + len(columns)) + "|")
    with tempfile.TemporaryDirectory() as scratch:
        if given.data:
            Path(scratch, "SNLS80mV.mat").symlink_to(given.data.resolve() / "SNLS80mV.mat")
        for name in names[:1] if given.quick else names:
            rows = []
            for _ in range(given.runs):
                row = []
                for index, checkout in enumerate(checkouts):
                    row += measured(name, checkout.resolve(), Path(scratch, str(index)))
                rows.append(row + [other / own for own, other in zip(row, row[3:5], strict=False)])
            cells = (f"{statistics.median(each):.4g}" for each in zip(*rows, strict=True))
            print(f"| {name} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
