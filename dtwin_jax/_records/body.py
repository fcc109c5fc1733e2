"""The rows of data under a header, gathered block by block into columns."""

import bisect
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._errors import InputError
from .cells import Cell, kind, to_number
from .dates import NO_STAMP, parse_stamp, stamps_to_seconds
from .layout import Layout, Row
from .options import Options, check_size
from .record import remedy
from .table import Column, Table

# Not as a damaged number or a spreadsheet's error starts.
_WORD_START = re.compile(r"\s*(?:[^\d#+\-−.,\s]|[-.+]{3}|\d+ [^\W\d]{3,} [^\W\d]{2})")


class Body:
    """Collects blocks of rows, and remembers where each came from for messages."""

    def __init__(self, layout: Layout, source: str, options: Options, word: str) -> None:
        self.layout, self.source, self.options, self.word = layout, source, options, word
        self.notes = list(layout.notes)
        self._parts: list[list[np.ndarray]] = [[] for _ in layout.kinds]
        self._offsets = [0]
        self._numbers: list[Sequence[int]] = []
        self._words: dict[int, list[Any]] = {}
        self._data = [n for n, sort in enumerate(layout.kinds) if sort != "other"]
        # Rows of text wait here until what follows shows them to be a header, a footer or a fault.
        self._prose: list[Row] = []
        self._repeats: list[int] = []
        self._repeated_rows = 0

    def add_rows(self, numbers: Sequence[int], rows: list[list[Cell]]) -> None:
        """Add rows of cells, of which empty ones are skipped and ragged ones refused."""
        data: list[Row] = []
        for row in map(Row, numbers, rows):
            if not any(cell.strip() if isinstance(cell, str) else True for cell in row.cells):
                continue
            if (data or self._numbers) and self._is_prose(row.cells):
                self._add_data(data)
                data = []
                self._prose.append(row)
            else:
                data.append(row)
        self._add_data(data)

    def _is_prose(self, cells: list[Cell]) -> bool:
        """Whether the row starts with a word where the data have a number, or holds no data."""
        own = [cells[n] for n in self._data if n < len(cells) and str(cells[n]).strip()]
        lead = own[0] if own else next(cell for cell in cells if str(cell).strip())
        if not isinstance(lead, str) or not _WORD_START.match(lead) or kind(lead) != "word":
            return False
        if not own:
            return bool(self._data) and len(cells) <= self._data[0]
        leads = bool(str(cells[self._data[0]]).strip())
        return leads or all(kind(cell) == "word" for cell in own)

    def _add_data(self, rows: list[Row]) -> None:
        count, needed = len(self.layout.kinds), max(self._data, default=-1) + 1
        for number, cells, _ in rows:
            if len(cells) < needed or any(str(cell).strip() for cell in cells[count:]):
                self._resume()
                raise InputError(
                    f"{self.source}: {self.word} {number} has {len(cells)} cell(s), starting with "
                    f"{str(cells[0])[:40]!r}, where the others have {self.layout.width}. It may be "
                    "cut short or run into another: mend or delete it."
                )
        if rows:
            even = ((row.cells + [""] * count)[:count] for row in rows)
            self.add_columns(np.array([row.number for row in rows]), [*zip(*even, strict=True)])

    def _resume(self) -> None:
        """Data follow the rows of text, which must then be the header over again."""
        prose, self._prose = self._prose, []
        if not prose:
            return
        texts = [_filled(row) for row in prose]
        header, units = _filled(self.layout.header), _filled(self.layout.unit_row)
        if header in texts:
            below = texts[texts.index(header) + 1 :]
            if not (units and below) or units in below:
                self._repeats.append(self._offsets[-1])
                self._repeated_rows += len(prose)
                return
        if len(prose) > 1:
            raise InputError(
                f"{self.source}: {self.word}s {prose[0].number} to {prose[-1].number}, from "
                f"{' '.join(texts[0])[:40]!r}, interrupt the data and do not repeat their header. "
                "If another table starts there, save each in a file of its own."
            )
        # This refuses the row, and names its first fault.
        self._add_data(prose)

    def add_columns(self, numbers: Any, columns: list[Any]) -> None:
        """Add a block by its columns, each either cells or an array of floats."""
        self._resume()
        for n, parts in enumerate(self._parts):
            cells: Any = columns[n] if n < len(columns) else [""] * len(numbers)
            parsed = isinstance(cells, np.ndarray) and cells.dtype == float
            parts.append(cells.copy() if parsed else self._parse(n, numbers, cells))
        self._numbers.append(numbers)
        self._offsets.append(self._offsets[-1] + len(numbers))
        check_size(self.source, values=self._offsets[-1] * len(self._parts))

    def table(self) -> Table:
        skipped = self._numbers[-1][-1] - self._numbers[0][0] + 1 - self._offsets[-1]
        skipped -= self._repeated_rows
        if self._repeats:
            self.notes.append(
                f"The header is repeated {len(self._repeats)} time(s) among the data."
            )
        if self._prose:
            self.notes.append(
                f"Skipped below the table: {len(self._prose)} {self.word}(s), from {self.word} "
                f"{self._prose[0].number} ({' '.join(_filled(self._prose[0]))[:60]!r})."
            )
        if skipped:
            self.notes.append(f"Skipped among the data: {skipped} empty or comment {self.word}(s).")
        # Each column's blocks are let go as soon as they are joined.
        arrays = [np.concatenate(self._parts.pop(0)) for _ in self.layout.kinds]
        dated = [n for n, sort in enumerate(self.layout.kinds) if sort == "stamp"]
        days = next((n for n in dated if not arrays[n][:, 2:].any()), None)
        clock = next((n for n in dated if not arrays[n][:, :2].any() and n != days), None)
        if days is not None and clock is not None:
            arrays[clock][:, :2] = arrays[days][:, :2]
        else:
            days = None
        columns = [
            Column(self.layout.headings[n], None, why="its dates are joined to the time of day")
            if n == days
            else self._column(n, values)
            for n, values in enumerate(arrays)
        ]
        return Table(columns, self.notes, locate=self._locate, repeats=self._repeats)

    def _parse(self, n: int, numbers: Sequence[int], cells: Any) -> np.ndarray:
        sort, decimal = self.layout.kinds[n], self.layout.decimals[n]
        if sort == "stamp":
            values = [
                parse_stamp(str(cell)) or (NO_STAMP if kind(cell) == "missing" else None)
                for cell in cells
            ]
        else:
            known = {cell: to_number(cell, decimal) for cell in set(cells)}
            values = [known[cell] for cell in cells]
            mark = "," if decimal == "." else "."
            note = f"{mark!r} in the numbers of {self._name(n)} is read as a thousands separator."
            if note not in self.notes and any(
                isinstance(cell, str) and mark in cell and value is not None
                for cell, value in known.items()
            ):
                self.notes.append(note)
        if None in values:
            row = values.index(None)
            if sort != "other":
                raise self._stray(n, numbers[row], cells[row])
            self._words.setdefault(n, [0, numbers[row], cells[row]])[0] += values.count(None)
        return np.array(values, dtype=float)

    def _column(self, n: int, values: np.ndarray) -> Column:
        heading, unit = self.layout.headings[n], self.layout.units[n]
        if self.layout.kinds[n] == "stamp":
            what = f"{self.source}: {self._name(n)}"
            seconds, origin = stamps_to_seconds(values, self.options.day_first, what, self.notes)
            return Column(heading, seconds, origin=origin)
        present = np.count_nonzero(~np.isnan(values))
        if n in self._words:
            words, number, cell = self._words[n]
            if present > words:
                raise self._stray(n, number, cell)
            return Column(heading, None, why=f"it holds text, such as {cell.strip()[:40]!r}")
        return Column(heading, values if present else None, unit)

    def _stray(self, n: int, number: int, cell: Cell) -> InputError:
        wanted = "date or time" if self.layout.kinds[n] == "stamp" else "number"
        advice = "Correct it, or leave the cell empty for a missing sample."
        if wanted == "number" and kind(cell) == "number":
            other = "," if self.layout.decimals[n] == "." else "."
            advice = "If its decimal mark is right, " + remedy(f'decimal="{other}"') + "."
        return InputError(
            f"{self.source}: {self.word} {number} has {str(cell).strip()[:40]!r} in "
            f"{self._name(n)}, which is not a {wanted}. {advice}"
        )

    def _name(self, n: int) -> str:
        heading = self.layout.headings[n]
        return f"the column {heading!r}" if heading else f"column {n + 1}"

    def _locate(self, index: int) -> str:
        block = bisect.bisect_right(self._offsets, index) - 1
        return f"{self.word} {self._numbers[block][index - self._offsets[block]]}"


def _filled(row: Row | None) -> list[str]:
    return [] if row is None else [text for cell in row.cells if (text := str(cell).strip())]
