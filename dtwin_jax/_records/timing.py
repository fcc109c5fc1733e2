"""Finding a table's time: a column known by its name or by what it does, or a stated step."""

import re

import numpy as np

from .._errors import InputError, suggest
from .clock import Samples, rises, rounded_step
from .options import Options
from .record import listing, remedy, to_seconds
from .table import Column, Table
from .units import mentions_time, seconds_in, split_heading, time_unit_of

_OTHER = remedy('time="NAME" or time=false')
_COUNTER = re.compile(r"(?i:index|idx|samples?|sequence|seq|points?|scan|record|nr?|no\.?)|X|#")
# What may rise evenly without being time: a ramp, a sweep, a place along a line.
_RAMP = re.compile(
    r"(?i:.*(?:freq|hz|disp|pos|strok|strain|angle|load|force|length|depth|dist|wave|temp).*)"
    r"|[a-z]\d*'*"
)
_FEWEST_TO_JUDGE = 8


class Timekeeper:
    """Settles the time. `channels` is then left without it, and `name` is that of its column."""

    def __init__(
        self, table: Table, columns: dict[str, Column], source: str, options: Options
    ) -> None:
        self.table, self.columns, self.source, self.options = table, columns, source, options
        self.channels = {name: c.values for name, c in columns.items() if c.values is not None}
        self.notes = table.notes
        self.first = next(iter(columns))
        self.name: str | None = None

    def settle(self) -> tuple[Samples | None, float | None]:
        """The time in seconds, and its origin."""
        if self.options.time is False:
            return None, None
        if isinstance(self.options.time, str):
            self.name = self._find(self.options.time)
        elif self.table.time is not None and not self._is_overruled(self.table.time):
            return self.table.time, self.table.origin
        else:
            self.name = self._by_name() or self._by_hint()
        if self.name in (None, self.first) and self._counts_stated_steps():
            self.name = self.first
            self.notes.append(f"{self.first!r} counts the samples.")
            counter = self.channels.pop(self.first)
            return self._stated(counter - min(counter[0], 1)), None
        self.name = self.name or self._by_evenness()
        if self.name is None:
            count = len(next(iter(self.channels.values()), ()))
            return self._stated(np.arange(count, dtype=float)), None
        return self._seconds(self.name, self.channels.pop(self.name))

    def _is_overruled(self, time: Samples) -> bool:
        """LabVIEW gives plain arrays a step of 1, even where one of them is the time."""
        named = (values for n, values in self.channels.items() if time_unit_of(n) is not None)
        return counts_rows(time) and len(self.channels) > 1 and any(map(rises, named))

    def _seconds(self, name: str, stamps: Samples) -> tuple[Samples, float | None]:
        column = self.columns[name]
        unit = "s" if column.dated else self.options.time_unit or column.unit
        unit = unit or mentions_time(name) or self._unit_by_heading(name, stamps)
        time, origin, notes = to_seconds(stamps, name, unit, self.source)
        self.notes += notes
        return time, column.origin if column.dated else origin

    def _find(self, wanted: str) -> str:
        name, names = split_heading(wanted)[0], list(self.channels)
        matches = [name] if name in names else [n for n in names if n.casefold() == name.casefold()]
        if len(matches) != 1:
            raise InputError(
                f"{self.source} has no column {wanted!r} to take as the time. Its columns are "
                f"{listing(names)}.{suggest(name, names)}"
            )
        return matches[0]

    def _by_name(self) -> str | None:
        columns, channels = self.columns, self.channels
        # T, or t in degrees, is as likely a temperature.
        found = [
            name
            for name, column in columns.items()
            if column.dated
            or (
                time_unit_of(name) is not None
                and name != "T"
                and not (name == "t" and column.unit.casefold().lstrip("°deg ") in ("c", "f", "k"))
            )
        ]
        if found:
            best = min(
                found,
                key=lambda n: (
                    not rises(channels[n]),
                    columns[n].dated,
                    n.lower() not in ("t", "time"),
                ),
            )
            if not rises(channels[best]) and (better := self._by_hint()):
                return better
            if len(found) > 1:
                self.notes.append(
                    f"Of {listing(found)}, {best!r} is taken as the time. If not, {_OTHER}."
                )
            return best
        if "T" in columns and seconds_in(columns["T"].unit or "s"):
            if columns["T"].unit:
                return "T"
            if rises(channels["T"]):
                return self._taken("T", "The column 'T' increases")
            self.notes.append(
                f"The column 'T' does not increase, so it is a channel. If not, {_OTHER}."
            )
        return None

    def _by_hint(self) -> str | None:
        """A column that increases, and has a unit of time or a word for it in its name."""
        hinted = [
            name
            for name, column in self.columns.items()
            if name != "T" and time_unit_of(name) is None and may_be_time(name, column.unit)
        ]
        for name in hinted:
            if len(self.channels) > 1 and rises(self.channels[name]) and self._fits_rate(name):
                return self._taken(name, f"{name!r} increases and is headed like a time")
        for name in hinted[:1]:
            if not rises(self.channels[name]):
                self.notes.append(
                    f"{name!r} is headed like a time, but does not increase, so it is a channel. "
                    "To find where, " + remedy(f'time="{name}"') + "."
                )
        return None

    def _fits_rate(self, name: str) -> bool:
        """A rate that the user gives outweighs a column that only looks like the time."""
        if self.options.rate is None:
            return True
        unit = self.options.time_unit or self.columns[name].unit or mentions_time(name) or "s"
        step = _mean_step(self.channels[name]) * float(seconds_in(unit) or 1)
        fits = abs(step * self.options.rate - 1) <= 0.01
        if not fits:
            self.notes.append(f"{name!r} may be the time, but disagrees with the rate given.")
        return fits

    def _by_evenness(self) -> str | None:
        """The first column, if it increases evenly and nothing speaks against it."""
        name, options = self.first, self.options
        values, column = self.channels[name], self.columns[name]
        if len(self.channels) == 1 or len(values) < 3 or not _is_even(values):
            return None
        if column.heading:
            if column.unit or options.rate or len(values) < _FEWEST_TO_JUDGE:
                return None
            # Whole numbers may be ticks of any length.
            whole = (values == values.round()).all() and not options.time_unit
            if _RAMP.fullmatch(name) or (whole and not self._unit_by_heading(name, values)):
                return None
        elif options.rate and not options.time_unit and counts_rows(values):
            del self.channels[name]
            self.notes.append(f"{name!r} is left out: it counts the rows.")
            return None
        return self._taken(name, f"{name!r} increases evenly")

    def _taken(self, name: str, why: str) -> str:
        self.notes.append(f"{why}, so it is taken as the time. If not, {_OTHER}.")
        return name

    def _counts_stated_steps(self) -> bool:
        column, values = self.columns[self.first], self.channels[self.first]
        if self.table.heading.step is None or self.options.time_unit or len(self.channels) == 1:
            return False
        named = _COUNTER.fullmatch(self.first) or _COUNTER.fullmatch(column.unit)
        if seconds_in(column.unit) or not (named or not column.heading):
            return False
        steps = np.diff(values)
        return bool(len(steps) and steps.min() == 1 and (values == values.round()).all())

    def _unit_by_heading(self, name: str, stamps: Samples) -> str:
        """The unit in which the stamps advance by the step that the heading states."""
        stated = self.table.heading.step
        if stated is not None and len(stamps) > 1 and np.isfinite(stamps).all():
            for unit in ("s", "ms", "us", "ns"):
                if abs(_mean_step(stamps) * float(seconds_in(unit) or 1) - stated) <= 0.01 * stated:
                    return unit
        return ""

    def _stated(self, counter: Samples) -> Samples | None:
        heading, rate = self.table.heading, self.options.rate
        words = listing(heading.steps.values())
        if heading.step is None:
            if heading.steps and rate is None:
                self.notes.append(f"The heading's steps disagree, so none is used: {words}.")
            return None
        if rate is not None and abs(heading.step * rate - 1) > 0.01:
            self.notes.append(f"The rate given is used, though the heading says {words}.")
            return None
        self.notes.append(
            f"The step, {heading.step:.9g} s, is from the heading ({words}). If it is wrong, "
            f"{remedy('rate=HZ')}."
        )
        return counter / rate if rate else heading.start + heading.step * counter


def may_be_time(name: str, unit: str) -> bool:
    return bool(seconds_in(unit)) if unit else mentions_time(name) is not None


def counts_rows(values: Samples) -> bool:
    return len(values) > 0 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _mean_step(stamps: Samples) -> float:
    return rounded_step(stamps) or float(np.median(np.diff(stamps)) if len(stamps) > 1 else 0)


def _is_even(values: Samples) -> bool:
    """Evenly increasing, but for gaps or rounding."""
    if not rises(values):
        return False
    steps = np.diff(values)
    step = np.median(steps)
    even = step > 0 and np.mean(np.abs(steps - step) <= 0.01 * step) > 0.9
    return bool(even) or rounded_step(values) is not None
