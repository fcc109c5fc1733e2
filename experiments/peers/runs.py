"""What a method returns for one seed, and dtwin as one of the methods."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import dtwin_jax as dt
from dtwin_jax.examples import Example

from ..common import found
from .algebra import Terms
from .cases import Case


@dataclass(frozen=True)
class Run:
    terms: Terms
    seconds: float


# By method: for each of its tunings, a run per seed.
Results = dict[str, list[list[Run]]]


def timed(fit: Callable[..., Terms], *arguments: object) -> Run:
    started = time.process_time()
    terms = fit(*arguments)
    return Run(terms, time.process_time() - started)


def dtwin_runs(case: Case, examples: Sequence[Example]) -> Results:
    return {"dtwin": [[timed(_update, case, each, seed) for seed, each in enumerate(examples)]]}


def _update(case: Case, example: Example, seed: int) -> Terms:
    library = dt.Library.polynomial(example.nominal, case.degree) if case.degree else None
    return found(dt.update(example.nominal, example.records, library=library, seed=seed))
