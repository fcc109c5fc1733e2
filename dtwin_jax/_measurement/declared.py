"""The model file's `[measurement]` and `[loads]`: what is known, and what is not looked for."""

import math
import numbers
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from .._errors import InputError, check_keys

_FORMS = {
    "offset": "true or false (a known one is a shift under [columns])",
    "gain": "true, false, or its excess, as 0.05 for 5% too high or -2 for reversed",
    "delay": "true, false, or how late the channel is",
    "low_pass": "true, false, a corner frequency, or {corner = 100, order = 4}",
    "high_pass": "true, false, a corner frequency, or {corner = 0.5, order = 2} (order 1 or 2)",
    "drift": "true, false, or its rate",
    "tone": "true, false, a frequency, or a list of frequencies",
    "clipping": "true, false, a limit on both sides, or [lower, upper]",
    "spikes": "true or false",
    "coloured_noise": "true or false",
    "wrap": "true, false, or the period",
    "higher_modes": "true, false, a frequency, or a list of frequencies",
}
_LOADS = {"coloured": "true or false", "tone": _FORMS["tone"], "feedback": "true or false"}
_HIGHEST_ORDER = {"low_pass": 12, "high_pass": 2}


@dataclass(frozen=True)
class Declared:
    """True is looked for, false is ruled out, and anything else is known."""

    everywhere: Mapping[str, bool]
    channels: Mapping[str, Mapping[str, Any]]  # by the model's name for each
    loads: Mapping[str, Any]

    @classmethod
    def of(cls, tables: Mapping[str, Any], labels: Mapping[str, str]) -> "Declared":
        """`labels` holds the column of each sensor and input; either name may be used."""
        names = {name: name for name in labels} | {label: name for name, label in labels.items()}
        everywhere, channels = {}, {}
        for key, entry in _table(tables, "measurement").items():
            if isinstance(entry, Mapping):
                check_keys([key], names, "[measurement]")
                check_keys(entry, _FORMS, f"[measurement] {key}")
                channels[names[key]] = {
                    kind: _checked(kind, value, f"[measurement] {key}: {kind}", _FORMS)
                    for kind, value in entry.items()
                }
            elif key in {*_FORMS, "all"} and isinstance(entry, bool):
                everywhere[key] = entry
            else:
                raise InputError(
                    f"[measurement] cannot use {key} = {entry!r}. Switch a kind of flaw off "
                    f"everywhere, as delay = false (the kinds are {', '.join(_FORMS)}, all), or "
                    f"give a channel a table, as {next(iter(names))!r} = {{delay = 0.002}}."
                )
        loads = _table(tables, "loads")
        check_keys(loads, _LOADS, "[loads]")
        loads = {
            key: _checked(key, value, f"[loads] {key}", _LOADS) for key, value in loads.items()
        }
        return cls(everywhere, channels, loads)

    def sought(self, name: str, kind: str) -> bool:
        usual = self.everywhere.get(kind, self.everywhere.get("all", True))
        return self.channels.get(name, {}).get(kind, usual) is True

    def known(self, name: str, kind: str) -> Any:
        value = self.channels.get(name, {}).get(kind)
        return None if isinstance(value, bool) else value


def _table(tables: Mapping[str, Any], title: str) -> Mapping[str, Any]:
    table = tables.get(title) or {}
    if not isinstance(table, Mapping):
        raise InputError(f"{title} must be a table. Start it with a line [{title}].")
    return table


def _numbers(values: Collection[Any], least: float = -math.inf) -> bool:
    return all(
        isinstance(value, numbers.Real)
        and not isinstance(value, bool)
        and least < float(value) < math.inf
        for value in values
    )


def _listed(value: Any) -> tuple[Any, ...]:
    return tuple(value) if isinstance(value, (list, tuple)) else (value,)


def _checked(kind: str, value: Any, where: str, forms: Mapping[str, str]) -> Any:
    """A filter becomes (corner, order), limits (lower, upper), and frequencies a tuple."""
    if isinstance(value, bool):
        return value
    listed = _listed(value)
    if kind in ("gain", "delay", "drift") and _numbers([value]) and (kind, value) != ("gain", -1):
        return float(value) or False
    if kind == "wrap" and _numbers([value], 0):
        return float(value)
    if kind in ("tone", "higher_modes") and _numbers(listed, 0):
        return tuple(map(float, listed))
    if kind == "clipping" and _numbers(listed) and len(listed) in (1, 2):
        lower, upper = listed if len(listed) == 2 else (-listed[0], listed[0])
        if lower < upper:
            return float(lower), float(upper)
    if kind in _HIGHEST_ORDER:
        table = value if isinstance(value, Mapping) else {"corner": value}
        corner, order = table.get("corner"), table.get("order", 1)
        valid = set(table) <= {"corner", "order"} and _numbers([corner, order], 0)
        if valid and order in range(1, _HIGHEST_ORDER[kind] + 1):
            return float(table["corner"]), int(order)
    raise InputError(f"{where} must be {forms[kind]}, not {value!r}.")
