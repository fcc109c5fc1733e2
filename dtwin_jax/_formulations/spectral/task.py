"""What the spectral formulation is given: a structure, its sensors and its records, all checked."""

import dataclasses
import functools
import itertools
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._errors import Caveat, InputError, check_keys, positive
from ..._model import Model, columns_of, layout_of, physics_of, structure_of, tables_of
from ..._model.linear import structure_of_equations
from ..._observations import Series, Source, observe, prepared
from ..._records import Record
from ..._structure import Point, Structure
from ..._terms import affine_form, normalise, primed
from .setting import Hearing, Recording, Sensors, hearing_of

# Each record may be 3% stiffer or softer by the weather: two such, uniform, differ by this.
TEMPERATURE_EFFECT = 0.025
_KEYS = ("band", "temperature", "temperature_effect")


@dataclass(frozen=True)
class Options:
    """The `[spectral]` table."""

    band: tuple[float, float] | None
    temperature: str | None
    temperature_effect: float

    @classmethod
    def of(cls, model: Model) -> "Options":
        table = tables_of(model).get("spectral") or {}
        check_keys(table, _KEYS, "[spectral]")
        band, column = table.get("band"), table.get("temperature")
        if band is not None and not (
            isinstance(band, (list, tuple))
            and len(band) == 2
            and all(isinstance(edge, numbers.Real) for edge in band)
            and 0 <= band[0] < band[1]
        ):
            raise InputError(
                f"band must be two rising frequencies in Hz, as [0.5, 20], not {band!r}."
            )
        if not isinstance(column, str | None):
            raise InputError(f"temperature must name a column or a constant, not {column!r}.")
        effect = positive(table.get("temperature_effect", TEMPERATURE_EFFECT), "temperature_effect")
        return cls(None if band is None else (band[0], band[1]), column, effect)


@dataclass(frozen=True)
class SpectralTask:
    model: Model
    structure: Structure
    sensors: Sensors
    recordings: tuple[Recording, ...]  # the baselines first
    options: Options
    caveats: tuple[Caveat, ...]

    @functools.cached_property
    def hearing(self) -> Hearing:
        return hearing_of(self.structure, self.sensors, self.recordings, self.options.band)


@functools.lru_cache(maxsize=4)
def linear_structure(model: Model) -> Structure:
    return structure_of(model) or structure_of_equations(physics_of(model))


def spectral_task(
    model: Model,
    sources: Sequence[Source],
    baselines: Sequence[Source],
    kept: Sequence[Mapping[str, Any]],
    rate: float | None,
) -> SpectralTask:
    """The baselines are records, or those that a twin has `kept`."""
    structure, options = linear_structure(model), Options.of(model)
    records = [prepared(model, source, rate) for source in [*baselines, *sources]]
    records, temperatures = zip(*(_temperature(model, r, options) for r in records), strict=True)
    ports, rows = ports_of(model, structure, [name for r in records for name in r.channels])
    observations = observe(ports, records)
    channels, caveats = (
        [observations.labels[n] for n in observations.sensors],
        [*observations.caveats],
    )
    recordings = [_restored(each, channels) for each in kept] + [
        Recording(series, number < len(baselines), warmth)
        for number, (series, warmth) in enumerate(
            zip(observations.series, temperatures, strict=True)
        )
    ]
    if len({each.temperature is None for each in recordings}) > 1:
        message = "Only some of the records have a temperature, so none is used. Give it in all."
        caveats.append(Caveat("missing_column", message))
    alive = _alive(channels, [each.series for each in recordings], ports.inputs, caveats)
    expressions = dict(itertools.compress(observations.sensors.items(), alive))
    recordings = [
        each._replace(series=dataclasses.replace(each.series, values=each.series.values[:, alive]))
        for each in recordings
    ]
    sensors = sensors_of(ports, rows, expressions, observations.labels)
    return SpectralTask(model, structure, sensors, tuple(recordings), options, tuple(caveats))


def kept_records(task: SpectralTask) -> list[dict[str, Any]]:
    """In single precision about their means, which no spectrum holds."""

    def compact(table: np.ndarray) -> np.ndarray:
        return (table - np.nanmean(table, axis=0)).astype(np.float32)

    return [
        {
            "source": series.source,
            "time": series.time,
            "inputs": compact(series.inputs),
            "sensors": dict(zip(task.sensors.channels, compact(series.values).T, strict=True)),
            "temperature": temperature,
        }
        for series, _, temperature in task.recordings
    ]


def _restored(kept: Mapping[str, Any], channels: Sequence[str]) -> Recording:
    absent = np.full(len(kept["time"]), np.nan)
    values = np.array([kept["sensors"].get(name, absent) for name in channels], float).T
    series = Series(kept["source"], kept["time"], kept["inputs"].astype(float), values)
    return Recording(series, True, kept["temperature"])


