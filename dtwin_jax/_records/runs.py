"""Several runs in one text file, side by side or one below the other."""

import re
from dataclasses import replace

import numpy as np

from .._errors import InputError
from .options import Options
from .record import listing, remedy
from .table import Column, Table
from .timing import may_be_time
from .units import split_heading

_RUN = re.compile(r"^(latest|(?:run|data set|trial) ?#?\d+) ?:|\b(run #\d+)$", re.IGNORECASE)


def one_run(table: Table, source: str, options: Options) -> Table:
    """The run that `group` names, or a refusal that lists the runs."""
    runs = _below(table)
    # Whoever names the columns, the time or the rate has said how runs side by side are read.
    if options.groups or (options.names, options.time, options.rate) == (None, None, None):
        runs = runs or _side_by_side(table)
    if not runs and options.groups:
        raise InputError(f"{source} is text with one run, which has no groups. Leave group out.")
    if not runs or (len(runs) == 1 and not options.groups):
        return table
    if len(options.groups) == 1 and options.groups[0] in runs:
        return runs[options.groups[0]]
    choice = remedy(f'group="{next(iter(runs))}"')
    raise InputError(f"{source} holds the runs {listing(runs)}. To choose one, {choice}.")


def _below(table: Table) -> dict[str, Table]:
    """A run starts where the header is repeated and the time starts again."""
    clock = next((c.values for c in table.columns if _is_time(c)), None)
    if clock is None:
        return {}
    starts = [0, *(row for row in table.repeats if row > 0 and clock[row] <= clock[row - 1])]
    if len(starts) == 1:
        return {}
    spans = zip(starts, [*starts[1:], len(clock)], strict=True)
    return {f"run{n}": _rows(table, start, stop) for n, (start, stop) in enumerate(spans, 1)}


def _side_by_side(table: Table) -> dict[str, Table]:
    members: dict[str, list[Column]] = {}
    for column in table.columns:
        if match := _RUN.search(column.heading):
            members.setdefault(match[1] or match[2], []).append(column)
        elif column.values is not None:
            return {}
    runs = {}
    for name, columns in members.items():
        filled = [np.flatnonzero(~np.isnan(c.values)) for c in columns if c.values is not None]
        # The shorter runs end in empty cells.
        stop = max((int(rows[-1]) + 1 for rows in filled if len(rows)), default=0)
        runs[name] = _rows(replace(table, columns=columns), 0, stop)
    return runs


def _is_time(column: Column) -> bool:
    name, unit = split_heading(column.heading)
    return column.values is not None and (column.dated or may_be_time(name, unit or column.unit))


def _rows(table: Table, start: int, stop: int) -> Table:
    columns = [
        column if column.values is None else replace(column, values=column.values[start:stop])
        for column in table.columns
    ]
    return replace(table, columns=columns, locate=lambda row: table.locate(start + row))
