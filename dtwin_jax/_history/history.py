"""A machine's inspections, in order of service time."""

import functools
import itertools
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from .._errors import Caveat, InputError
from .._model import Model
from .._storage import write_archive
from .._terms import Term
from .._twin import Findings, Twin
from . import times
from .coefficients import Coefficient, appeared, coefficient
from .inspection import Entry, Inspection

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .trend import Trend


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """Inspections of one machine against one nominal model. `track` and `load` make one."""

    nominal: Model
    _entries: tuple[Entry, ...]
    _notes: tuple[Caveat, ...] = ()  # of the call that made it; not stored
    _trends: dict[Any, "Trend"] = field(default_factory=dict, init=False)

    @functools.cached_property
    def inspections(self) -> tuple[Inspection, ...]:
        origin = self._entries[0].at
        return tuple(
            Inspection(
                entry.at,
                times.elapsed(entry.at, origin),
                entry.twin,
                _own=entry.likelihood,
                _previous=previous.likelihood if previous else None,
            )
            for previous, entry in itertools.pairwise([None, *self._entries])
            if entry
        )

    @property
    def skipped(self) -> tuple[str, ...]:
        """Why each record that the last `track` could not use was left out."""
        return tuple(note.message for note in self._notes if note.code == "skipped_record")

    @property
    def warnings(self) -> tuple[Caveat, ...]:
        """Those about the history as a whole. Each twin has its own."""
        from .printout import history_caveats

        return (*self._notes, *history_caveats(self))

    @property
    def onsets(self) -> dict[tuple[str, str], Inspection]:
        """For each (term, equation) that has appeared, the first inspection that shows it."""
        onsets: dict[tuple[str, str], Inspection] = {}
        for term, inspection in self._appeared.items():
            onsets.setdefault((term.name, term.equations[0]), inspection)
        return onsets

    @property
    def changed_terms(self) -> tuple[tuple[str, str], ...]:
        """The (term, equation) pairs that have appeared. A link is listed in its first equation."""
        return tuple(self.onsets)

    def coefficient(self, term: str, equation: str | None = None) -> Coefficient:
        """A candidate term's coefficient at each inspection, or a nominal parameter's value."""
        return coefficient(self.inspections, list(self._appeared), term, equation)

    def trend(self, term: str, equation: str | None = None) -> "Trend":
        """The trend of what `coefficient` gives. It needs three inspections."""
        return self._trend(self.coefficient(term, equation))

    def to_dict(self) -> dict[str, Any]:
        """The object that `dtwin track --json` prints."""
        from .printout import as_dict

        return as_dict(self)

    def plot(self) -> "Figure":
        """The probability of a change and the changed coefficients, over service time."""
        from .._plots import history_figure

        return history_figure(self)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write a self-contained HTML page."""
        from .._report import write_history_report

        write_history_report(self, path)

    def save(self, path: str | os.PathLike[str]) -> None:
        inspections = [
            {"at": times.packed(e.at), "digest": e.digest, "twin": e.twin._findings.packed()}
            for e in self._entries
        ]
        content = {"nominal": self.nominal._packed(), "inspections": inspections}
        write_archive(path, "history", content)

    def __repr__(self) -> str:
        from .printout import as_text

        return as_text(self)

    @functools.cached_property
    def _appeared(self) -> dict[Term, Inspection]:
        return appeared(self.inspections)

    def _trend(self, series: Coefficient, seed: int = 0) -> "Trend":
        # NumPyro takes a second to import, which a call that only adds an inspection can spare.
        from .trend import fitted_trend

        key = series.label, series.mean.tobytes(), seed
        if key not in self._trends:
            self._trends[key] = fitted_trend(series, self._entries[0].at, seed)
        return self._trends[key]

    @classmethod
    def _of(
        cls, nominal: Model, entries: Iterable[Entry], notes: Iterable[Caveat] = ()
    ) -> "History":
        ordered = sorted(entries, key=lambda entry: times.elapsed(entry.at))
        return cls(nominal, tuple(ordered), tuple(notes))

    @classmethod
    def _unpacked(cls, content: Mapping[str, Any]) -> "History":
        nominal = Model(content["nominal"])
        entries = [
            Entry(times.unpacked(e["at"]), Twin(Findings.unpacked(e["twin"])), str(e["digest"]))
            for e in content["inspections"]
        ]
        if not entries:
            raise ValueError("it has no inspection")
        if not all(same_model(nominal, entry.twin.nominal) for entry in entries):
            raise ValueError("an inspection has another nominal model")
        check_times([entry.at for entry in entries])
        return cls._of(nominal, entries)


def same_model(one: Model, other: Model) -> bool:
    """The physics must agree. Columns, library and settings may change between inspections."""

    def physics(model: Model) -> tuple[Any, ...]:
        residuals = dict(zip(model.equations, model._residuals, strict=True))
        return residuals, dict(model.parameters), set(model.inputs)

    return physics(one) == physics(other)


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
