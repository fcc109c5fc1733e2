"""Finding the table in the first rows of a sheet or text file: titles, names, units, data."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from .._errors import InputError
from .cells import Cell, decimal_marks, kind
from .heading import read_heading
from .options import Options, check_size
from .record import remedy
from .units import is_unit, mentions_time, seconds_in, split_heading, time_unit_of

PROBE_ROWS = 1000
_NEAR = 4  # rows above the data in which a header needs no row of units to be known
_LONG_HEADER = 6


class Row(NamedTuple):
    number: int
    cells: list[Cell]
    comment: bool = False


@dataclass(frozen=True)
class Layout:
    """`kinds` has "number", "stamp" or "other" for each column; data start at row `start`."""

    start: int
    width: int
    kinds: list[str]
    headings: list[str]
    units: list[str]
    decimals: list[str]
    notes: list[str]
    header: Row | None = None
    unit_row: Row | None = None


def find_layout(
    rows: list[Row], source: str, options: Options, word: str, aligned: bool = True
) -> Layout:
    """`word` is "line" or "row". Cells split at spaces are not `aligned`: titles split too."""
    check_size(source, columns=max((len(row.cells) for row in rows), default=0))
    rows = [row for row in rows if any(str(cell).strip() for cell in row.cells)]
    sorts = [[kind(cell) for cell in row.cells] for row in rows]
    # pandas heads an unnamed table with ",0,1,2", which would pass for a row of data.
    top = [*map(_text, rows[0].cells)] if rows else []
    if len(top) > 1 and top == ["", *map(str, range(len(top) - 1))]:
        sorts[0] = ["word"] * len(top)
    numeric = [i for i, row in enumerate(rows) if not row.comment and "number" in sorts[i]]
    if not numeric:
        found = f"{word} {rows[-1].number} holds {_show(rows[-1])}" if rows else "it is empty"
        raise InputError(
            f"{source} has no rows of numbers: {found}. Give a table with one column for each "
            "channel and one row for each sample."
        )
    # Titles come first, so the later rows show what the data look like.
    body = [sorts[i] for i in numeric[-max(3, len(numeric) // 2) :]]
    width = Counter(map(len, reversed(body))).most_common(1)[0][0]
    kinds = [prevailing([row[n] for row in body if n < len(row)]) for n in range(width)]
    data = [n for n, sort in enumerate(kinds) if sort != "other"]
    picked = [[row[n] if n < len(row) else "missing" for n in data] for row in sorts]

    def is_header(i: int) -> bool:
        # "Date, 2025-01-31" and "Time, 10" are details of the export; "time, 1, 2" is a header.
        detail = "stamp" in sorts[i] or ("number" in picked[i] and i < start - 1)
        covers = "word" in picked[i] and "missing" not in picked[i][1:]  # bar an unnamed index
        return covers and not detail and (aligned or len(sorts[i]) <= width)

    def is_wordy(i: int) -> bool:
        words, values = picked[i].count("word"), picked[i].count("number")
        named = _names_time(rows[i]) and "missing" not in picked[i]
        blank = {*map(_text, rows[i].cells)} <= {"", "-"}
        title = "word" in sorts[i] and "number" not in sorts[i]
        stamped = any(sorts[i][n : n + 1] == [kinds[n]] == ["stamp"] for n in data)
        text = words > values or named or blank or title or (words > 0 and _is_setting(rows[i]))
        return rows[i].comment or (text and not stamped)

    def gives_units(i: int) -> bool:
        return _gives_units(rows[i], data)

    def names_units(i: int) -> bool:
        """Whether row `i` has a name above each unit of the next row; a scope's may be 1 and 2."""
        named = "missing" not in picked[i][1:] and (aligned or len(sorts[i]) <= width)
        timed = any(seconds_in(_text(cell)) for cell in rows[i + 1].cells)
        numbered = "number" in picked[i] and not (timed and "word" in picked[i])
        return named and not numbered and "stamp" not in picked[i] and not gives_units(i)

    whole = [i for i in numeric if "word" not in picked[i] and len(sorts[i]) > max(data, default=0)]
    whole = [i for i in whole if "number" in picked[i]]
    first = start = _first_data(rows, sorts, picked, whole) if whole else numeric[0]
    # Damaged rows at the top of the data are data: they must be refused, not skipped.
    while start > 0 and not is_wordy(start - 1):
        start -= 1
    above = range(max(start - _NEAR, 0), start)
    full = [i for i in above if is_header(i) and is_wordy(i)]
    full = [i for i in full if not (rows[i].comment and "number" in picked[i])] or (
        [i for i in full if _names_time(rows[i])]
    )
    header = next((i for i in reversed(full) if _names_time(rows[i])), None)
    # Among the units, "Time" may stand below "Date&Time".
    if header and header - 1 in full and gives_units(header) and _mentions_time(rows[header - 1]):
        header -= 1
    if header is None:
        pairs = [i for i in range(start - 1) if gives_units(i + 1) and names_units(i)]
        # Far above the data, only a row that mentions the time is surely their header.
        timed = [i for i in pairs if _mentions_time(rows[i]) and is_header(i)]
        pairs = [i for i in pairs if i >= start - _NEAR or len(data) > 1]
        pairs = [i for i in pairs if all("missing" not in p[1:] for p in picked[i:start])]
        lone = full and _mentions_time(rows[full[-1]]) and not gives_units(full[-1])
        header = None if lone else next(iter(timed[-1:] + pairs[-1:]), None)
    if header is None and full:
        header = full[-2] if len(full) > 1 and gives_units(full[-1]) else full[-1]
    if header is None:
        while start < first and "word" in picked[start] and "missing" in picked[start]:
            start += 1
        last = rows[start - 1] if start else Row(0, [], True)
        titled = last.comment or sum(bool(str(cell).strip()) for cell in last.cells) < 2
        if not titled and options.names is None and not {"number", "stamp"} & {*sorts[start - 1]}:
            raise InputError(
                f"{source}: {word} {last.number} ({_show(last)}) does not name the {len(data)} "
                f"columns of numbers below it. Mend it, or {remedy('names=[...]')}."
            )
    below = [] if header is None else range(header + 1, start)
    unit_row = next((i for i in below if gives_units(i)), None)
    if unit_row is None:
        unit_row = next((i for i in below if not rows[i].comment), None)
    notes = []
    if skipped := [rows[i] for i in range(start) if i not in (header, unit_row)]:
        notes.append(
            f"Skipped above the table: {len(skipped)} {word}(s), from {word} {skipped[0].number} "
            f"({_show(skipped[0])})."
        )
    if header is None and options.names is None:
        notes.append("There is no header, so the columns are named by their position.")
    headings, units = (
        [] if i is None else [*map(_text, rows[i].cells)] for i in (header, unit_row)
    )
    if header is not None and unit_row is not None:
        headings = _continued(headings, rows[header + 1 : unit_row])
    count = max(width, len(headings))
    samples = (
        [
            (f"{word} {r.number}", c)
            for r in rows[start:]
            if not r.comment
            for c in r.cells[n : n + 1]
        ]
        for n in range(count)
    )
    decimals = [options.decimal] * count if options.decimal else decimal_marks(samples, source)
    if len({decimals[n] for n in data}) > 1:
        notes.append("Some columns have decimal points and others decimal commas.")
    return Layout(
        rows[start].number,
        width,
        (kinds + ["other"] * count)[:count],
        (headings + [""] * count)[:count],
        ([re.sub(r"^[\[(](.*)[\])]$", r"\1", unit) for unit in units] + [""] * count)[:count],
        decimals,
        notes,
        None if header is None else rows[header],
        None if unit_row is None else rows[unit_row],
    )


