"""A record: named channels sampled at common times."""

import math
import numbers
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from .._errors import InputError, suggest
from .write import write_table

Samples = Float[np.ndarray, " samples"]


def remedy(option: str) -> str:
    return f"set {option} (in read(), or under [record] in the model file)"


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def check_rate(rate: Any) -> float:
    if not (is_number(rate) and 1e-100 < rate < 1e100):
        raise InputError(f"rate must be a positive number of samples per second, not {rate!r}.")
    return float(rate)


def check_time(time: Samples, source: str, place: Callable[[int], str]) -> None:
    """Refuse time that is not finite and increasing; `place` says where a sample stands."""
    if (bad := np.flatnonzero(~np.isfinite(time))).size:
        raise InputError(
            f"Time is missing or infinite at {place(int(bad[0]))} of {source}. "
            "Give that row its time, or remove it."
        )
    if (bad := np.flatnonzero(time[1:] <= time[:-1])).size:
        row = int(bad[0]) + 1
        raise InputError(
            f"Time does not increase at {place(row)} of {source}: {time[row]:.15g} follows "
            f"{time[row - 1]:.15g}. Sort the rows, remove repeated ones, or split the record "
            "where its clock restarts."
        )


def _samples(values: Any, what: str) -> Samples:
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its values are of type {array.dtype}")
        array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{what} must hold real numbers: {error}.") from None
    if array.ndim != 1:
        raise InputError(f"{what} must be a 1-D array, not one of shape {array.shape}.")
    if np.ma.isMaskedArray(values):
        array[np.ma.getmaskarray(values)] = np.nan
    array.flags.writeable = False
    return array


def elapsed(time: Any) -> Any:
    """Dates and durations as seconds from the first that is known; numbers as they are."""
    if getattr(getattr(time, "dtype", None), "tz", None) is not None:
        time = time.to_numpy("datetime64[ns]")
    if getattr(getattr(time, "dtype", None), "kind", "") not in ("m", "M") or not time.size:
        return time
    stamps = np.asarray(time)
    return (stamps - stamps.flat[np.argmin(np.isnat(stamps))]) / np.timedelta64(1, "s")