def _temperature(model: Model, record: Record, options: Options) -> tuple[Record, float | None]:
    """The record without its column of temperature, and the mean of that."""
    taken = {*columns_of(model), *layout_of(model).variables}
    for name in [*record.channels, *record.constants]:
        usual = options.temperature is None and name.casefold() == "temperature"
        if name == options.temperature or (usual and name not in taken):
            values = np.atleast_1d(record.channels.get(name, record.constants.get(name, np.nan)))
            known = values[np.isfinite(values)]
            return record._without(name), float(known.mean()) if known.size else None
    if options.temperature is not None:
        raise InputError(
            f"{record.source or 'A record'} has no column or constant {options.temperature!r}, "
            "which [spectral] names as its temperature. Add it, or remove that line."
        )
    return record, None


def ports_of(
    model: Model, structure: Structure, channels: Sequence[str]
) -> tuple[Model, dict[str, np.ndarray]]:
    """A model whose coordinates are the points that columns name, and the row of each.

    Columns are then matched and calibrated as for any model, and no mode is left out of a sensor.
    """
    if structure.points is None:
        return model, dict(zip(model.equations, np.eye(structure.size), strict=True))
    names: dict[str, str] = {}
    rows: dict[str, np.ndarray] = {}

    def port(point: Point) -> str:
        name = point.label if point.label.isidentifier() else f"point{len(names) + 1}"
        rows[names.setdefault(point.label, name)] = point.row
        return primed(names[point.label], point.derivative)

    tables, pattern = tables_of(model), structure.points.pattern
    own = {name: {"measures": name} for name in channels if pattern.fullmatch(normalise(name))}
    columns = {
        name: {**column, "measures": structure.points.replaced(normalise(column["measures"]), port)}
        for name, column in {**own, **tables["columns"]}.items()
    }
    if not rows:
        example = "x21''" if "structure" in tables else f"{next(iter(tables['fields']))}(3.3)"
        raise InputError(
            f'No column is a sensor. Say what each measures under [columns], as a1 = "{example}".'
        )
    equations = {name: f"{primed(name, structure.order)} = 0" for name in rows}
    return Model.from_equations(equations, model.parameters, model.inputs, columns), rows


def sensors_of(
    ports: Model,
    rows: Mapping[str, np.ndarray],
    expressions: Mapping[str, Any],
    labels: Mapping[str, str],
) -> Sensors:
    layout, found = layout_of(ports), []
    for name, expression in expressions.items():
        channel = labels[name]
        form = dict(affine_form(expression) or ())
        moving = {variable: form[variable] for variable in form if variable in layout.order_of}
        derivatives = {layout.order_of[variable] for variable in moving}
        if len(derivatives) != 1 or "t" in form:
            raise InputError(
                f"The spectral method cannot use the sensor {channel}. Each must be a sum of "
                "displacements, of velocities or of accelerations, and may add inputs."
            )
        row = np.sum([weight * rows[layout.coordinate_of[v]] for v, weight in moving.items()], 0)
        if not row.any():
            raise InputError(
                f"The sensor {channel} is on a support, where nothing moves. Remove it."
            )
        found.append(
            (name, channel, row, derivatives.pop(), [form.get(u, 0.0) for u in ports.inputs])
        )
    names, channels, *arrays = zip(*found, strict=True)
    return Sensors(names, channels, *map(np.array, arrays))


def _alive(
    names: Sequence[str], series: Sequence[Series], inputs: Sequence[str], caveats: list[Caveat]
) -> np.ndarray:
    """Which sensors move in every record."""

    def varies(table: np.ndarray) -> np.ndarray:
        return np.fmax.reduce(table, axis=0) > np.fmin.reduce(table, axis=0)

    alive = np.ones(len(names), bool)
    for each in series:
        for name in np.array(inputs, str)[~varies(each.inputs)][:1]:
            raise InputError(
                f"{each.source}: the input {name} is constant, so it has no spectrum. Include "
                "the moment at which it is switched, or take it out of the model."
            )
        moving = varies(each.values)
        if dead := [name for name, on in zip(names, moving | ~alive, strict=True) if not on]:
            message = (
                f"{each.source}: {', '.join(dead)} is constant or missing, and is left out of "
                "all records. Check that it was connected."
            )
            caveats.append(Caveat("missing_column", message))
        alive &= moving
    if not alive.any():
        raise InputError(
            "No sensor moves in all the records. Check that they were connected, and that the "
            "baseline has the same columns."
        )
    return alive
