"""What adding the thousandth inspection to a history costs, as a ratio to adding the tenth."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import dtwin_jax as dt

MODEL = """\
inputs = ["u"]

[equations]
x = "m*x'' + c*x' + k*x = u"

[parameters]
m = 1
c = 2
k = 1000
"""


def main(folder: Path, quick: bool) -> None:
    (folder / "model.toml").write_text(MODEL, encoding="utf-8")
    nominal, longest = dt.Model.from_file(folder / "model.toml"), 40 if quick else 1000
    records = [dt.examples.duffing(seed=seed).records[0] for seed in range(5)]
    twins, path = [dt.update(nominal, record) for record in records], folder / "tried"
    records[0].save(folder / "record.csv")
    for count in (10, longest):
        batch = [twins[k % len(twins)] for k in range(count - 1)]
        dt.track(nominal, batch, np.arange(count - 1), path=folder / str(count))
    command = [sys.executable, "-m", "dtwin_jax", "track", folder / "model.toml"]
    command += [folder / "record.csv", "--at", str(longest), "-o", path]
    ways: dict[str, Callable[[], object]] = {
        "track, a ready twin": lambda: dt.track(nominal, twins[0], longest, path=path),
        "track, a record": lambda: dt.track(nominal, records[0], longest, path=path),
        "dtwin track": lambda: subprocess.run(command, check=True, capture_output=True),
    }
    for name, add in list(ways.items())[: 2 if quick else None]:
        seconds = {10: [], longest: []}
        for count in [10, longest] * (1 if quick else 3):
            shutil.copy(folder / str(count), path)
            with path.open("rb") as file:
                os.fsync(file.fileno())  # or adding would wait for the copy to reach the disk
            started = time.perf_counter()
            add()
            seconds[count].append(time.perf_counter() - started)
        tenth, last = map(min, seconds.values())
        print(f"{name}: tenth {tenth:.3f} s; number {longest} takes {last / tenth:.2f} times that")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a short history, as a check")
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), parser.parse_args().quick)
