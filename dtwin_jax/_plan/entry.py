"""`plan`, and what it gives."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._compute import double_precision
from .._errors import InputError, one_of, positive, whole_number
from .._findings.meaning import number
from .._findings.printout import page_of, table
from .._formulations.spectral import SLAB, dense_fit, hearing_of, settled
from .._formulations.spectral.modes import Modes
from .._formulations.spectral.setting import (
    USABLE,
    Recording,
    Sensors,
    guessed_damping,
    limits,
    resolved,
)
from .._formulations.spectral.task import Options, linear_structure
from .._model import Model, checked_model, columns_of, tables_of
from .._observations import Series
from .._structure import Point, Structure, lowest_modes, reduced
from .._structure.structure import Sparse
from .._structure.table import combination
from .._survey.parts import detectable
from .._terms import primed
from .ranking import ranked
from .rehearsal import rehearsed

_USUAL_SENSORS = 4
_USUAL_MODES = 10  # that the sampling rate takes in, unless it is given
_FIELD_PLACES = 50
_PERIODS = 300  # of the first mode in a rehearsal; ten minutes for a building of 0.5 Hz
_FEWEST_PERIODS = 100  # in a record, whatever the loss, so that the first mode is resolved
_MOST_SAMPLES = 2**19


@dataclass(frozen=True, repr=False)
class Plan:
    """`sensors` is ranked, the most useful first, and written as under `[columns]`.

    `seconds` gives for each part the length of a record, and of its baseline, in which `loss` is
    found nine times in ten.
    """

    sensors: tuple[str, ...]
    rate: float
    loss: float
    seconds: Mapping[str, float]

    def to_dict(self) -> dict[str, Any]:
        """The object that `dtwin plan --json` prints."""
        return {**vars(self), "sensors": list(self.sensors), "seconds": dict(self.seconds)}

    def __repr__(self) -> str:
        parts = sorted(self.seconds, key=lambda name: self.seconds[name])
        cases = {"easiest": parts[0], "median": parts[len(parts) // 2], "hardest": parts[-1]}
        rows = [
            (f"{case} part", name, f"{number(self.seconds[name], 2)} s")
            for case, name in cases.items()
        ]
        return page_of(
            [
                [
                    "Accelerometers, the most useful first:",
                    *table([(str(k), s) for k, s in enumerate(self.sensors, 1)]),
                ],
                [
                    f"To find a loss of {100 * self.loss:g}% nine times in ten, "
                    f"at {self.rate:.4g} Hz, record the baseline and each inspection for:",
                    *table(rows),
                ],
            ]
        )


@double_precision
def plan(
    nominal: Model,
    *,
    sensors: int | None = None,
    places: Sequence[str] | None = None,
    loss: float = 0.05,
    rate: float | None = None,
    noise: float = 0.03,
    seed: int = 0,
) -> Plan:
    """Choose so many `sensors` among the `places`, and rehearse a test with them.

    The load is taken to be unmeasured and to reach all modes alike. `noise` is a share of the
    strongest sensor's reading. Without `sensors`, as many are placed as the model has columns.
    """
    structure, options = _unforced(linear_structure(checked_model(nominal))), Options.of(nominal)
    parts = [part.name for part in structure.parts if part.is_stiffness]
    if structure.order != 2 or len(parts) < 2:
        raise InputError(
            "A plan needs a structure that vibrates, with two or more parts of stiffness. Name "
            "them under [structure.parts], or set regions under [domain]."
        )
    if not 0 < positive(loss, "loss") < 1:
        raise InputError(f"loss is a share, as 0.05 for 5%, and must be below 1; it is {loss!r}.")
    noise, rng = positive(noise, "noise"), np.random.default_rng(whole_number(seed, "seed", 0))
    squares, shapes = lowest_modes(structure)
    natural, damping = np.sqrt(squares), guessed_damping(structure)
    usual_rate = float(f"{1.1 * natural[:_USUAL_MODES][-1] / (USABLE * np.pi):.2g}")
    rate = positive(usual_rate if rate is None else rate, "rate")
    top = limits(natural, 2, 1 / rate, options.band)[1]
    count, seen = resolved(natural, top, 2), int(np.sum(natural < top))
    samples = min(int(_PERIODS * 2 * np.pi / natural[0] * rate), _MOST_SAMPLES)

    small = reduced(structure, count)
    texts, rows = _places(nominal, structure, places)
    wanted = (
        min(len(columns_of(nominal)) or _USUAL_SENSORS, len(texts)) if sensors is None else sensors
    )
    modes = Modes.of(small, np.zeros(len(structure.parts)), np.eye(len(small.mass), seen))
    lines = (damping * natural)[:seen] * samples / rate / 2
    chosen = ranked(
        modes,
        rows @ small.basis,
        lines,
        damping[:seen],
        whole_number(wanted, "sensors", 1, len(texts)),
    )

    names = tuple(texts[place] for place in chosen.tolist())
    accelerometers = Sensors(
        names, names, rows[chosen].toarray(), np.full(len(names), 2), np.zeros((len(names), 0))
    )
    motion = natural[:count], damping[:count], accelerometers.rows @ shapes[:, :count]
    time, nothing = np.arange(samples) / rate, np.zeros((samples, 0))
    recordings = [
        Recording(
            Series(
                "The rehearsal", time, nothing, rehearsed(*motion, 1 / rate, samples, noise, rng)
            ),
            is_baseline,
            None,
        )
        for is_baseline in (True, False)
    ]
    fit = settled(
        *dense_fit(
            hearing_of(structure, accelerometers, recordings, options.band, []),
            options.temperature_effect,
        )
    )
    limit = SLAB * detectable(fit.part, np.zeros(len(fit.part.columns), bool))
    # The error of a loss's logarithm falls as the root of the length.
    seconds = np.maximum(
        samples / rate * (limit / np.log1p(-loss)) ** 2, _FEWEST_PERIODS * 2 * np.pi / natural[0]
    )
    by_name = dict(zip(fit.stage.changes.names, seconds.tolist(), strict=False))
    return Plan(names, rate, loss, {name: by_name[name] for name in parts})


def _places(
    model: Model, structure: Structure, given: Sequence[str] | None
) -> tuple[list[str], Sparse]:
    """How an accelerometer at each is written, and the rows that they read."""
    points, tables = structure.points, tables_of(model)
    if given is not None and (isinstance(given, str) or not len(given)):
        raise InputError('places must be a list of points, as ["x5", "x10"] or ["w(3.3)"].')
    if points is None:
        names = [one_of(place, model.equations, "A place") for place in given or model.equations]
        numbers = [list(model.equations).index(name) for name in names]
        return [primed(name, 2) for name in names], sparse.eye_array(structure.size).tocsr()[
            numbers
        ]
    if given is None and "structure" in tables:
        return [f"x{row + 1}''" for row in range(structure.size)], sparse.eye_array(
            structure.size
        ).tocsr()
    if given is None:
        (field,), spans = tables["fields"], [part.span for part in structure.parts if part.span]
        if not spans:
            raise InputError("Name the places with --at, or set regions under [domain].")
        positions = np.linspace(np.min(spans), np.max(spans), 2 * _FIELD_PLACES + 1)[1::2]
        given = [f"{field}({position:.4g})" for position in positions]
    rows = sparse.csr_array([combination(place, points, "The place") for place in given])
    accelerated = [points.replaced(place, _acceleration) for place in given]
    return accelerated, rows


def _acceleration(point: Point) -> str:
    name, bracket, position = point.label.partition("(")
    if not bracket:
        return primed(name, 2)
    return f"{name}{'tt' if '_' in name else '_tt'}({position}"


def _unforced(structure: Structure) -> Structure:
    parts = tuple(dataclasses.replace(part, forces=None) for part in structure.parts)
    return dataclasses.replace(structure, forces=structure.forces[:, :0], parts=parts)
