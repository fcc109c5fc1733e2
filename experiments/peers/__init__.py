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
from .runs import Results, Run, dtwin_runs

Methods = Callable[[Case, Sequence[Example]], Results]

_ADAPTERS = {"pysindy": ".sindy", "SFI": ".sfi"}


def main(settings: argparse.Namespace) -> None:
    seeds = settings.seeds or (2 if settings.quick else 8)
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
            for method, tunings in results.items():
                for seed in _misses(case, examples[0], tunings[0]) if method == "dtwin" else ():
                    terms = tunings[0][seed].terms.items()
                    print(f"  seed {seed}:", ", ".join(f"{e}: {c:.4g}*{t}" for (e, t), c in terms))
                # Each column takes the tuning that is best for it.
                scores = [_scores(case, examples[0], runs) for runs in tunings]
                misses, error, forecast, seconds = np.min(scores, axis=0)
                rates.setdefault(case.name, {}).setdefault(method, {})[noise] = 1 - misses / seeds
                exact = f"{seeds - misses:.0f} of {seeds}"
                cells = exact, _percent(error), _percent(forecast), f"{seconds:.2g} s"
                add(case.name, f"{noise:.0%}", method, *cells)
    if rates:
        draw(rates, seeds, settings.out / "peers.png")


def _adapter(package: str) -> Methods:
    if importlib.util.find_spec(package) is None:
        print(f"{package} is not installed and is left out. It comes with the `peers` extra.")
        return lambda case, examples: {}
    return importlib.import_module(_ADAPTERS[package], __name__).runs


def _judged(case: Case, terms: Terms) -> Terms:
    return {key: value for key, value in monomials(terms).items() if key not in case.unseen}


def _misses(case: Case, example: Example, runs: Sequence[Run]) -> list[int]:
    truth = _judged(case, flat(example.change)).keys()
    return [seed for seed, run in enumerate(runs) if _judged(case, run.terms).keys() != truth]


def _scores(case: Case, example: Example, runs: Sequence[Run]) -> list[float]:
    truth = _judged(case, flat(example.change))
    return [
        len(_misses(case, example, runs)),
        np.median([worst_error(_judged(case, run.terms), truth) for run in runs]),
        np.median(_forecast_errors(case, example, runs)),
        np.median([run.seconds for run in runs[1:] or runs]),  # the first run is the warm-up
    ]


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


def _percent(error: float) -> str:
    return f"{error:.{2 if error < 0.1 else 0}%}" if np.isfinite(error) else "diverged"