def _first_data(
    rows: list[Row], sorts: list[list[str]], picked: list[list[str]], whole: list[int]
) -> int:
    """The first of the `whole` rows of numbers that is not part of what precedes the table."""
    first = whole[0]
    # A table of results may stand above the header that names the time.
    headers = (i for i, row in enumerate(rows) if {*picked[i]} == {"word"} and _mentions_time(row))
    header = next((i for i in headers if not rows[i].comment), 0)
    below = [i for i in whole if i > header]
    if header > first and len(below) > 2 * (len(whole) - len(below)):
        return below[0]
    # A long header, which an empty line ends, may have rows of numbers, such as serial numbers.
    ends = (i for i in range(first + 1, len(rows)) if rows[i].number > rows[i - 1].number + 1)
    end = next(ends, 0)
    wordy = [i for i in range(end) if "word" in sorts[i] and not rows[i].comment]
    inside = [i for i in whole if i < end]
    if len(wordy) >= max(_LONG_HEADER, 2 * len(inside)) and wordy[-1] > first and end in whole:
        return end
    return first


def _continued(headings: list[str], between: list[Row]) -> list[str]:
    """Headings that repeat, with the rest of each from the row below, as Wind over Speed."""
    filled = [heading for heading in headings if heading]
    if len({*filled}) == len(filled) or len(between) != 1:
        return headings
    rests = [*map(_text, between[0].cells)]
    if len(rests) == len(headings) - 1:  # between spaces, nothing stands below "Time"
        rests = ["", *rests]
    if len(rests) != len(headings):
        return headings
    return [f"{heading} {rest}".strip() for heading, rest in zip(headings, rests, strict=True)]


def prevailing(sorts: list[str]) -> str:
    best = max(("number", "stamp"), key=sorts.count)
    return best if sorts.count(best) >= max(1, sorts.count("word")) else "other"


def _names_time(row: Row) -> bool:
    names = (split_heading(str(cell))[0] for cell in row.cells)
    return any(time_unit_of(name) is not None and not seconds_in(name) for name in names)


def _is_setting(row: Row) -> bool:
    cells = [*map(_text, row.cells)]
    return any(c.endswith(("=", ":")) for c in cells) or bool(read_heading([" ".join(cells)]).steps)


def _mentions_time(row: Row) -> bool:
    return any(mentions_time(split_heading(str(cell))[0]) is not None for cell in row.cells)


def _gives_units(row: Row, data: list[int]) -> bool:
    cells = [text for n in data for text in map(_text, row.cells[n : n + 1]) if text]
    # Campbell's loggers put TS or RN first in the units, and Min or Max in a row below them.
    if cells[:1] in (["TS"], ["RN"]):
        return True
    # "Second, Value, Value" cannot be names.
    if cells and seconds_in(cells[0]) and len({*cells}) < len(cells):
        return True
    return 2 * sum(is_unit(text) and text != "Min" for text in cells) > len(cells)


def _text(cell: Cell) -> str:
    return cell.strip() if isinstance(cell, str) else f"{cell:g}"


def _show(row: Row) -> str:
    return repr(" ".join(filter(None, map(_text, row.cells)))[:60])
