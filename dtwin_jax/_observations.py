"""Match the columns of records to a model's inputs and sensors."""

import inspect
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import interpolate

from ._errors import Caveat, InputError, check_keys, one_of
from ._inputs import SHAPES
from ._model import Column, Model, columns_of, is_plain, layout_of, physics_of, tables_of, units_of
from ._records import Record, counts_cycles, read
from ._terms import affine_form, normalise, show, symbol

Source = Record | str | os.PathLike[str] | Any  # or whatever `read` takes

_SPAN_KEYS = ("start", "stop")
_LOST_SAMPLE = 1.5  # times the usual step
_MERGE = "If another file holds it, merge the two first, with dtwin merge or dt.read([a, b])."
_NOT_SI = ("mm", "cm", "um", "µm", "μm", "in", "ft", "kN", "lbf", "g", "deg", "°", "rpm", "mV")


@dataclass(frozen=True)
class Series:
    """One record in the model's terms. A sensor's missing samples are NaN."""

    source: str
    time: Float[np.ndarray, " sample"]
    inputs: Float[np.ndarray, "sample input"]
    values: Float[np.ndarray, "sample sensor"]

    def __getitem__(self, rows: Any) -> "Series":
        return Series(self.source, self.time[rows], self.inputs[rows], self.values[rows])

    def __len__(self) -> int:
        return len(self.time)


@dataclass(frozen=True)
class Observations:
    """Records that share one list of sensors, each a name and the expression it measures."""

    sensors: dict[str, Any]
    series: tuple[Series, ...]
    caveats: tuple[Caveat, ...]
    labels: dict[str, str] = field(default_factory=dict)  # the column of each sensor and input


def reading_options(model: Model) -> dict[str, Any]:
    """The keywords of `read` that the model file's `[record]` table sets."""
    table = tables_of(model).get("record") or {}
    check_keys(table, [*list(inspect.signature(read).parameters)[1:], *_SPAN_KEYS], "[record]")
    return {key: value for key, value in table.items() if key not in _SPAN_KEYS}


def without_span(tables: dict[str, Any]) -> dict[str, Any]:
    """A model file's tables, less the part of one record's time that they chose."""
    record = {k: value for k, value in (tables.get("record") or {}).items() if k not in _SPAN_KEYS}
    return {**tables, "record": record}


def sources_of(records: Source | Sequence[Source]) -> list[Source]:
    return list(records) if isinstance(records, (list, tuple)) else [records]


def prepared(
    model: Model, source: Source, rate: float | None = None, span: bool = True, retime: bool = True
) -> Record:
    """A timed record, read and cut as the model file's `[record]` table says.

    Without `retime`, `rate` serves only for a record that has no time.
    """
    options = reading_options(model)
    start, stop = map((tables_of(model).get("record") or {}).get, _SPAN_KEYS)
    if not isinstance(source, (list, tuple)):
        options.pop("offsets", None)  # they were for the files that this one was merged from
    if rate is not None and not retime:
        source = source if isinstance(source, Record) else read(source, **options)
        rate = rate if source.time is None else None
    elif rate is None:
        rate = options.get("rate")
    if isinstance(source, Record):
        record = source if rate is None else source.with_rate(rate)
    else:
        record = read(source, **{**options, "rate": rate})
    counts = [n for n in record.channels if counts_cycles(n) and n not in columns_of(model)]
    if record.time is None and len(counts) == 1 and counts[0] not in layout_of(model).variables:
        record = record.with_time(counts[0])
    record = timed(record)
    return record.between(start, stop) if span and (start, stop) != (None, None) else record


def timed(record: Record) -> Record:
    if record.time is None:
        raise InputError(
            f"{record.source or 'The record'} has no time column. Give the sampling rate "
            '(--rate HZ, or rate = HZ under [record]), or name the column (time = "...").'
        )
    return record


