"""The record: named channels on one time axis."""

import contextlib
import math
import numbers
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np

from .._errors import InputError, suggest
from .clock import (
    Locate,
    Samples,
    check_time,
    checked_rate,
    elapsed,
    origin_of,
    rounded_step,
    row_number,
)
from .units import counts_cycles, mentions_time, seconds_in
from .writer import write_table

_DAY_OF_1970 = 25_569  # as spreadsheets count; 73,051 is 2100


def remedy(setting: str) -> str:
    return f"set {setting} (in read(), or under [record] in the model file)"


def listing(names: Any) -> str:
    names = [repr(name) for name in names]
    return ", ".join(names[:20]) + (f" and {len(names) - 20} more" if len(names) > 20 else "")


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Record:
    """Measurements: an immutable set of channels sampled at the same instants.

    `time` is in seconds (dates and durations count from the first sample), or None; then `rate`,
    in Hz, may supply it. `channels` maps names to 1-D arrays, in which NaN is a missing sample.
    `units` and `constants` describe the data and never change it. `notes` lists what a reader
    skipped, assumed or repaired.
    """

    time: Samples | None
    channels: Mapping[str, Samples]
    units: Mapping[str, str]
    constants: Mapping[str, float]
    source: str
    notes: tuple[str, ...]
    _origin: float | None  # when its time is 0, in seconds since 1970 or since midnight
    _clock: str | None  # the column that the time came from

    def __init__(
        self,
        time: Any,
        channels: Mapping[str, Any],
        *,
        rate: float | None = None,
        units: Mapping[str, str] | None = None,
        constants: Mapping[str, float] | None = None,
        source: str = "",
    ) -> None:
        label = source or "The record"
        columns = {
            name: as_samples(values, f"{label}: the channel {name!r}")
            for name, values in _checked_mapping(channels, object, "channels", "arrays").items()
        }
        origin = None
        if time is not None:
            time, origin = _as_time(time, f"{label}: the time")
        units = _checked_mapping({} if units is None else units, str, "units", "text")
        constants = _checked_mapping(
            {} if constants is None else constants, numbers.Real, "constants", "numbers"
        )
        record = adopt(time, columns, units, constants, str(source), (), origin)
        vars(self).update(vars(record if rate is None else record.with_rate(rate)))

    def __len__(self) -> int:
        return len(next(iter(self.channels.values())))

    def __contains__(self, name: object) -> bool:
        return name in self.channels

    def __getitem__(self, name: str) -> Samples:
        if not isinstance(name, str):
            raise InputError("Index a record by a channel's name. For a span, use between().")
        if name not in self.channels:
            raise InputError(
                f"{self._label} has no column {name!r}. Its columns are {listing(self.channels)}."
                + suggest(name, self.channels)
            )
        return self.channels[name]

    def __repr__(self) -> str:
        span = "untimed" if self.time is None else f"{self.time[0]:g} to {self.time[-1]:g} s"
        return f"<Record of {listing(self.channels)}: {len(self)} samples, {span}>"

    def __reduce__(self) -> tuple[Any, ...]:
        # Mapping proxies can be neither copied nor sent to another process.
        mappings = dict(self.channels), dict(self.units), dict(self.constants)
        return adopt, (self.time, *mappings, self.source, self.notes, self._origin, self._clock)

    def between(self, start: float | None = None, stop: float | None = None) -> "Record":
        """The samples with `start` <= time < `stop`, in seconds. Their times are unchanged."""
        if self.time is None:
            raise InputError(
                f"{self._label} has no time, so no span can be chosen. Give --rate HZ, or "
                f"{remedy('rate=HZ')}."
            )
        for edge in (start, stop):
            if edge is not None and (not isinstance(edge, numbers.Real) or math.isnan(edge)):
                raise InputError(f"A span's start and stop are seconds, not {edge!r}.")
        edges = -math.inf if start is None else start, math.inf if stop is None else stop
        # 3 * 0.1 and 0.3 must select the same sample.
        slack = 1e-9 * (self.time[-1] - self.time[0]) / len(self)
        span = slice(*np.searchsorted(self.time, np.array(edges, dtype=float) - slack))
        if span.start >= span.stop:
            raise InputError(
                f"{self._label} has no samples from {edges[0]:g} to {edges[1]:g} s. Choose a span "
                f"within {self.time[0]:.15g} to {self.time[-1]:.15g} s."
            )
        return self._with(self.time[span], {n: values[span] for n, values in self.channels.items()})

    def with_rate(self, rate: float) -> "Record":
        """Give an untimed record its time, at `rate` Hz. A timed record must agree within 1%."""
        rate = checked_rate(rate)
        if self.time is None:
            return self._with(np.arange(len(self)) / rate, self.channels)
        own = 1 / np.median(np.diff(self.time)) if len(self) > 1 else rate
        if abs(own - rate) > 0.01 * own:
            raise InputError(
                f"{self._label} is sampled at {own:.6g} Hz by its own time, but the rate given is "
                f"{rate:.6g} Hz. Leave the rate out; if the time is not in seconds, "
                + remedy('time_unit="ms"')
                + "."
            )
        return self

    def with_time(self, column: str) -> "Record":
        """Take the channel `column` as the time, converted from its unit to seconds."""
        if column == self._clock:
            return self
        unit = self.units.get(column, "")
        time, origin, notes = to_seconds(self[column], column, unit, self._label)
        rest = {name: values for name, values in self.channels.items() if name != column}
        remarks = (*self.notes, *notes)
        return adopt(time, rest, self.units, self.constants, self.source, remarks, origin, column)

    def _without(self, name: str) -> "Record":
        assert self.time is not None
        return self._with(self.time, {n: v for n, v in self.channels.items() if n != name})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the time, the channels and their units as CSV, at full precision."""
        columns = {
            f"{name} [{self.units[name]}]" if name in self.units else name: values
            for name, values in self.channels.items()
        }
        if self.time is not None:
            free = (name for name in ("t", "time", "timestamp") if name not in self.channels)
            columns = {next(free, "elapsed time"): self.time, **columns}
        write_table(path, columns)

    @property
    def _label(self) -> str:
        return self.source or "The record"

    def _with(self, time: Samples, channels: Mapping[str, Samples]) -> "Record":
        kept = self.units, self.constants, self.source, self.notes, self._origin, self._clock
        return adopt(time, channels, *kept)


def adopt(
    time: Samples | None,
    channels: Mapping[str, Samples],
    units: Mapping[str, str],
    constants: Mapping[str, float],
    source: str,
    notes: tuple[str, ...] = (),
    origin: float | None = None,
    clock: str | None = None,
    locate: Locate = row_number,
) -> Record:
    """Check float64 arrays that nobody else will write to, and make them a record, uncopied."""
    label = source or "The record"
    if not channels:
        raise InputError(f"{label} has no channels. It needs a column of numbers besides the time.")
    arrays = [*([] if time is None else [("the time", time)])]
    arrays += [(repr(name), values) for name, values in channels.items()]
    first, count = arrays[0][0], len(arrays[0][1])
    for name, values in arrays:
        if len(values) != count:
            raise InputError(
                f"{label}: {name} has {len(values)} samples, but {first} has {count}. "
                "Cut them to the same instants."
            )
        values.flags.writeable = False
    if count == 0:
        raise InputError(f"{label} has no samples. Give one that holds measurements.")
    if time is not None:
        check_time(time, label, locate)
    for name, values in channels.items():
        if (infinite := np.isinf(values)).any():
            raise InputError(
                f"{label}: {name!r} is infinite in {locate(int(infinite.argmax()))}. Correct the "
                "value, or write NaN for a missing sample."
            )
    record = object.__new__(Record)
    vars(record).update(
        time=time,
        channels=MappingProxyType(dict(channels)),
        units=MappingProxyType({name: units[name] for name in channels if units.get(name)}),
        constants=MappingProxyType({name: float(value) for name, value in constants.items()}),
        source=source,
        notes=notes,
        _origin=origin,
        _clock=clock,
    )
    return record


def _as_time(values: Any, what: str) -> tuple[Samples, float | None]:
    """Numbers, dates or durations as seconds, with the origin of the latter two."""
    if getattr(getattr(values, "dtype", None), "tz", None) is not None:
        values = values.to_numpy(dtype="datetime64[ns]")
    with contextlib.suppress(TypeError, ValueError):  # as_samples says what is wrong
        array = np.asarray(values)
        if array.ndim == 1 and array.dtype.kind in "mM":
            return (elapsed(array), origin_of(array)) if len(array) else (np.empty(0), None)
    return as_samples(values, what), None


def as_samples(values: Any, what: str) -> Samples:
    """A float64 copy of a 1-D array of real numbers."""
    try:
        array = np.asarray(values)
        if array.ndim == 1 and array.dtype.kind in "biufO":
            samples = array.astype(float)
            if np.ma.isMaskedArray(values):
                samples[np.ma.getmaskarray(values)] = np.nan
            return samples
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{what} is not an array of numbers ({error}). Convert it.") from error
    if array.ndim != 1:
        raise InputError(f"{what} has the shape {array.shape}. Give a 1-D array.")
    raise InputError(f"{what} holds values of type {array.dtype}. Give real numbers.")


def to_seconds(
    stamps: Samples, name: str, unit: str, label: str
) -> tuple[Samples, float | None, list[str]]:
    """The time column `name` in seconds, with rounding undone, its origin, and notes on both."""
    if counts_cycles(unit or name):
        return stamps, None, []  # they are counted as they are
    unit, origin = _without_epoch(unit or mentions_time(name) or "")
    start = float(stamps[0])
    notes = []
    setting = "To name its unit (ns, us, ms, s, min, h or d), " + remedy('time_unit="UNIT"') + "."
    if not unit and 1e11 < start < math.inf:
        unit = _epoch_unit(stamps)
        if not unit:
            raise InputError(
                f"{label}: the time {name!r} starts at {start:.15g}, too late for seconds. "
                + setting
            )
        notes.append(f"The time {name!r} is taken as {unit} since 1970, by its size. {setting}")
    elif not unit and re.search("(?i)date|datum", name) and _DAY_OF_1970 < start < 73_051:
        unit, origin = "d", -86_400.0 * _DAY_OF_1970
        notes.append(f"The time {name!r} is taken as a spreadsheet's days since 1900. {setting}")
    elif not unit and (ticks := _long_ticks(stamps)):
        raise InputError(
            f"{label}: the time {name!r} has steps of {ticks:.15g}, too long for seconds. {setting}"
        )
    scale = seconds_in(unit or "s")
    if scale is None:
        raise InputError(
            f"{label}: the time {name!r} is in {unit!r}, no unit of time. {setting} If it counts "
            "samples, set time=false and the rate."
        )
    step = rounded_step(stamps)
    # Doubles cannot hold fine steps beside the decades since 1970.
    if 1e8 < start * scale < math.inf:
        notes.append(f"The time {name!r} is counted from its first value, {start:.15g}.")
        origin = (origin or 0.0) + start * scale.numerator / scale.denominator
        stamps, start = stamps - start, 0.0
    if step is not None:
        notes.append(
            f"The stamps in {name!r} are rounded: restored to even steps of {step * scale:.9g} s."
        )
        stamps = start + step * np.arange(len(stamps))
    if scale != 1:
        notes.append(f"The time {name!r} was converted from {unit} to seconds.")
        stamps = stamps * scale.numerator / scale.denominator
    elif not unit and len(stamps) > 1 and (stamps[:1000] == np.round(stamps[:1000])).all():
        notes.append(f"The time {name!r} is in whole numbers, taken as seconds. {setting}")
    return stamps, origin, notes


def _without_epoch(unit: str) -> tuple[str, float | None]:
    """NetCDF's "seconds since 2020-01-31" as a unit and an origin."""
    match = re.fullmatch(r"(\w+) since (\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::[\d.]+)?)?)?.*", unit)
    if match is None:
        return unit, None
    try:
        return match[1], origin_of(np.array([match[2]], "datetime64[us]")) if match[2] else None
    except ValueError:
        return match[1], None


