"""A machine's inspections in order of service time."""

import functools
from collections.abc import Iterable
from typing import Any

from .._candidates import Term
from .._errors import Caveat, InputError
from .._model import Model, physics_of
from . import times
from .coefficients import Coefficient, appeared, coefficient, parameter_terms
from .entry import Entry
from .trend import Trend, fitted_trend


class Timeline:
    """The data of a history. `notes` are those of the call that made it, and are not stored.

    With a `baseline`, whose time means nothing, every entry counts its changes from that.
    """

    def __init__(
        self,
        nominal: Model,
        entries: Iterable[Entry],
        notes: Iterable[Caveat] = (),
        baseline: Entry | None = None,
    ) -> None:
        self.nominal, self.notes, self.baseline = nominal, tuple(notes), baseline
        ordered = sorted(entries, key=lambda entry: times.elapsed(entry.at))
        placed, previous = [], None
        for entry in ordered:
            time = times.elapsed(entry.at, ordered[0].at)
            placed.append(Entry(entry.at, entry.kept, entry.digest, time, previous))
            previous = entry.kept if entry.explained else previous
        self.entries: tuple[Entry, ...] = tuple(placed)
        self._trends: dict[Any, Trend] = {}

    @property
    def reference(self) -> Model:
        """What changes count from: the nominal model, or the machine of the baseline."""
        return self.nominal if self.baseline is None else self.entries[-1].findings.given

    @functools.cached_property
    def appeared(self) -> dict[Term, Entry]:
        return appeared(self.entries)

    @property
    def onsets(self) -> dict[tuple[str, str], Entry]:
        onsets: dict[tuple[str, str], Entry] = {}
        for term, entry in self.appeared.items():
            onsets.setdefault((term.name, term.equations[0]), entry)
        return onsets

    @functools.cached_property
    def followed(self) -> dict[Term, tuple[str | None, Coefficient]]:
        """Each term that has appeared; as the nominal parameter that it moves, if there is one."""
        movable = parameter_terms(self.entries[-1].findings)
        names = {term.identity: name for name, (term, _) in movable.items()}
        return {
            term: (name, self.coefficient(name or term.name, term.equations[0]))
            for term in self.appeared
            for name in [names.get(term.identity)]
        }

    def coefficient(self, term: str, equation: str | None = None) -> Coefficient:
        return coefficient(self.entries, list(self.appeared), term, equation)

    def trend(self, series: Coefficient, seed: int = 0) -> Trend:
        key = series.label, series.mean.tobytes(), seed
        if key not in self._trends:
            self._trends[key] = fitted_trend(series, self.entries[0].at, seed)
        return self._trends[key]


def same_model(one: Model, other: Model) -> bool:
    """The physics must agree. Columns, library and settings may change between inspections."""
    return physics_of(one).same_as(physics_of(other))


def check_model(nominal: Model, other: Model, title: str) -> None:
    if not same_model(nominal, other):
        raise InputError(
            f"{title} was made with another nominal model:\n{other!r}\n"
            "Use that model, or start a new file."
        )


def check_same_baseline(wanted: Entry | None, held: Entry | None, title: str) -> None:
    if (wanted and wanted.digest) != (held and held.digest):
        had = "no baseline" if held is None else "another baseline" if wanted else "a baseline"
        raise InputError(
            f"{title} was begun with {had}, and all of its inspections must count from the same "
            "machine. Leave the baseline out, as a history keeps its own, or start a new file."
        )


def check_times(given: list[times.At]) -> None:
    if len(kinds := {times.is_date(at): at for at in given}) > 1:
        raise InputError(
            f"The times mix dates ({times.shown(kinds[True])}) and numbers "
            f"({times.shown(kinds[False])}). Keep to one kind throughout a history."
        )
    seen = set()
    for at in given:
        if (time := times.elapsed(at)) in seen:
            raise InputError(
                f"Two different inspections have the same time, {times.shown(at)}. Give each "
                "its own time, or pass the records of one inspection together, as a list."
            )
        seen.add(time)
