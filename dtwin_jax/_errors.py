"""How the library reports trouble: one exception for bad input, coded warnings for doubts."""

import difflib
import math
import numbers
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any


class InputError(ValueError):
    """A model, record, file or argument cannot be used. The message names cause and remedy."""


@dataclass(frozen=True)
class Caveat:
    """A reason to doubt a result: a stable `code` and a `message` with the remedy."""

    code: str
    message: str

    def __str__(self) -> str:
        return f"[{self.code}] {self.message}"


def suggest(name: str, known: Iterable[str]) -> str:
    """The tail of a message about an unknown name: the nearest known one, if any is near."""
    by_case = {other.casefold(): other for other in known}
    near = difflib.get_close_matches(name.casefold(), by_case, n=1)
    return f" Did you mean {by_case[near[0]]!r}?" if near else ""


def check_keys(given: Iterable[str], known: Collection[str], where: str) -> None:
    for key in given:
        if key not in known:
            raise InputError(
                f"{where} has no entry {key!r}.{suggest(str(key), known)} "
                f"It takes {', '.join(known) or 'none'}."
            )


def whole_number(value: Any, name: str, least: int, most: int = 2**31 - 1) -> int:
    valid = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (valid and least <= int(value) <= most):
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(value)


def one_of(value: Any, choices: Collection[str], name: str) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(
            f"{name} must be one of {', '.join(choices)}, not {value!r}."
            + suggest(str(value), choices)
        )
    return value


def positive(value: Any, name: str) -> float:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and 0 < float(value) < math.inf):
        raise InputError(f"{name} must be a finite number above 0, not {value!r}.")
    return float(value)
