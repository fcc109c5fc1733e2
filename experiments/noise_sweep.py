"""The Duffing oscillator at 14 noise levels, under the paper's protocol and with noisy sensors."""

import argparse
from functools import partial

import numpy as np

import dtwin_jax as dt

from .common import options, table

LEVELS = (0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5, 0.55, 0.6)

measured = partial(dt.examples.duffing, noise=0, sensors=["x", "x'", "x''"])
unmeasured = partial(dt.examples.duffing, noise=0, output_only=True, paths=5)
# The paper integrates its output-only records at the sampling step.
as_in_paper = partial(unmeasured, solver="euler-maruyama", substeps=1)

STUDIES = {
    "input-output": (
        ("filter", "sensors", measured),
        ("derivative", "sensors", measured),
        ("derivative", "target", measured),
    ),
    "output-only": (
        ("filter", "sensors", unmeasured),
        ("kramers-moyal", "sensors", unmeasured),
        ("kramers-moyal", "target", as_in_paper),
    ),
}


def main(settings: argparse.Namespace) -> None:
    levels, draws = (LEVELS[::4], 300) if settings.quick else (LEVELS, 3000)
    seeds = settings.seeds or (2 if settings.quick else 20)
    studies = {"input-output": STUDIES["input-output"][1:]} if settings.quick else STUDIES
    header = ("records", "method", "noise on the", "", *(f"{level:.0%}" for level in levels))
    add = table(settings.out / "noise_sweep.md", header)
    for study, cases in studies.items():
        sweeps = []
        for method, protocol, make in cases:
            if settings.only not in f"{study} {method} {protocol}":
                continue
            example = make()
            library = dt.Library.paper(example.nominal)
            result = dt.sweep(
                example,
                levels,
                seeds,
                method=method,
                protocol=protocol,
                library=library,
                draws=draws,
            )
            errors = np.median(result.error, axis=1)
            add(study, method, protocol, "success", *(f"{s:.0%}" for s in result.success_rate))
            add("", "", "", "median error", *(f"{error:.1%}" for error in errors))
            sweeps.append(result)
        if sweeps:
            figure = sweeps[0].plot(*sweeps[1:])
            figure.suptitle(f"Duffing oscillator, {study}: {seeds} seeds per level")
            figure.savefig(settings.out / f"sweep-{study}.png", dpi=110)


if __name__ == "__main__":
    main(options(__doc__))
