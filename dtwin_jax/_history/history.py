"""The public face of a machine's inspections."""

import functools
import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from .._errors import Caveat
from .._model import Model
from .._service.coefficients import Coefficient
from .._service.entry import Entry
from .._service.ledger import Ledger
from .._service.life import RemainingLife
from .._service.timeline import Timeline
from .._service.times import At, shown
from .._service.trend import Trend
from .._twin import Twin

# Matplotlib takes seconds to import, so the methods that need it do that.
if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Inspection:
    """`time` is `at` as a number; dates count in days from the first inspection."""

    at: At
    time: float
    _entry: Entry = field(kw_only=True)

    @functools.cached_property
    def twin(self) -> Twin:
        return Twin(self._entry.findings)

    @property
    def verdict(self) -> str:
        return self._entry.kept.verdict

    @property
    def changed(self) -> float:
        """The probability that the system differs from the nominal model, or from the baseline."""
        return self._entry.kept.changed

    @property
    def changed_since_previous(self) -> float | None:
        """The probability that it differs from the last explained inspection before it."""
        return self._entry.changed_since_previous

    @property
    def alarm(self) -> bool:
        return self._entry.alarm

    def __repr__(self) -> str:
        return f"<Inspection at {shown(self.at)}: {self.verdict} ({self.changed:.2f})>"


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """Inspections of one machine against one nominal model. `track` and `load` make one."""

    nominal: Model
    _timeline: Timeline

    @functools.cached_property
    def inspections(self) -> tuple[Inspection, ...]:
        entries = self._timeline.entries
        return tuple(Inspection(e.at, e.time, _entry=e) for e in entries)

    @property
    def verdict(self) -> str:
        """That of the last inspection."""
        return self.inspections[-1].verdict

    @property
    def skipped(self) -> tuple[str, ...]:
        """Why each record that the last `track` could not use was left out."""
        return tuple(note.message for note in self._timeline.notes if note.code == "skipped_record")

    @property
    def warnings(self) -> tuple[Caveat, ...]:
        """Those about the history as a whole. Each twin has its own."""
        from .._service.printout import history_caveats

        return history_caveats(self._timeline)

    @property
    def onsets(self) -> dict[tuple[str, str], Inspection]:
        """For each (term, equation) that has appeared, the first inspection that shows it."""
        of_entry = {inspection._entry: inspection for inspection in self.inspections}
        return {key: of_entry[entry] for key, entry in self._timeline.onsets.items()}

    @property
    def changed_terms(self) -> tuple[tuple[str, str], ...]:
        """The (term, equation) pairs that have appeared. A link is listed in its first equation."""
        return tuple(self._timeline.onsets)

    def coefficient(self, term: str, equation: str | None = None) -> Coefficient:
        """A candidate term's coefficient at each inspection, or a nominal parameter's value."""
        return self._timeline.coefficient(term, equation)

    def trend(self, term: str, equation: str | None = None) -> Trend:
        """The trend of what `coefficient` gives. It needs three inspections."""
        return self._timeline.trend(self.coefficient(term, equation))

    def to_dict(self) -> dict[str, Any]:
        """The object that `dtwin track --json` prints."""
        from .._service.printout import as_dict

        return as_dict(self._timeline)

    def plot(self) -> "Figure":
        """The probability of a change and the changed coefficients, over service time."""
        from .._service.plot import history_figure

        return history_figure(self._timeline)

    def report(self, path: str | os.PathLike[str], *, life: RemainingLife | None = None) -> None:
        """Write a self-contained HTML page, headed by a remaining `life` if one is given."""
        from .._report import write_history_report

        write_history_report(self._timeline, path, life)

    def save(self, path: str | os.PathLike[str]) -> None:
        Ledger(path, self.nominal, self._timeline.baseline).replace(self._timeline.entries)

    def __repr__(self) -> str:
        from .._service.printout import as_text

        return as_text(self._timeline)


def history_of(timeline: Timeline) -> History:
    return History(timeline.nominal, timeline)
