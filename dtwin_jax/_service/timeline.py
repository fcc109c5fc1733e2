"""A machine's inspections in order of service time, and their stored form."""

import dataclasses
import functools
import itertools
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from .._candidates import Term
from .._errors import Caveat, InputError
from .._findings import schema
from .._model import Model, physics_of, tables_of
from .._storage import Format
from . import times
from .coefficients import Coefficient, appeared, coefficient, parameter_terms
from .entry import Entry

if TYPE_CHECKING:
    from .trend import Trend


def _versioned_twins(content: dict[str, Any]) -> dict[str, Any]:
    """Each twin says its own version, so that the twin's format can change alone."""
    return {**content, "inspections": [{**e, "twin_version": 1} for e in content["inspections"]]}


HISTORY = Format("history", migrations=(_versioned_twins,))


class Timeline:
    """The data of a history. `notes` are those of the call that made it, and are not stored."""

    def __init__(
        self, nominal: Model, entries: Iterable[Entry], notes: Iterable[Caveat] = ()
    ) -> None:
        self.nominal, self.notes = nominal, tuple(notes)
        ordered = sorted(entries, key=lambda entry: times.elapsed(entry.at))
        self.entries = tuple(
            dataclasses.replace(
                entry,
                time=times.elapsed(entry.at, ordered[0].at),
                previous=ordered[index - 1].likelihood if index else None,
            )
            for index, entry in enumerate(ordered)
        )
        self._trends: dict[Any, Trend] = {}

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

    def trend(self, series: Coefficient, seed: int = 0) -> "Trend":
        # NumPyro takes a second to import, which a call that only adds an inspection can spare.
        from .trend import fitted_trend

        key = series.label, series.mean.tobytes(), seed
        if key not in self._trends:
            self._trends[key] = fitted_trend(series, self.entries[0].at, seed)
        return self._trends[key]

    def packed(self) -> dict[str, Any]:
        inspections = [
            {
                "at": times.packed(e.at),
                "digest": e.digest,
                "twin": schema.packed(e.findings),
                "twin_version": schema.TWIN.version,
            }
            for e in self.entries
        ]
        return {"nominal": tables_of(self.nominal), "inspections": inspections}

    @classmethod
    def unpacked(cls, content: Mapping[str, Any]) -> "Timeline":
        nominal = Model(content["nominal"])
        entries = [
            Entry(
                times.unpacked(e["at"]),
                schema.unpacked(schema.TWIN.migrated(e["twin"], e["twin_version"])),
                str(e["digest"]),
            )
            for e in content["inspections"]
        ]
        if not entries:
            raise ValueError("it has no inspection")
        if not all(same_model(nominal, entry.findings.nominal) for entry in entries):
            raise ValueError("an inspection has another nominal model")
        check_times([entry.at for entry in entries])
        return cls(nominal, entries)


def same_model(one: Model, other: Model) -> bool:
    """The physics must agree. Columns, library and settings may change between inspections."""
    return physics_of(one).same_as(physics_of(other))


def check_times(given: list[times.At]) -> None:
    if len(kinds := {times.is_date(at): at for at in given}) > 1:
        raise InputError(
            f"The times mix dates ({times.shown(kinds[True])}) and numbers "
            f"({times.shown(kinds[False])}). Keep to one kind throughout a history."
        )
    for earlier, later in itertools.pairwise(sorted(given, key=times.elapsed)):
        if times.elapsed(earlier) == times.elapsed(later):
            raise InputError(
                f"Two different inspections have the same time, {times.shown(later)}. Give each "
                "its own time, or pass the records of one inspection together, as a list."
            )
