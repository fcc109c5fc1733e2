"""dtwin with its defaults against PySINDy and SFI tuned in hindsight, on the same records."""

import argparse
import dataclasses
import importlib
import importlib.util
from collections.abc import Callable, Sequence

import numpy as np

from dtwin_jax.examples import Example

from ..common import flat, table, worst_error
from .algebra import Terms, free_runs, monomials
from .cases import CASES, Case
from .figure import draw
from .runs import Run, dtwin_runs

Methods = Callable[[Case, Sequence[Example]], dict[str, list[Run]]]

_ADAPTERS = {"pysindy": ".sindy", "SFI": ".sfi"}


def main(settings: argparse.Namespace) -> None:
    seeds = settings.seeds or (2 if settings.quick else 10)
    cases = [case for case in CASES if settings.only in case.name]
    if settings.quick:
        cases = [dataclasses.replace(case, levels=case.levels[:1]) for case in cases[:1]]
    peers = {package: _adapter(package) for package in {case.peer for case in cases}}
    header = ("case", "noise", "method", "exact terms", "coefficient error", "forecast error")
    add = table(settings.out / "peers.md", (*header, "CPU time"))
    rates: dict[str, dict[str, dict[float, float]]] = {}
    for case in cases:
        for noise in case.levels:
            examples = [case.make(noise=noise, seed=seed) for seed in range(seeds)]
            results = dtwin_runs(case, examples) | peers[case.peer](case, examples)
            truth = _judged(case, flat(examples[0].change))
            for method, runs in results.items():
                found = [_judged(case, run.terms) for run in runs]
                wrong = [seed for seed, terms in enumerate(found) if terms.keys() != truth.keys()]
                for seed in wrong if method == "dtwin" else ():
                    terms = (f"{e}: {c:.4g}*{t}" for (e, t), c in runs[seed].terms.items())
                    print(f"  seed {seed}:", ", ".join(terms))
                right = len(runs) - len(wrong)
                rates.setdefault(case.name, {}).setdefault(method, {})[noise] = right / len(runs)
                add(
                    case.name,
                    f"{noise:.0%}",
                    method,
                    f"{right} of {len(runs)}",
                    _median([worst_error(terms, truth) for terms in found]),
                    _median(_forecast_errors(case, examples[0], runs)),
                    # The first run is the warm-up.
                    f"{np.median([run.seconds for run in runs[1:] or runs]):.2g} s",
                )
    if rates:
        draw(rates, seeds, settings.out / "peers.png")


def _adapter(package: str) -> Methods:
    if importlib.util.find_spec(package) is None:
        print(f"{package} is not installed and is left out. It comes with the `peers` extra.")
        return lambda case, examples: {}
    return importlib.import_module(_ADAPTERS[package], __name__).runs


def _judged(case: Case, terms: Terms) -> Terms:
    return {key: value for key, value in monomials(terms).items() if key not in case.unseen}


def _forecast_errors(case: Case, example: Example, runs: Sequence[Run]) -> np.ndarray:
    """Each model's root mean square error from a new start under a new input, with every state in
    units of its true deviation. Infinite where the model diverges."""
    time, rng = example.records[0].time[: case.horizon], np.random.default_rng(0)
    inputs = {name: case.force * rng.normal(size=len(time)) for name in example.nominal.inputs}
    models = [flat(example.change), *(run.terms for run in runs)]
    paths = free_runs(example.nominal, models, time, inputs, case.start)
    with np.errstate(all="ignore"):
        squares = ((paths[:, 1:] - paths[:, :1]) / paths[:, 0].std(axis=0)) ** 2
        errors = np.sqrt(squares.mean(axis=(0, 2)))
    return np.where(np.isfinite(errors), errors, np.inf)


def _median(errors: Sequence[float] | np.ndarray) -> str:
    middle = np.median(errors)
    return f"{middle:.{2 if middle < 0.1 else 0}%}" if np.isfinite(middle) else "diverged"