def observe(model: Model, records: Sequence[Record], need_sensors: bool = True) -> Observations:
    caveats: list[Caveat] = []
    sensors: dict[str, Any] = {}
    matched, columns_named = [], {}
    for number, record in enumerate(records, 1):
        source = record.source or ("The record" if len(records) == 1 else f"Record {number}")
        caveats += [Caveat("reading", f"{source}: {note}") for note in record.notes]
        found = _match(model, record, source, caveats, columns_named)
        inputs = [_input(found, name, record, source) for name in model.inputs]
        if need_sensors and not found:
            raise InputError(
                f"{source} has no sensor column: it holds {', '.join(record.channels)}, and the "
                f"model has {', '.join(model.states)}. Name a column after what it measures, or "
                f'say so under [columns], as disp = "{model.states[0]}". {_MERGE}'
            )
        for name, (expression, _) in found.items():
            sensors.setdefault(name, expression)
        matched.append((source, record, inputs, found))
    order = {name: index for index, name in enumerate([*model.states, *layout_of(model).highest])}
    sensors = dict(sorted(sensors.items(), key=lambda item: (order.get(item[0], 1e9), item[0])))
    series = []
    for source, record, inputs, found in matched:
        absent = (None, np.full(len(record), np.nan))
        values = [found.get(name, absent)[1] for name in sensors]
        columns = (np.array(each).reshape(len(each), len(record)).T for each in (inputs, values))
        whole = Series(source, np.asarray(record.time), *columns)
        series.append(_without_empty_rows(model, _with_inputs_between(model, whole, caveats)))
        if gaps := sum(int(np.isnan(column).sum()) for _, column in found.values()):
            message = (
                f"{source}: {gaps} sensor samples are NaN or empty, and count as not measured."
            )
            caveats.append(Caveat("missing_samples", message))
    return Observations(sensors, tuple(series), tuple(dict.fromkeys(caveats)), columns_named)


def _match(
    model: Model, record: Record, source: str, caveats: list[Caveat], named: dict[str, str]
) -> dict[str, tuple[Any, np.ndarray]]:
    """What each column measures, with its calibrated samples. `named` gains the columns' names."""
    direct = {
        name: Column(name, name)
        for name in (*model.states, *layout_of(model).highest, *model.inputs)
    }
    declared = {normalise(name): column for name, column in columns_of(model).items()}
    known = {**direct, **declared}
    labels = {normalise(name): name for name in record.channels}
    found: dict[str, tuple[Any, np.ndarray]] = {}
    unused, seen = [], set()
    for label, name in labels.items():
        alike = [key for key in known if key.casefold() == label.casefold() and key not in labels]
        key = label if label in known else alike[0] if len(alike) == 1 else None
        if key is None or key in seen:
            unused.append(name)
            continue
        seen.add(key)
        column = known[key]
        expression = column.expression(physics_of(model))
        scale, shift = _calibration(model, column, record, name, source, caveats)
        samples = scale * record[name] + shift
        form = dict(affine_form(expression) or ())
        constant = form.pop("", 0.0)
        if len(form) == 1:
            ((variable, weight),) = form.items()
            expression, samples = symbol(variable), (samples - constant) / weight
        title = show(expression)
        if title in found and title in model.inputs:
            raise InputError(f"{source} has two columns for the input {title}. Rename one.")
        title = f"{title} ({name})" if title in found else title
        found[title] = (expression, samples)
        named.setdefault(title, name)
    for key in declared.keys() - seen:
        if show(declared[key].expression(physics_of(model))) not in found:
            message = f"{source} has no column {key}, which [columns] names."
            caveats.append(Caveat("missing_column", message))
    if unused:
        message = (
            f"{source}: the model has no use for the columns {', '.join(unused)}. "
            "If one is a sensor, say what it measures under [columns]."
        )
        caveats.append(Caveat("unused_columns", message))
    return found


