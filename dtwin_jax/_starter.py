"""A starting model file for a record: masses, springs and dampers fitted to it."""

import contextlib
import json
import re
from collections.abc import Mapping, Sequence

import numpy as np

from ._errors import InputError, suggest
from ._kalman.guess import guess
from ._library import Library
from ._model import Model, units_of
from ._observations import observe
from ._records import Record
from ._terms import is_name, normalise, primed, symbol, unprimed
from ._update import update

_BY_NAME = {
    "u": r"u\d*|f\d*|force.*|input.*|load.*|torque.*|excitation.*",
    "x": r"disp.*|pos.*|angle.*|output.*",
    "x'": r"v\d*|vel.*|speed.*",
    "x''": r"a\d*|acc.*",
}
_BY_UNIT = {
    "u": r"k?N|N.?m|lbf",
    "x": r"[mcuµ]?m|rad",
    "x'": r"(m?m|rad)/s",
    "x''": r"(m?m|rad)/s\^?[2²]|g",
}
_COORDINATE = r"[xyzq]\d*'{0,2}"


def starting_model(
    record: Record, inputs: Sequence[str], sensors: Mapping[str, str], rate: float | None
) -> str:
    """The text of the file. Columns in neither `inputs` nor `sensors` go by name and unit."""
    roles = _roles(record, inputs, sensors)
    forces = [role for role in roles.values() if re.fullmatch(r"u\d*", role)]
    coordinates = list(dict.fromkeys(unprimed(r)[0] for r in roles.values() if r not in forces))
    units = _units(record, roles)
    free = Model.from_equations(
        {x: f"{x}'' = 0" for x in coordinates}, inputs=forces, columns=roles, units=units
    )
    seen = observe(free, [record])
    frequency = guess(free, seen.sensors, seen.series).frequency
    rough = {x: f"{x}'' + {0.1 * frequency!r}*{x}' + {frequency**2!r}*{x} = 0" for x in coordinates}
    model = Model.from_equations(rough, inputs=forces, columns=roles, units=units)
    library = Library.custom(model, *model.states, *forces)
    for x in coordinates:
        library = library.force(x, x).force(primed(x, 1), x)
    for u in forces if len(coordinates) == 1 else ():
        library = library.force(u)
    fitted = update(model, record, library=library, draws=600).to_function()
    count = len(model.states)
    slopes = np.array(
        [fitted(0.0, e[:count], e[count:])[1::2] for e in np.eye(count + len(forces))]
    ).T

    equations, parameters = {}, {}
    for row, (x, slope) in enumerate(zip(coordinates, slopes, strict=True), 1):
        # With one force that pushes it, the equation can be written in that force's units.
        gains = slope[count:][slope[count:] != 0]
        weighed = len(gains) == 1 and gains[0] > 0
        mass, own = 1 / gains[0] if weighed else 1.0, "" if len(coordinates) == 1 else str(row)
        parameters[f"m{own}"] = mass
        left, right = [f"m{own}*{x}''"], []
        for column, name in enumerate([*model.states, *forces]):
            if slope[column] and column < count:
                parameter = "kc"[column % 2] + (own and f"{own}_{column // 2 + 1}")
                parameters[parameter] = -mass * slope[column]
                left.append(f"{parameter}*{name}")
            elif slope[column] and weighed:
                right.append(name)
            elif slope[column]:
                parameters[f"b{own}_{name}"] = slope[column]
                right.append(f"b{own}_{name}*{name}")
        equations[x] = f"{' + '.join(left)} = {' + '.join(right) or 0}"
    tables = {
        "equations": equations,
        "parameters": {name: float(f"{value:.6g}") for name, value in parameters.items()},
        "units": units,
        "columns": {column: role for column, role in roles.items() if column != role},
        "record": {} if rate is None else {"rate": rate},
    }
    lines = [
        "# A linear model fitted to one record, in that record's units unless [units] has others.",
        "# Check what each column is taken to measure, and put in the values that you know.",
        *([f"inputs = {json.dumps(forces)}"] if forces else []),
    ]
    for title, table in tables.items():
        if table:
            lines += ["", f"[{title}]", *(f"{_key(k)} = {json.dumps(v)}" for k, v in table.items())]
    return "\n".join(lines) + "\n"


def _units(record: Record, roles: Mapping[str, str]) -> dict[str, str]:
    """For each input and coordinate, a unit to which all its columns convert, if there is one."""
    units = {}
    for name in dict.fromkeys(unprimed(role)[0] for role in roles.values()):
        own = {column: role for column, role in roles.items() if unprimed(role)[0] == name}
        headed = [record.units.get(column, "") for column in own]
        direct = [unit for unit, role in zip(headed, own.values(), strict=True) if role == name]
        turning = any(re.match("rad|deg|°|rpm", unit) for unit in headed)
        unit = direct[0] if direct else "rad" if turning else "m"
        with contextlib.suppress(InputError):
            trial = units_of(Model.from_equations({name: f"{name}'' = 0"}, units={name: unit}))
            pairs = zip(headed, own.values(), strict=True)
            if all(each and trial.conversion(each, symbol(role), "") for each, role in pairs):
                units[name] = unit
    return units


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_]+", name) else json.dumps(name, ensure_ascii=False)


def _roles(record: Record, inputs: Sequence[str], sensors: Mapping[str, str]) -> dict[str, str]:
    """What each column measures: `u` or `u1`, ... for inputs, and coordinates with primes."""
    for name in (*inputs, *sensors):
        if name not in record.channels:
            raise InputError(
                f"{record.source} has no column {name!r}.{suggest(name, record.channels)} "
                f"It holds {', '.join(record.channels)}."
            )
    roles = dict.fromkeys(inputs, "u") | {name: normalise(role) for name, role in sensors.items()}
    for name in record.channels:
        found = [name.lower()] if re.fullmatch(_COORDINATE, name, re.IGNORECASE) else []
        found += [
            role
            for role, rule in _BY_UNIT.items()
            if re.fullmatch(rule, record.units.get(name, ""))
        ]
        found += [
            role for role, rule in _BY_NAME.items() if re.fullmatch(rule, name, re.IGNORECASE)
        ]
        if found and name not in roles and not (inputs if found[0] == "u" else sensors):
            roles[name] = found[0]
    pushing = [name for name, role in roles.items() if role == "u"]
    measured = [role for role in roles.values() if role != "u"]
    readable = all(is_name(name) and order <= 2 for name, order in map(unprimed, measured))
    guessed_twice = not sensors and len(set(measured)) < len(measured)
    if (
        not measured
        or not readable
        or guessed_twice
        or (not (inputs or sensors) and len(roles) < len(record.channels))
    ):
        raise InputError(
            f"Cannot tell what each column of {record.source} ({', '.join(record.channels)}) "
            "measures. Name the forces with --input COLUMN, and the sensors with --sensor COLUMN=x "
            "(a displacement), =x' (a velocity) or =x'' (an acceleration); use x1, x2, ... for "
            "several masses."
        )
    return roles | {name: f"u{k}" for k, name in enumerate(pushing, 1) if len(pushing) > 1}
