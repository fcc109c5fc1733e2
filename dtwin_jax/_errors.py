"""How the library reports trouble: one exception for bad input, coded warnings for doubts."""

import difflib
from collections.abc import Iterable
from dataclasses import dataclass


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