def _long_ticks(stamps: Samples) -> float:
    """The step of a clock that counts since a restart, in whole micro- or nanoseconds; else 0."""
    steps = np.diff(stamps[:1000])
    step = float(np.median(steps)) if len(steps) and (steps == np.round(steps)).all() else 0.0
    return step if 1e5 <= step < math.inf and step % 86_400 else 0.0


def _epoch_unit(stamps: Samples) -> str:
    """The unit in which the stamps fall in this century; none if they may count from a restart."""
    step = np.median(np.diff(stamps[:1000])) if len(stamps) > 1 else 0.0
    for unit, ticks in (("ms", 1e3), ("us", 1e6), ("ns", 1e9)):
        # A finer clock that started hours or days ago looks the same, but for its long steps.
        if 9.4e8 < stamps[0] / ticks < 4.1e9 and (unit == "ns" or step <= 1.5 * ticks):
            return unit
    return ""


def _checked_mapping(mapping: Any, kind: type, what: str, kinds: str) -> dict[str, Any]:
    items = dict(mapping.items()) if hasattr(mapping, "items") else None
    if items is None or not all(
        isinstance(name, str) and name and isinstance(value, kind) for name, value in items.items()
    ):
        raise InputError(f"A record's {what} must be a mapping from names (text) to {kinds}.")
    return items
