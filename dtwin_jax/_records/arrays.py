"""Arrays in memory or in binary files: which are channels, which constants, which left out."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import InputError, suggest
from .body import Body
from .cells import decimal_marks, kind
from .clock import Samples, elapsed, row_number
from .layout import PROBE_ROWS, Layout, prevailing
from .options import Options, check_size
from .record import listing, remedy
from .table import Column, Table
from .units import time_unit_of

_SLASH = "\N{DIVISION SLASH}"


@dataclass(frozen=True)
class Variable:
    """An array of a file, not necessarily loaded yet, with the time that the format gives it."""

    data: Any
    unit: str = ""
    time: Samples | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(size for size in self.data.shape if size != 1)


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
        return Column(heading, elapsed(array), dated=True)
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
    arrays = _chosen({p: v for p, v in variables.items() if v.shape}, source, options, table.notes)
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
    for path, variable in arrays.items():
        values = np.asanyarray(variable.data).reshape(variable.shape)
        if values.ndim == 1:
            table.columns.append(to_column(_name(path), values, source, options, variable.unit))
        else:
            if values.shape[0] < values.shape[1]:
                values = values.T
                table.notes.append(f"Each row of {path!r} is taken as a channel.")
            check_size(source, columns=values.shape[1])
            table.columns += [
                to_column(
                    f"{_name(path)}_{n}" * (len(arrays) > 1), v, source, options, variable.unit
                )
                for n, v in enumerate(values.T, 1)
            ]
        if table.time is None:
            table.time = variable.time
        elif variable.time is not None and not np.allclose(variable.time, table.time, 1e-6, 0):
            raise _choice(f"{path!r} is sampled at other times than the rest", arrays, source)
    return table


def flatten(value: Any, path: str, found: dict[str, Variable]) -> dict[str, Variable]:
    """Add the arrays in nested mappings, structures and MATLAB cells to `found`."""
    prefix = f"{path}/" if path else ""
    if isinstance(value, Mapping):
        children = value.items()
    else:
        value = np.asanyarray(value)
        nested = value.dtype == object and value.size and isinstance(value.flat[0], np.ndarray)
        if value.dtype.names:
            children = ((name, value[name]) for name in value.dtype.names)
        elif nested and value.size == 1:
            return flatten(value.flat[0], path, found)
        elif nested:
            children = enumerate(value.ravel(order="F"), 1)
        else:
            found[path or "array"] = Variable(value)
            return found
    for name, child in children:
        flatten(child, prefix + escaped(name), found)
    return found


def escaped(name: Any) -> str:
    """A name such as `v [m/s]` or `Dev1/ai0` as one part of a path."""
    return str(name).replace("/", _SLASH)


def _name(path: str) -> str:
    """The last part of a path that is more than a cell's number."""
    parts = path.split("/")
    name = next((part for part in reversed(parts) if not part.isdigit()), parts[-1])
    return name.replace(_SLASH, "/")


def _chosen(
    arrays: dict[str, Variable], source: str, options: Options, notes: list[str]
) -> dict[str, Variable]:
    """The arrays that form one record, or a refusal that lists what there is to choose from."""
    if options.groups:
        every, arrays = arrays, {}
        for group in (group.strip("/") for group in options.groups):
            prefix = escaped(f"{group}/")
            members = {p: v for p, v in every.items() if escaped(f"{p}/").startswith(prefix)}
            if not members:
                raise _choice(f"there is no {group!r}", every, source, suggest(group, every))
            arrays |= members
    lengths = {p: max(v.shape) for p, v in arrays.items() if len(v.shape) <= 2 and all(v.shape)}
    if not lengths:
        raise InputError(
            f"{source} has no 1-D or 2-D arrays of samples. Save each channel as a plain numeric "
            "array (from a MATLAB table or timeseries too)."
        )
    timed = [length for p, length in lengths.items() if time_unit_of(_name(p)) is not None]
    length = max(timed or lengths.values())
    # Much shorter arrays are settings, such as a filter's coefficients.
    kept = {p: arrays[p] for p, size in lengths.items() if size > length / 10}
    if any(lengths[path] != length for path in kept):
        raise _choice("its arrays differ in length", kept, source)
    if len({*map(_name, kept)}) < len(kept) and options.names is None:
        raise _choice("its arrays repeat their names, as separate runs do", kept, source)
    if len(kept) < len(arrays):
        others = listing(path for path in arrays if path not in kept)
        notes.append(f"Left out, as not series of {length} samples: {others}.")
    return kept


def _choice(
    problem: str, arrays: Mapping[str, Variable], source: str, hint: str = ""
) -> InputError:
    held = [f"{path} ({'×'.join(map(str, variable.shape))})" for path, variable in arrays.items()]
    more = f" and {len(held) - 30} more" if len(held) > 30 else ""
    return InputError(
        f"{source}: {problem}. It holds {', '.join(held[:30])}{more}. To choose, "
        + remedy('group="NAME" or group=["NAME", ...]')
        + f".{hint}"
    )
