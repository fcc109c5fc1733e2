"""The files of one test, such as one logger's each, as one record."""

import math
import numbers
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import numpy as np

from .._errors import InputError
from .clocks import combined, overlap
from .record import Record, adopt, listing, remedy
from .table import Column, Table

_OFFSETS = "give each the second at which its time is 0 (offsets=[0, 1.5], or --offsets 0,1.5)"


def merge(records: Sequence[Record], offsets: Any) -> Record:
    labels = [record.source or f"record{n}" for n, record in enumerate(records, 1)]
    if len({*labels}) < len(labels):
        labels = [f"record{n}" for n in range(1, len(records) + 1)]
    source = " + ".join(labels)
    starts = _starts(records, labels, offsets)
    tables, spans = [], []
    for record, label, start in zip(records, labels, starts, strict=True):
        if record.time is None:
            raise InputError(
                f"{label} has no time, so it cannot be merged. Give --rate HZ, or "
                f"{remedy('rate=HZ')}."
            )
        columns = [Column(n, v, record.units.get(n, "")) for n, v in record.channels.items()]
        tables.append(Table(columns, time=record.time, origin=start))
        spans.append((start + record.time[0], start + record.time[-1]))
    notes = [
        f"{label}: {note}" for r, label in zip(records, labels, strict=True) for note in r.notes
    ]
    loggers = _loggers(records, spans)
    extents = [(spans[parts[0]][0], spans[parts[-1]][1]) for parts in loggers]
    if not overlap(extents):
        first = min(extents)[0]
        times = (
            f"{label} from {start - first:.9g} to {stop - first:.9g} s"
            for label, (start, stop) in zip(labels, spans, strict=True)
        )
        raise InputError(
            f"The records do not overlap in time: {', '.join(times)}. If their clocks differ, as "
            f"in time zone, {_OFFSETS}. If they are separate runs, do not merge them."
        )
    merged = combined(tables, source)
    spread = iter(merged.columns)
    columns = [[next(spread) for _ in table.columns] for table in tables]
    channels = _channels(loggers, columns, labels, notes)
    if offsets is None and max(starts) < 1e8:
        notes.append(
            f"The records have no dates, and are taken to share a clock. If not, {_OFFSETS}."
        )
    return adopt(
        merged.time,
        {name: column.values for name, column in channels.items() if column.values is not None},
        {name: column.unit for name, column in channels.items()},
        _constants(records, notes),
        source,
        (*notes, *merged.notes),
        merged.origin,
    )


def _starts(records: Sequence[Record], labels: list[str], offsets: Any) -> list[float]:
    """The second on the common clock at which each record's time is 0."""
    if offsets is None:
        starts = [record._origin or 0.0 for record in records]
        dated = [label for label, start in zip(labels, starts, strict=True) if start > 1e8]
        if 0 < len(dated) < len(records):
            raise InputError(
                f"Only {listing(dated)} of the records tell(s) the date, so their clocks cannot "
                f"be compared. To merge them, {_OFFSETS}."
            )
        return starts
    valid = isinstance(offsets, (list, tuple)) and len(offsets) == len(records)
    if not (valid and all(isinstance(o, numbers.Real) and math.isfinite(o) for o in offsets)):
        raise InputError(
            f"The option offsets is {offsets!r}. Give {len(records)} numbers: for each record, "
            "the second at which its time is 0."
        )
    return [float(offset) for offset in offsets]


def _loggers(records: Sequence[Record], spans: list[tuple[float, float]]) -> list[list[int]]:
    """The records by logger: those with the same channels, each after the last, are one's."""
    loggers: list[list[int]] = []
    for n in sorted(range(len(records)), key=spans.__getitem__):
        for parts in loggers:
            last, new = records[parts[-1]], records[n]
            alike = [*last.channels] == [*new.channels] and last.units == new.units
            if alike and spans[parts[-1]][1] < spans[n][0]:
                parts.append(n)
                break
        else:
            loggers.append([n])
    return sorted(loggers, key=min)


def _channels(
    loggers: list[list[int]], columns: list[list[Column]], labels: list[str], notes: list[str]
) -> dict[str, Column]:
    """Each logger's channels, with its file's name before those whose name another has too."""
    uses = Counter(column.heading for parts in loggers for column in columns[parts[0]])
    stems = [PurePath(label).stem for label in labels]
    channels = {}
    for parts in loggers:
        stem = stems[parts[0]] if len({*stems}) == len(stems) else labels[parts[0]]
        if len(parts) > 1:
            notes.append(f"{listing(labels[n] for n in parts)} follow one another, and are joined.")
        for pieces in zip(*(columns[n] for n in parts), strict=True):
            name = pieces[0].heading
            name = f"{stem}_{name}" if uses[name] > 1 else name
            if name in channels:
                raise InputError(f"Two merged channels would be named {name!r}. Rename a file.")
            values = np.fmax.reduce([piece.values for piece in pieces if piece.values is not None])
            channels[name] = replace(pieces[0], values=values)
    if shared := [name for name, count in uses.items() if count > 1]:
        notes.append(f"Several records have {listing(shared)}, so each has its file's name first.")
    return channels


def _constants(records: Sequence[Record], notes: list[str]) -> dict[str, float]:
    values: dict[str, set[float]] = {}
    for record in records:
        for name, value in record.constants.items():
            values.setdefault(name, set()).add(value)
    if differing := [name for name, each in values.items() if len(each) > 1]:
        notes.append(f"Left out, as the records disagree: the constants {listing(differing)}.")
    return {name: min(each) for name, each in values.items() if len(each) == 1}
