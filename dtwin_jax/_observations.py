"""Match the columns of records to a model's inputs and sensors."""

import inspect
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from ._errors import Caveat, InputError, check_keys
from ._model import Column, Model, columns_of, layout_of, physics_of, tables_of
from ._records import Record, read
from ._terms import affine_form, normalise, show, symbol

Source = Record | str | os.PathLike[str] | Any  # or whatever `read` takes

_SPAN_KEYS = ("start", "stop")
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


def prepared(model: Model, source: Source, rate: float | None = None, span: bool = True) -> Record:
    """A timed record, read and cut as the model file's `[record]` table says."""
    options = dict(tables_of(model).get("record") or {})
    check_keys(options, [*list(inspect.signature(read).parameters)[1:], *_SPAN_KEYS], "[record]")
    start, stop = (options.pop(key, None) for key in _SPAN_KEYS)
    rate = options.get("rate") if rate is None else rate
    if isinstance(source, Record):
        record = source if rate is None else source.with_rate(rate)
    else:
        record = read(source, **{**options, "rate": rate})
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
    matched = []
    for number, record in enumerate(records, 1):
        source = record.source or ("The record" if len(records) == 1 else f"Record {number}")
        caveats += [Caveat("reading", f"{source}: {note}") for note in record.notes]
        found = _match(model, record, source, caveats)
        inputs = [_input(found, name, record, source) for name in model.inputs]
        if need_sensors and not found:
            raise InputError(
                f"{source} has no sensor column: it holds {', '.join(record.channels)}, and the "
                f"model has {', '.join(model.states)}. Name a column after what it measures, or "
                f'say so under [columns], as disp = "{model.states[0]}".'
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
        series.append(_without_empty_rows(model, Series(source, np.asarray(record.time), *columns)))
        if gaps := sum(int(np.isnan(column).sum()) for _, column in found.values()):
            message = (
                f"{source}: {gaps} sensor samples are NaN or empty, and count as not measured."
            )
            caveats.append(Caveat("missing_samples", message))
    return Observations(sensors, tuple(series), tuple(dict.fromkeys(caveats)))


def _match(
    model: Model, record: Record, source: str, caveats: list[Caveat]
) -> dict[str, tuple[Any, np.ndarray]]:
    """What each column measures, with its calibrated samples."""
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
        scale, shift = column.calibration({**record.constants, **model.parameters})
        expression, samples = column.expression(physics_of(model)), scale * record[name] + shift
        form = dict(affine_form(expression) or ())
        constant = form.pop("", 0.0)
        if len(form) == 1:
            ((variable, weight),) = form.items()
            expression, samples, scale = (
                symbol(variable),
                (samples - constant) / weight,
                scale / weight,
            )
        unit = record.units.get(name, "")
        if scale == 1 and unit.split("/")[0] in _NOT_SI:
            message = (
                f"{source}: the column {name} is in {unit}, and is used as it stands. If the model "
                "is in other units, give the column a scale under [columns]."
            )
            caveats.append(Caveat("units", message))
        title = show(expression)
        if title in found and title in model.inputs:
            raise InputError(f"{source} has two columns for the input {title}. Rename one.")
        found[f"{title} ({name})" if title in found else title] = (expression, samples)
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


def _input(
    found: dict[str, tuple[Any, np.ndarray]], name: str, record: Record, source: str
) -> np.ndarray:
    if name not in found:
        raise InputError(
            f"{source} has no column for the input {name!r}: it holds "
            f'{", ".join(record.channels)}. Name the column under [columns], as force = "{name}".'
        )
    return found.pop(name)[1]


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
