"""Single cells, as text files and spreadsheets hold them: numbers, gaps, dates and words."""

import math
import re
import unicodedata
from collections.abc import Iterable

from .._errors import InputError
from .dates import is_stamp
from .record import remedy

Cell = str | float

_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "nat", "null", "none", "-", "--"}
_DASHES = str.maketrans("−–‒‐‑’", "-----'")
_SPELLINGS = {
    decimal: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)(?:[{decimal}]\d*)?|[{decimal}]\d+)"
        r"(?:[ed][+-]?\d+)?|[+-]?inf(?:inity)?"
    )
    for decimal, group in (".,", ",.")
}
_TO_PYTHON = {".": str.maketrans("d", "e", ", '"), ",": str.maketrans("d,", "e.", ". '")}


def to_number(cell: Cell, decimal: str) -> float | None:
    """The cell's value; NaN for a missing sample, None for anything that is no number."""
    if not isinstance(cell, str):
        return cell
    if "_" not in cell and (decimal == "." or "." not in cell):
        try:
            return float(cell if decimal == "." else cell.replace(",", "."))
        except ValueError:
            pass
    text = unicodedata.normalize("NFKC", cell).translate(_DASHES).strip().lower()
    if text in _MISSING:
        return math.nan
    # Spreadsheets' accounting formats write -1 as (1) or 1-.
    if text.endswith("-") or (text.startswith("(") and text.endswith(")")):
        text = "-" + text.removeprefix("(")[:-1]
    if not _SPELLINGS[decimal].fullmatch(text):
        return None
    return float(text.translate(_TO_PYTHON[decimal]))


def kind(cell: Cell) -> str:
    """One of "number", "missing", "stamp" and "word", whichever the decimal mark is."""
    for decimal in ".,":
        value = to_number(cell, decimal)
        if value is not None:
            return "missing" if math.isnan(value) else "number"
    return "stamp" if is_stamp(str(cell)) else "word"


def decimal_marks(columns: Iterable[Iterable[tuple[str, Cell]]], source: str) -> list[str]:
    """Each column's decimal mark, from its cells (given with their places) or its neighbours'."""
    found: list[dict[str, str]] = []
    for cells in columns:
        found.append({})
        for place, cell in cells:
            if isinstance(cell, str) and ("," in cell or "." in cell):
                fits = "".join(mark for mark in ".," if to_number(cell, mark) is not None)
                # Left to itself, 1.234 has a decimal point; 1,234 may mean either.
                if fits and (len(fits) == 1 or "," in cell):
                    found[-1].setdefault(fits, f"{cell.strip()!r} in {place}")
    shown = {mark for evidence in found for mark in evidence} - {".,"}
    marks = []
    for evidence in found:
        own = {*evidence} - {".,"}
        if len(own) == 2:
            raise InputError(
                f"{source} mixes decimal points ({evidence['.']}) and decimal commas "
                f"({evidence[',']}) in one column. Write its numbers one way."
            )
        if not own and len(shown) != 1 and evidence:
            raise InputError(
                f"{source}: the comma of {evidence['.,']} may mark decimals or thousands. To say "
                "which, " + remedy('decimal="," or decimal="."') + "."
            )
        marks.append("," if (own or shown) == {","} else ".")
    return marks
