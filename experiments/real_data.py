"""Three public sets of measurements, with the defaults. `--data` names their folder."""

import argparse
import resource
import time
from pathlib import Path

import numpy as np

import dtwin_jax as dt

from .common import options, table

Rows = dict[str, float | str]


def free_run_error(twin: dt.Twin, record: dt.Record) -> np.ndarray:
    """Of the forecast's mean, after the 50 samples that give the initial state."""
    return (twin.predict(record, draws=100).mean["x"] - record["x"])[50:]


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def emps(folder: Path) -> tuple[dt.Twin, Rows]:
    columns = {"qm": "x", "vir": {"measures": "u", "scale": "gtau"}}
    nominal = dt.Model.from_equations({"x": "95*x'' = u"}, inputs=["u"], columns=columns)
    twin = dt.update(nominal, dt.read(folder / "DATA_EMPS.mat"))
    rung = {each.term: -each.mean for each in twin.simplified(terms=2).terms}
    return twin, {
        "viscous friction on the 2-term rung (N s/m)": rung.get("x'", np.nan),
        "Coulomb friction on the 2-term rung (N)": rung.get("sign(x')", np.nan),
    }


def pendulum(folder: Path) -> tuple[dt.Twin, Rows]:
    def swing(kind: str, number: int) -> dt.Record:
        path = folder / "SinglePendulumDataForParameterEstimation.mat"
        parts = [f"Time_{kind}/{number}", f"Y_{kind}/{number}"]
        record = dt.read(path, group=parts, names=["t", "angle", "rate"])
        return dt.Record(record.time, {"x": record["angle"] - np.pi})

    nominal = dt.Model.from_equations({"x": "x'' + 64*x = 0"})
    twin = dt.update(nominal, [swing("id", number) for number in (1, 2, 3, 4)])
    rows: Rows = {
        f"validation swing {n} (rad)": rms(free_run_error(twin, swing("vad", n))) for n in (1, 2)
    }
    sizes = [rung.terms for rung in twin.ladder if "sin(x)" in rung.perturbation["x"]]
    return twin, rows | {"shortest rung with sin(x)": min(sizes, default=np.nan)}


def silverbox(folder: Path) -> tuple[dt.Twin, Rows]:
    whole = dt.read(folder / "SNLS80mV.mat", rate=1e7 / 2**14)

    def part(start: int, stop: int) -> dt.Record:
        channels = {"u": whole["V1"][start:stop], "x": whole["V2"][start:stop]}
        return dt.Record(whole.time[start:stop], channels)

    nominal = dt.Model.from_equations({"x": "5.4e-6*x'' + 2e-4*x' + x = u"}, inputs=["u"])
    started = time.perf_counter()
    twin = dt.update(nominal, part(40650, 105712))
    seconds, peak = (
        time.perf_counter() - started,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
    )
    arrow = free_run_error(twin, part(100, 40575))
    return twin, {
        "multisine (mV)": 1e3 * rms(free_run_error(twin, part(105712, 127400))),
        "arrow (mV)": 1e3 * rms(arrow),
        "arrow without extrapolation (mV)": 1e3 * rms(arrow[: 32100 - 150]),
        "time of the update, with compiling (s)": seconds,
        "peak memory of the process (GB)": peak / 1e6,
    }


def main(settings: argparse.Namespace) -> None:
    if settings.data is None:
        print("real_data: skipped, since no --data folder was given (see docs/results.md)")
        return
    add = table(settings.out / "real-data.md", ("set", "quantity", "value"))
    for study in (emps,) if settings.quick else (silverbox, emps, pendulum):
        if settings.only in study.__name__:
            twin, rows = study(settings.data)
            for quantity, value in {**rows, "terms in the full twin": len(twin.terms)}.items():
                add(study.__name__, quantity, f"{value:.4g}")
            (settings.out / f"{study.__name__}.txt").write_text(str(twin), encoding="utf-8")
            twin.report(settings.out / f"{study.__name__}.html")


if __name__ == "__main__":
    main(options(__doc__))
