"""The score of a study, and its comparison with another run by run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.stats import binomtest

from ..common import table
from .answers import Answer
from .scoring import Score, visible
from .systems import System


@dataclass(frozen=True)
class Run:
    system: System
    answer: Answer
    score: Score

    def __str__(self) -> str:
        terms = (f"{e.mean:+.3g}*({e.term}) in {','.join(e.equations)}" for e in self.answer.terms)
        parts = [self.score.outcome, " ".join(terms), " ".join(self.answer.surroundings)]
        parts += [*self.answer.warnings, self.answer.message]
        return f"{'; '.join(filter(None, parts))} ({self.answer.seconds:.1f} s)"


def _share(flags: Sequence[bool]) -> str:
    return f"{sum(flags)} of {len(flags)}" if flags else ""


_COLUMNS: dict[str, Callable[[Sequence[Run]], object]] = {
    "runs": len,
    "false alarms": lambda runs: _share(
        [run.score.outcome == "false alarm" for run in runs if not run.system.changes]
    ),
    "exact, of visible": lambda runs: _share(
        [run.score.outcome == "exact" for run in runs if visible(run.system)]
    ),
    "missed": lambda runs: sum(run.score.outcome == "missed" for run in runs),
    "undecided": lambda runs: sum(run.score.outcome == "undecided" for run in runs),
    "unexplained": lambda runs: sum(run.score.outcome == "unexplained" for run in runs),
    "wrong": lambda runs: sum(run.score.outcome == "wrong" for run in runs),
    "wrong or false, no warning": lambda runs: sum(run.score.misleading for run in runs),
    "exact, with a warning": lambda runs: sum(
        run.score.outcome == "exact" and run.score.warned for run in runs
    ),
    "failed": lambda runs: sum(bool(run.answer.failure) for run in runs),
    "intervals that cover": lambda runs: _share([c for run in runs for c in run.score.covered]),
    "median CPU s": lambda runs: f"{np.median([run.answer.seconds for run in runs]):.1f}",
}


def write_score(path: Path, runs: Sequence[Run]) -> None:
    add = table(path, ["systems", *_COLUMNS])
    groups = {"all": list(runs)}
    for run in runs:
        groups.setdefault(run.system.plant.family, []).append(run)
    for name, members in groups.items():
        add(name, *(column(members) for column in _COLUMNS.values()))


def write_kinds(path: Path, runs: Sequence[Run]) -> None:
    add = table(path, ["the one visible change", "exact"])
    kinds: dict[str, list[bool]] = {}
    for run in runs:
        if len(names := visible(run.system)) == 1:
            kind = f"{run.system.plant.family}: {min(names)}"
            kinds.setdefault(kind, []).append(run.score.outcome == "exact")
    for kind in sorted(kinds):
        add(kind, _share(kinds[kind]))


def write_sizes(path: Path, runs: Sequence[Run]) -> None:
    """By the faintest visible change. One that is a gain of under a quarter is counted apart."""
    add = table(path, ["standard errors", "exact"])
    groups: dict[str, list[bool]] = {"under 50": [], "50 or more": [], "a small gain": []}
    for run in runs:
        if names := visible(run.system):
            factors = [run.system.changes[name].factors.get("g") for name in names]
            faint = min(run.system.sizes[name] for name in names) < 50
            small = any(factor and 0.8 < factor < 1.25 for factor in factors)
            group = "a small gain" if small else "under 50" if faint else "50 or more"
            groups[group].append(run.score.outcome == "exact")
    for name, flags in groups.items():
        add(name, _share(flags))


def write_surroundings(path: Path, runs: Sequence[Run]) -> None:
    """A run counts for each flaw or load that it has, however faint."""
    shown = ["false alarms", "exact, of visible", "wrong or false, no warning"]
    add = table(path, ["flaw or load", "named", *shown])
    for name in sorted({name for run in runs for name in run.system.surroundings}):
        own = [run for run in runs if name in run.system.surroundings]
        named = [run.system.surroundings[name] in run.answer.surroundings for run in own]
        add(name, _share(named), *(_COLUMNS[column](own) for column in shown))


def compared(pairs: Sequence[tuple[Run, Run]]) -> dict[str, object]:
    """What became of the first runs in the second. `p` is the two-sided sign test's."""
    gained = sum(new.score.right and not old.score.right for old, new in pairs)
    lost = sum(old.score.right and not new.score.right for old, new in pairs)
    alike = [(old, new) for old, new in pairs if same_terms(old, new)]
    shifts = [
        abs(one.mean - other.mean) / one.sd
        for old, new in alike
        for one, other in zip(old.answer.terms, new.answer.terms, strict=True)
    ]
    ratios = [new.answer.seconds / max(old.answer.seconds, 1e-3) for old, new in pairs]

    def counts(test: Callable[[Score], bool]) -> str:
        return " → ".join(str(sum(test(pair[k].score) for pair in pairs)) for k in (0, 1))

    return {
        "pairs": len(pairs),
        "same terms": len(alike),
        "largest shift, sd": f"{max(shifts, default=0):.2g}",
        "turned right": gained,
        "turned wrong": lost,
        "p": f"{binomtest(gained, gained + lost).pvalue if gained + lost else 1:.2g}",
        "false alarms": counts(lambda score: score.outcome == "false alarm"),
        "no warning": counts(lambda score: score.misleading),
        "median time ratio": f"{np.median(ratios):.2f}",
    }


def same_terms(old: Run, new: Run) -> bool:
    first, second = ([(e.term, list(e.equations)) for e in r.answer.terms] for r in (old, new))
    return first == second and old.answer.failure == new.answer.failure


def write_comparison(path: Path, pairs: Sequence[tuple[Run, Run]]) -> None:
    for old, new in pairs:
        if not same_terms(old, new) or old.score.misleading != new.score.misleading:
            print(f"{old.system.name}\n  was {old}\n  now {new}")
    cells = compared(pairs)
    table(path, list(cells))(*cells.values())
