"""Arrays in memory or in binary files: which are channels, which constants, which left out."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .body import Body
from .cells import decimal_marks, kind
from .choice import by_clock, chosen, keeper
from .clock import elapsed, origin_of, row_number
from .clocks import combined
from .layout import PROBE_ROWS, Layout, prevailing
from .options import Options, check_size
from .record import listing
from .table import Column, Table
from .variables import Variable


def to_column(heading: str, values: Any, source: str, options: Options, unit: str = "") -> Column:
    """A 1-D array of any type as a column."""
    if getattr(values.dtype, "tz", None) is not None:
        values = values.to_numpy(dtype="datetime64[ns]")
    array = np.asarray(values)
    if array.dtype.kind in "biuf":
        numbers = array.astype(float)
        if np.ma.isMaskedArray(values):
            numbers[np.ma.getmaskarray(values)] = np.nan
        return Column(heading, numbers, unit)
    if not len(array):
        return Column(heading, None)
    if array.dtype.kind in "mM":
        return Column(heading, elapsed(array), origin=origin_of(array))
    if array.dtype.kind not in "OSUT":
        return Column(heading, None, why=f"its values are of type {array.dtype}")
    cells = [c.decode(errors="replace") if isinstance(c, bytes) else str(c) for c in array.tolist()]
    probe = cells[:PROBE_ROWS]
    places = ((row_number(row), cell) for row, cell in enumerate(probe))
    decimals = [options.decimal] if options.decimal else decimal_marks([places], source)
    layout = Layout(1, 1, [prevailing([*map(kind, probe)])], [heading], [unit], decimals, [])
    body = Body(layout, source, options, "row")
    body.add_columns(range(1, len(cells) + 1), [cells])
    return body.table().columns[0]


def from_frame(frame: Any, source: str, options: Options) -> Table:
    """A pandas frame. Its index counts as a column if it is named, or holds times or fractions."""
    # The labels 0, 1, 2... are what pandas gives to a table without a header.
    unnamed = list(frame.columns) == list(range(frame.shape[1]))
    levels = [frame.index.get_level_values(n) for n in range(frame.index.nlevels)]
    series = [
        (level.name or "", level)
        for level in levels
        if level.name is not None or level.dtype.kind in "fmM"
    ]
    series += [("" if unnamed else name, values) for name, values in frame.items()]
    return Table([to_column(str(name), values, source, options) for name, values in series])


def from_variables(
    variables: Mapping[str, Variable], source: str, options: Options, skipped: Any = ()
) -> Table:
    """Variables by their paths, such as `run1/x`. Those `skipped` hold no numbers."""
    table = Table([], [f"Left out, as not numbers: {listing(skipped)}."] if skipped else [])
    arrays = chosen({p: v for p, v in variables.items() if v.shape}, source, options, table.notes)
    check_size(source, values=sum(math.prod(variable.shape) for variable in arrays.values()))
    # Deeper constants come later, so that a group's own replace the file's.
    for path in sorted(variables, key=lambda path: path.count("/")):
        group, _, name = path.rpartition("/")
        near = not options.groups or not group or any(p.startswith(f"{group}/") for p in arrays)
        if near and not variables[path].shape:
            value = np.asarray(variables[path].data)
            if value.dtype.kind in "biuf" and np.isfinite(value).all():
                table.constants[name] = float(value.item())
            else:
                table.notes.append(f"Left out, as no finite, real number: {path!r}.")
    parts = []
    for clock in by_clock(arrays):
        first = keeper(clock)
        part = Table([], time=first.time, origin=first.origin)
        for path, variable in clock.items():
            several = len(arrays) > 1
            part.columns += _columns(path, variable, several, source, options, table.notes)
        parts.append(part)
    whole = parts[0] if len(parts) == 1 else combined(parts, source)
    return replace(whole, notes=table.notes + whole.notes, constants=table.constants)


def _columns(
    path: str, variable: Variable, several: bool, source: str, options: Options, notes: list[str]
) -> list[Column]:
    values = np.asanyarray(variable.data).reshape(variable.shape)
    name, unit = variable.label, variable.unit
    if values.ndim == 1:
        return [to_column(name, values, source, options, unit)]
    if values.shape[0] < values.shape[1]:
        values = values.T
        notes.append(f"Each row of {path!r} is taken as a channel.")
    check_size(source, columns=values.shape[1])
    return [
        to_column(f"{name}_{n}" if several else "", column, source, options, unit)
        for n, column in enumerate(values.T, 1)
    ]