def _named(given: Any, what: str, valid: Callable[[Any], bool], holds: str) -> dict[str, Any]:
    if not isinstance(given, Mapping) or not all(
        isinstance(name, str) and name and valid(value) for name, value in given.items()
    ):
        raise InputError(f"A record's {what} must be a mapping from names to {holds}.")
    return dict(given)


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Record:
    """Measured channels on a common time axis. Immutable.

    `time` is in seconds, or holds dates or durations, which are counted from the first sample.
    With `time=None`, `rate` (in Hz) gives the time; with neither, the record is untimed until
    `with_rate`. NaN in a channel is a missing sample. `units` are labels only, and `notes` say
    what the reader skipped, assumed or repaired.
    """

    time: Samples | None
    channels: Mapping[str, Samples]
    units: Mapping[str, str]
    constants: Mapping[str, float]
    source: str
    notes: tuple[str, ...]

    def __init__(
        self,
        time: ArrayLike | None,
        channels: Mapping[str, ArrayLike],
        *,
        rate: float | None = None,
        units: Mapping[str, str] | None = None,
        constants: Mapping[str, float] | None = None,
        source: str = "",
        notes: Iterable[str] = (),
    ) -> None:
        where = source or "the record"
        channels = _named(channels, "channels", lambda _: True, "arrays")
        units = _named(units or {}, "units", lambda unit: isinstance(unit, str), "text")
        constants = _named(constants or {}, "constants", is_number, "numbers")
        arrays = {
            name: _samples(values, f"Channel {name!r} of {where}")
            for name, values in channels.items()
        }
        if not arrays:
            raise InputError(f"There is no channel in {where}: it needs at least one beside time.")
        lengths = {repr(name): len(array) for name, array in arrays.items()}
        if time is not None:
            time = _samples(elapsed(time), f"The time of {where}")
            lengths = {"time": len(time)} | lengths
        if len(set(lengths.values())) > 1:
            found = ", ".join(f"{name} has {length}" for name, length in lengths.items())
            raise InputError(f"The columns of {where} must be of one length, but {found} samples.")
        if not (count := max(lengths.values())):
            raise InputError(f"There are no samples in {where}.")
        for name, array in arrays.items():
            if (bad := np.flatnonzero(np.isinf(array))).size:
                raise InputError(
                    f"Channel {name!r} of {where} is infinite at row {bad[0] + 1}. "
                    "Mark a missing sample as NaN or leave its cell empty."
                )
        if time is not None:
            check_time(time, where, lambda row: f"row {row + 1}")
            if rate is not None:
                _check_agreement(time, check_rate(rate), where)
        elif rate is not None:
            time = np.arange(count) / check_rate(rate)
            time.flags.writeable = False
        vars(self).update(
            time=time,
            channels=MappingProxyType(arrays),
            units=MappingProxyType(units),
            constants=MappingProxyType({name: float(value) for name, value in constants.items()}),
            source=source,
            notes=tuple(notes),
        )

    def __len__(self) -> int:
        return len(next(iter(self.channels.values())))

    def __contains__(self, name: object) -> bool:
        return name in self.channels

    # Otherwise Python would iterate by asking for the columns 0, 1, 2...
    __iter__ = None

    def __getitem__(self, name: str) -> Samples:
        if not isinstance(name, str) or name not in self.channels:
            raise InputError(
                f"There is no column {name!r} in {self._where}.{suggest(str(name), self.channels)} "
                f"Its columns are {', '.join(self.channels)}."
            )
        return self.channels[name]

    def __repr__(self) -> str:
        span = "untimed" if self.time is None else f"{self.time[0]:g} to {self.time[-1]:g} s"
        return f"<Record of {', '.join(self.channels)}: {len(self)} samples, {span}>"

    def __reduce__(self) -> tuple[Any, ...]:
        # Read-only mappings cannot be copied or sent to another process as they are.
        parts = (self.channels, self.units, self.constants)
        return _rebuild, (self.time, *map(dict, parts), self.source, self.notes)

    def between(self, start: float | None = None, stop: float | None = None) -> "Record":
        """The samples with `start <= time <= stop`, in seconds. Time keeps its values."""
        if self.time is None:
            raise InputError(
                f"A span cannot be cut from {self._where}, which has no time: "
                f"pass --rate HZ, or {remedy('rate')}."
            )
        for name, value in (("start", start), ("stop", stop)):
            if value is not None and not (is_number(value) and not math.isnan(value)):
                raise InputError(f"{name} must be a time in seconds, not {value!r}.")
        # An end typed as 0.3 is meant to include a sample computed as 0.30000000000000004.
        slack = 1e-6 * np.ptp(self.time[:2])
        first = 0 if start is None else np.searchsorted(self.time, start - slack)
        last = len(self) if stop is None else np.searchsorted(self.time, stop + slack, "right")
        if first >= last:
            raise InputError(
                f"No sample of {self._where} lies between start={start} and stop={stop}: "
                f"its time runs from {self.time[0]:.15g} to {self.time[-1]:.15g} s."
            )
        channels = {name: values[first:last] for name, values in self.channels.items()}
        return self._with(self.time[first:last], channels)

    def with_rate(self, rate: float) -> "Record":
        """Give an untimed record its time. A timed one is returned if it agrees within 1%."""
        if self.time is None:
            return self._with(np.arange(len(self)) / check_rate(rate), self.channels)
        _check_agreement(self.time, check_rate(rate), self._where)
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write time, channels and units (not constants or notes) as CSV, at full precision."""
        columns = {}
        if self.time is not None:
            # A unit marks the time column even if a channel is called t.
            taken = {name.casefold() for name in self.channels}
            columns["t" if not taken & {"t", "time"} else "elapsed time [s]"] = self.time
        for name, values in self.channels.items():
            columns[f"{name} [{self.units[name]}]" if self.units.get(name) else name] = values
        write_table(path, columns)

    @property
    def _where(self) -> str:
        return self.source or "the record"

    def _with(self, time: Samples, channels: Mapping[str, Samples]) -> "Record":
        return _rebuild(time, channels, self.units, self.constants, self.source, self.notes)


def _rebuild(
    time: Samples | None,
    channels: Mapping[str, Samples],
    units: Mapping[str, str],
    constants: Mapping[str, float],
    source: str,
    notes: tuple[str, ...],
) -> Record:
    return Record(time, channels, units=units, constants=constants, source=source, notes=notes)


def _check_agreement(time: Samples, rate: float, where: str) -> None:
    if len(time) > 1 and abs((own := 1 / np.median(np.diff(time))) / rate - 1) > 0.01:
        raise InputError(
            f"The rate {rate:g} Hz contradicts the time in {where}, which gives {own:g} Hz. "
            "Leave the rate out, or correct the time or its unit. To ignore the file's time, "
            f"{remedy('time=false')}."
        )
