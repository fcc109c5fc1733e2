"""`plan`, and what it gives."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._compute import double_precision
from .._errors import InputError, positive, whole_number
from .._findings.meaning import number
from .._findings.printout import page_of, table
from .._formulations.spectral.setting import (
    USABLE,
    limits,
)
from .._formulations.spectral.task import Options, linear_structure
from .._model import Model, checked_model, columns_of
from .._structure import Structure, lowest_modes
from .places import accelerometers
from .ranking import ranked
from .rehearsal import Rehearsal

_USUAL_SENSORS = 4
_USUAL_MODES = 10  # that the sampling rate takes in, unless it is given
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
    noise, seed = positive(noise, "noise"), whole_number(seed, "seed", 0)
    natural = np.sqrt(lowest_modes(structure)[0])
    usual_rate = float(f"{1.1 * natural[:_USUAL_MODES][-1] / (USABLE * np.pi):.2g}")
    rate = positive(usual_rate if rate is None else rate, "rate")
    top, period = limits(natural, 2, 1 / rate, options.band)[1], 2 * np.pi / natural[0]
    duration = min(_PERIODS * period, _MOST_SAMPLES / rate)

    texts, rows = accelerometers(nominal, structure, places)
    if sensors is None:
        sensors = min(len(columns_of(nominal)) or _USUAL_SENSORS, len(texts))
    chosen = ranked(structure, rows, top, duration, whole_number(sensors, "sensors", 1, len(texts)))
    rehearsal = Rehearsal(structure, rows[chosen].toarray(), top, rate, duration, noise)
    seen = rehearsal.detectable(options, seed)
    # The error of a loss's logarithm falls as the root of the length.
    seconds = {
        name: float(max(duration * (seen[name] / np.log1p(-loss)) ** 2, _FEWEST_PERIODS * period))
        for name in parts
    }
    return Plan(tuple(texts[place] for place in chosen.tolist()), rate, loss, seconds)


def _unforced(structure: Structure) -> Structure:
    parts = tuple(dataclasses.replace(part, forces=None) for part in structure.parts)
    return dataclasses.replace(structure, forces=structure.forces[:, :0], parts=parts)
