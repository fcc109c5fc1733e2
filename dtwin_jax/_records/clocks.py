"""Channels that were sampled by several clocks, put on one axis without inventing samples."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .clock import Samples, check_time, rises
from .options import Options, check_size
from .record import listing, to_seconds
from .table import Column, Table
from .timing import may_be_time
from .units import mentions_time, split_heading

_SAME_INSTANT = 0.01  # of the finest clock's step


def combined(tables: Sequence[Table], source: str) -> Table:
    """Timed tables as one, with a row for each instant of any and NaN where one has no sample."""
    origins = [table.origin for table in tables if table.origin is not None]
    origin = min(origins, default=None)
    times = []
    for table in tables:
        assert table.time is not None
        check_time(table.time, source, table.locate)
        lead = 0.0 if table.origin is None or origin is None else table.origin - origin
        # Doubles hold the seconds since 1970 to a quarter of a microsecond, and no better.
        times.append(table.time + (round(lead, 6) if (origin or 0) > 1e8 else lead))
    time, rows = _instants(times)
    check_size(source, values=len(time) * sum(len(table.columns) for table in tables))
    merged = Table([], time=time, origin=origin)
    for table, own in zip(tables, rows, strict=True):
        for column in table.columns:
            values = None
            if column.values is not None:
                values = np.full(len(time), np.nan)
                values[own] = column.values
            merged.columns.append(replace(column, values=values))
    if any(len(own) < len(time) for own in rows):
        merged.notes.append(
            f"The channels were sampled by {len(tables)} clocks. Each keeps its own instants, and "
            "is NaN at the others'."
        )
    return merged


def _instants(times: list[Samples]) -> tuple[Samples, list[np.ndarray]]:
    """Every instant once, and the rows of each clock among them."""
    finest = min((np.diff(time).min() for time in times if len(time) > 1), default=0.0)
    axis = np.empty(0)
    # The densest clock comes first, so that its even steps are the ones that are kept.
    for time in sorted(times, key=len, reverse=True):
        if len(axis):
            time = time[np.abs(axis[_nearest(axis, time)] - time) > _SAME_INSTANT * finest]
        axis = np.sort(np.concatenate([axis, time]))
    return axis, [_nearest(axis, time) for time in times]


def _nearest(axis: Samples, time: Samples) -> np.ndarray:
    return np.searchsorted(axis[:-1] + np.diff(axis) / 2, time)


def overlap(spans: Sequence[tuple[float, float]]) -> bool:
    """Whether each span shares some time with another, so that together they leave no hole."""
    reach = min(spans)[1]
    for start, stop in sorted(spans)[1:]:
        if start > reach:
            return False
        reach = max(reach, stop)
    return True


def on_one_clock(table: Table, source: str, options: Options) -> Table:
    """A table in which each time column serves the channels after it, as a table with one time."""
    columns = [column for column in table.columns if column.values is not None]
    clocks = [column for column in columns if _is_clock(column)]
    if len(clocks) < 2 or clocks[0] is not columns[0]:
        return table
    stamps = [_filled(clock) for clock in clocks]
    names, units = zip(*map(_name_and_unit, clocks), strict=True)
    if all(np.array_equal(each, stamps[0]) for each in stamps) and len({*units}) == 1:
        repeats = [c for n, c in enumerate(clocks) if names[n] in names[:n]]
        return replace(table, columns=[c for c in table.columns if not _among(c, repeats)])
    served = _served(columns, clocks)
    if not (all(served) and len({*units}) == 1 and _are_peers(names, stamps)):
        return table
    parts = []
    for name, own, channels in zip(names, stamps, served, strict=True):
        time, origin, notes = to_seconds(own, name, options.time_unit or units[0], source)
        table.notes.extend(notes)
        cut = [replace(c, values=c.values[: len(own)]) for c in channels if c.values is not None]
        parts.append(Table(cut, time=time, origin=origin))
        table.notes.append(f"{name!r} is the time of {listing(c.heading for c in channels)}.")
    merged = combined(parts, source)
    unread = [column for column in table.columns if column.values is None]
    notes = [*dict.fromkeys(table.notes + merged.notes)]
    return replace(merged, columns=merged.columns + unread, notes=notes, constants=table.constants)


def _name_and_unit(column: Column) -> tuple[str, str]:
    name, unit = split_heading(column.heading)
    return name, unit or column.unit or mentions_time(name) or ""


def _filled(column: Column) -> Samples:
    """The values without the empty cells in which a shorter column ends."""
    assert column.values is not None
    known = np.flatnonzero(~np.isnan(column.values))
    return column.values[: known[-1] + 1 if len(known) else 0]


def _is_clock(column: Column) -> bool:
    if column.dated or not may_be_time(*_name_and_unit(column)):
        return False
    stamps = _filled(column)
    return len(stamps) > 1 and rises(stamps)


def _among(column: Column, others: list[Column]) -> bool:
    return any(column is other for other in others)


def _served(columns: list[Column], clocks: list[Column]) -> list[list[Column]]:
    """Each clock's channels: those after it, unless one is just as long as another clock."""
    lengths = [len(_filled(clock)) for clock in clocks]
    served: list[list[Column]] = [[] for _ in clocks]
    latest = -1
    for column in columns:
        if _among(column, clocks):
            latest += 1
            continue
        length = len(_filled(column))
        own = lengths.index(length) if length != lengths[latest] and length in lengths else latest
        if length > lengths[own]:
            return [[]]
        served[own].append(column)
    return served


def _are_peers(names: Sequence[str], stamps: list[Samples]) -> bool:
    """Whether these are different sensors' clocks, and not one clock told in several ways."""
    if not overlap([(each[0], each[-1]) for each in stamps]):
        return False
    if len({*map(len, stamps)}) > 1 or len({re.split(r"[\W\d_]", name)[0] for name in names}) == 1:
        return True
    ratios = [np.ptp(each) / np.ptp(stamps[0]) for each in stamps[1:]]
    return all(0.02 < abs(np.log10(ratio)) < 1.5 for ratio in ratios)
