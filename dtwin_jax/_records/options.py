"""What the user may say about a file, and the limits on what is read."""

import numbers
from dataclasses import dataclass
from typing import Any

from .._errors import InputError
from .clock import checked_rate
from .units import seconds_in

MAX_BYTES = 8 << 30
MAX_VALUES = 500_000_000
MAX_COLUMNS = 4096
MAX_LINE = 1 << 20


@dataclass(frozen=True)
class Options:
    """The keywords of `read`, checked."""

    rate: float | None
    time: str | bool | None
    time_unit: str | None
    names: Any
    group: Any
    encoding: str | None
    decimal: str | None
    day_first: bool | None
    wrapped: bool | None

    def __post_init__(self) -> None:
        if self.rate is not None:
            checked_rate(self.rate)
        rules = {
            "time": (
                isinstance(self.time, str) or self.time is False,
                "a column's name, or false if there is no time column",
            ),
            "time_unit": (
                isinstance(self.time_unit, str) and seconds_in(self.time_unit),
                "one of ns, us, ms, s, min, h and d",
            ),
            "names": (_are_names(self.names), "a list with a name for each column"),
            "group": (
                _are_names(self.groups),
                "the name of a sheet, group or variable, or a list of them",
            ),
            "encoding": (_is_encoding(self.encoding), 'an encoding such as "utf-8" or "cp1252"'),
            "decimal": (isinstance(self.decimal, str) and self.decimal in (".", ","), '"." or ","'),
            "day_first": (isinstance(self.day_first, bool), "true or false"),
            "wrapped": (isinstance(self.wrapped, bool), "true or false"),
        }
        for name, (valid, wanted) in rules.items():
            if getattr(self, name) is not None and not valid:
                raise InputError(f"The option {name} is {getattr(self, name)!r}. Give {wanted}.")

    @property
    def groups(self) -> Any:
        if isinstance(self.group, (str, numbers.Integral)):
            return [str(self.group)]
        return [] if self.group is None else self.group


def check_size(source: str, values: float = 0, columns: int = 0, size: int = 0) -> None:
    for amount, limit, what in (
        (size, MAX_BYTES, "bytes"),
        (values, MAX_VALUES, "values"),
        (columns, MAX_COLUMNS, "columns"),
    ):
        if amount > limit:
            raise InputError(
                f"{source} holds more than {limit:,} {what}, the limit for a record. Export only "
                "the channels and the span that you need, with one column for each channel."
            )


def _are_names(names: Any) -> bool:
    return (
        isinstance(names, (list, tuple))
        and len(names) > 0
        and all(isinstance(name, str) and name.strip() for name in names)
    )


def _is_encoding(name: Any) -> bool:
    try:
        "t".encode(name)
    except (LookupError, TypeError, ValueError):
        return False
    return True
