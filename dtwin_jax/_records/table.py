"""What every format is read into, and how it becomes a record: its names and its time."""

from dataclasses import dataclass, field, replace

import numpy as np

from .._errors import InputError, suggest
from .clock import Locate, Samples, rounded_step, row_number
from .options import Options, check_size
from .record import Record, adopt, listing, remedy, to_seconds
from .units import seconds_in, split_heading, time_unit_of
from .writer import FORMULA_STARTS

_RATE_HINTS = {"fs", "dt", "ts", "rate", "samplerate", "sample_rate", "sampling_rate"}


@dataclass(frozen=True)
class Column:
    """`values` is None for a column that is left out, and `why` then gives the reason."""

    heading: str
    values: Samples | None
    unit: str = ""
    dated: bool = False
    why: str = ""


@dataclass
class Table:
    """Columns in the file's order. `time` is for formats that store it apart from them."""

    columns: list[Column]
    notes: list[str] = field(default_factory=list)
    constants: dict[str, float] = field(default_factory=dict)
    time: Samples | None = None
    locate: Locate = row_number


def assemble(table: Table, source: str, options: Options) -> Record:
    check_size(source, columns=len(table.columns))
    notes = list(table.notes)
    columns = _named(table.columns, source, options, notes)
    channels = {name: c.values for name, c in columns.items() if c.values is not None}
    if not any(len(values) for values in channels.values()):
        raise InputError(" ".join([f"{source} has no columns of numbers.", *notes]))
    units = {name: column.unit for name, column in columns.items()}
    time = table.time
    if isinstance(options.time, str):
        clock = _find(options.time, list(channels), source)
    elif options.time is None and time is None:
        clock = _recognise(columns, channels, options, notes)
    else:
        clock = None
    if clock is not None:
        unit = "s" if columns[clock].dated else options.time_unit or units[clock]
        time, remarks = to_seconds(channels.pop(clock), clock, unit, source)
        notes += remarks
    elif options.time is False:
        time = None
    for name in [name for name in channels if columns[name].dated]:
        del channels[name]
        notes.append(f"The column {name!r} is left out: it holds dates, and is not the time.")
    if time is None and options.rate is None:
        notes += [
            f"The constant {name!r} = {value:g} may give the sampling, but was not used for it."
            for name, value in table.constants.items()
            if name.casefold() in _RATE_HINTS
        ]
    record = adopt(time, channels, units, table.constants, source, tuple(notes), table.locate)
    return record if options.rate is None else record.with_rate(options.rate)


def _named(
    columns: list[Column], source: str, options: Options, notes: list[str]
) -> dict[str, Column]:
    """The columns that hold numbers, by name, with units split from their headings."""
    if options.names is not None:
        # Empty, unnamed columns come from stray separators, which nobody counts.
        columns = [c for c in columns if c.heading or c.values is not None or c.why]
        if len(options.names) != len(columns):
            raise InputError(
                f"{source} has {len(columns)} columns, but names lists {len(options.names)}. "
                "Give one name for each column, in order."
            )
        columns = [
            replace(column, heading=name, unit=column.unit or split_heading(column.heading)[1])
            for column, name in zip(columns, options.names, strict=True)
        ]
    named: dict[str, Column] = {}
    for position, column in enumerate(columns, 1):
        heading = column.heading.strip()
        escaped = heading.startswith("'") and heading[1:].startswith(FORMULA_STARTS)
        name, unit = split_heading(heading[1:] if escaped else heading)
        if column.values is None:
            if name or column.why:
                label = repr(name) if name else position
                notes.append(f"The column {label} is left out: {column.why or 'it is empty'}.")
            continue
        index = position == 1 and not (name or column.dated) and any(c.heading for c in columns)
        if index and _counts_rows(column.values):
            notes.append("The unnamed first column is left out: it counts the rows.")
            continue
        name = name or f"column{position}"
        if name in named:
            raise InputError(
                f"{source} has two columns named {name!r}. Rename one, or "
                f"{remedy('names=[...]')} with a name for each column."
            )
        unit = unit or column.unit
        named[name] = replace(column, unit="" if unit == "-" else unit)
    return named


def _find(wanted: str, names: list[str], source: str) -> str:
    name = split_heading(wanted)[0]
    matches = [name] if name in names else [n for n in names if n.casefold() == name.casefold()]
    if len(matches) != 1:
        raise InputError(
            f"{source} has no column {wanted!r} to take as the time. Its columns are "
            f"{listing(names)}.{suggest(name, names)}"
        )
    return matches[0]


def _recognise(
    columns: dict[str, Column], channels: dict[str, Samples], options: Options, notes: list[str]
) -> str | None:
    """The name of the column that holds the time, if one does."""
    other = remedy('time="NAME" or time=false')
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
                not _rises(channels[n]),
                columns[n].dated,
                n.lower() not in ("t", "time"),
            ),
        )
        if len(found) > 1:
            notes.append(f"Of {listing(found)}, {best!r} is taken as the time. If not, {other}.")
        return best
    if "T" in columns and seconds_in(columns["T"].unit or "s"):
        if columns["T"].unit:
            return "T"
        if _rises(channels["T"]):
            notes.append(f"The column 'T' increases, so it is taken as the time. If not, {other}.")
            return "T"
        notes.append(f"The column 'T' does not increase, so it is a channel. If not, {other}.")
    first = next(iter(columns))
    if columns[first].heading or len(columns) == 1 or len(channels[first]) < 3:
        return None
    steps = np.diff(channels[first]) if _rises(channels[first]) else np.zeros(1)
    step = np.median(steps)
    # Evenly, but for gaps or rounding.
    if step > 0 and np.mean(np.abs(steps - step) <= 0.01 * step) > 0.9:
        if options.rate and not options.time_unit and _counts_rows(channels[first]):
            del channels[first]
            notes.append(f"{first!r} is left out: it counts the rows.")
            return None
    elif rounded_step(channels[first]) is None:
        return None
    notes.append(f"{first!r} increases evenly, so it is taken as the time. If not, {other}.")
    return first


def _counts_rows(values: Samples) -> bool:
    return len(values) > 0 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _rises(values: Samples) -> bool:
    return bool((values[1:] > values[:-1]).all()) or rounded_step(values) is not None