def _calibration(
    model: Model, column: Column, record: Record, name: str, source: str, caveats: list[Caveat]
) -> tuple[float, float]:
    """A scale, or a factor in what the column measures, is the user's own conversion."""
    scale, shift = column.calibration({**record.constants, **model.parameters})
    expression, units = column.expression(physics_of(model)), units_of(model)
    unit, stated = column.unit or record.units.get(name, ""), units.of(expression) is not None
    if not unit or (scale != 1 and not column.unit):
        return scale, shift
    if not is_plain(expression):
        if not stated or len(expression.free_symbols) == 1:
            return scale, shift
        doubt = "What it measures has factors, so give it a scale under [columns] if it needs one."
    elif line := units.conversion(unit, expression, f"{source}: the column {name}"):
        return line[0] * scale, line[1] + shift
    elif stated:
        doubt = 'That unit is not known: spell it under [columns], as unit = "m/s^2".'
    elif column.unit or unit.split("/")[0] in _NOT_SI:
        doubt = 'To have it converted, state the model\'s units under [units], as x = "m".'
    else:
        return scale, shift
    message = f"{source}: the column {name} is in {unit}, and is used as it stands. {doubt}"
    caveats.append(Caveat("units", message))
    return scale, shift


def _input(
    found: dict[str, tuple[Any, np.ndarray]], name: str, record: Record, source: str
) -> np.ndarray:
    if name not in found:
        raise InputError(
            f"{source} has no column for the input {name!r}: it holds "
            f'{", ".join(record.channels)}. Name the column under [columns], as force = "{name}". '
            + _MERGE
        )
    return found.pop(name)[1]


def _with_inputs_between(model: Model, series: Series, caveats: list[Caveat]) -> Series:
    """Inputs that have a clock of their own, at the sensors' instants and within their own span."""
    if not np.isnan(series.inputs).any():
        return series
    shape = (tables_of(model).get("filter") or {}).get("input_shape", "cubic")
    degree = SHAPES[one_of(shape, SHAPES, "input_shape")]
    inputs, kept = series.inputs.copy(), np.ones(len(series), bool)
    for name, values in zip(model.inputs, inputs.T, strict=True):
        known = ~np.isnan(values)
        if known.all() or known.sum() <= degree + 1:
            continue
        own = series.time[known]
        steps = np.diff(own, prepend=-np.inf, append=np.inf)
        span = steps[np.searchsorted(own, series.time)]
        between = ~known & (span <= _LOST_SAMPLE * np.median(steps))
        if between.any():
            spline = interpolate.make_interp_spline(own, values[known], k=degree)
            values[between] = spline(series.time[between])
            message = (
                f"{series.source}: the input {name} has a clock of its own, and is taken as "
                f"{shape} between its samples. Set another input_shape under [filter]."
            )
            caveats.append(Caveat("missing_samples", message))
        # On a clock that it shares with the sensors, a hole in an input is a fault to be refused.
        kept &= known | between | (np.isfinite(span) & ~between.any())
    if lost := int((~kept & ~np.isnan(series.values).all(axis=1)).sum()):
        message = f"{series.source}: {lost} rows are left out, as an input was not being recorded."
        caveats.append(Caveat("missing_samples", message))
    if not kept.any():
        raise InputError(f"{series.source}: the inputs were never all recorded at once.")
    return Series(series.source, series.time, inputs, series.values)[kept]


def _without_empty_rows(model: Model, series: Series) -> Series:
    """A row without any value is a gap in time. Elsewhere an input must be known."""
    unknown = np.isnan(series.inputs)
    if not unknown.any():
        return series
    empty = unknown.all(axis=1) & np.isnan(series.values).all(axis=1) & bool(series.values.size)
    for row, column in np.argwhere(unknown & ~np.reshape(empty, (-1, 1)))[:1]:
        raise InputError(
            f"{series.source}: the input {model.inputs[column]} is NaN or empty at "
            f"t = {series.time[row]:g} (sample {row + 1}). An input must be known wherever a "
            "sensor is. Fill it in, or delete those rows, which makes them a gap."
        )
    return series[~empty]
