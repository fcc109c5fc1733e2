"""How a table becomes a record: its names, its units and its time."""

from dataclasses import replace

from .._errors import InputError
from .clocks import on_one_clock
from .options import Options, check_size
from .record import Record, adopt, remedy
from .table import Column, Table
from .timing import Timekeeper, counts_rows
from .units import is_unit, split_heading, unit_in_name
from .writer import FORMULA_STARTS

_RATE_HINTS = {"fs", "dt", "ts", "rate", "samplerate", "sample_rate", "sampling_rate", "tinterval"}


def assemble(table: Table, source: str, options: Options) -> Record:
    check_size(source, columns=len(table.columns))
    table = replace(table, columns=_renamed(table.columns, source, options), notes=[*table.notes])
    if table.time is None and options.time is None:
        table = on_one_clock(table, source, options)
    notes = table.notes
    columns = _named(table.columns, source, notes)
    if not any(len(column.values) for column in columns.values() if column.values is not None):
        raise InputError(" ".join([f"{source} has no columns of numbers.", *notes]))
    keeper = Timekeeper(table, columns, source, options)
    time, origin = keeper.settle()
    channels = keeper.channels
    for name in [name for name in channels if columns[name].dated]:
        del channels[name]
        notes.append(f"The column {name!r} is left out: it holds dates, and is not the time.")
    if time is None and options.rate is None:
        notes += [
            f"The constant {name!r} = {value:g} may give the sampling, but was not used for it."
            for name, value in table.constants.items()
            if name.casefold() in _RATE_HINTS
        ]
    units = {name: columns[name].unit for name in channels}
    if len(table.heading.units) == len(units) and not any(units.values()):
        units = dict(zip(units, table.heading.units, strict=True))
    record = adopt(
        time, channels, units, table.constants, source, (*notes,), origin, keeper.name, table.locate
    )
    return record if options.rate is None else record.with_rate(options.rate)


def _renamed(columns: list[Column], source: str, options: Options) -> list[Column]:
    if options.names is None:
        return columns
    # Empty, unnamed columns come from stray separators, which nobody counts.
    columns = [c for c in columns if c.heading or c.values is not None or c.why]
    if len(options.names) != len(columns):
        raise InputError(
            f"{source} has {len(columns)} columns, but names lists {len(options.names)}. "
            "Give one name for each column, in order."
        )
    return [
        replace(
            c, heading=name, unit=split_heading(name)[1] or c.unit or split_heading(c.heading)[1]
        )
        for c, name in zip(columns, options.names, strict=True)
    ]


def _named(columns: list[Column], source: str, notes: list[str]) -> dict[str, Column]:
    """The columns that hold numbers, by name, with units split from their headings."""
    named: dict[str, Column] = {}
    for position, column in enumerate(columns, 1):
        heading = column.heading.strip()
        if heading.startswith("'") and heading[1:].startswith(FORMULA_STARTS):
            heading = heading[1:]
        name, unit = split_heading(heading)
        # Beside a unit that is given apart, "Tip (Filtered)" is all name.
        if unit and column.unit not in ("", unit) and not is_unit(unit):
            name, unit = " ".join(heading.split()), ""
        if column.values is None:
            if name or column.why:
                label = repr(name) if name else position
                notes.append(f"The column {label} is left out: {column.why or 'it is empty'}.")
            continue
        index = position == 1 and not (name or column.dated) and any(c.heading for c in columns)
        if index and counts_rows(column.values):
            notes.append("The unnamed first column is left out: it counts the rows.")
            continue
        name = name or f"column{position}"
        if name in named:
            raise InputError(
                f"{source} has two columns named {name!r}. Rename one, or "
                f"{remedy('names=[...]')} with a name for each column."
            )
        unit = unit or column.unit
        # A bracket may hold a remark, as "Temp, °C (S/N: 123)" does.
        if not is_unit(unit) and (not unit or ":" in unit):
            unit = unit_in_name(name) or unit
        named[name] = replace(column, unit="" if unit == "-" else unit)
    return named
