"""One series written several values to a line, as strong-motion records are."""

import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._errors import InputError
from .clock import Samples
from .heading import Heading, read_heading
from .options import Options, check_size
from .record import remedy
from .table import Column, Table

_VALUE = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?")
# In fixed columns, a minus sign may be all that parts two values.
_VALUES = re.compile(rf"\s*(?:(?>{_VALUE.pattern})(?:[\s,]++|(?<!^\d{{4}})(?=-\d*\.)|$))++")
_QUANTITIES = {"acc": "acceleration", "vel": "velocity", "dis": "displacement"}
# K-NET gives counts with their worth, and a duration in place of their number.
_WORTH = re.compile(r"Scale Factor\s+(\d+\.?\d*)\((\w+)\)/([1-9]\d*\.?\d*)")
_DURATION = re.compile(r"Duration Time\(s\)\s+(\d{1,9}\.?\d*)")


@dataclass(frozen=True)
class _Block:
    """Lines of values, from line `number` on, with the lines of text above them."""

    number: int
    titles: list[str]
    rows: list[list[str]]

    @property
    def heading(self) -> Heading:
        heading = read_heading(self.titles)
        if heading.step and (duration := _DURATION.search("\n".join(self.titles))):
            return replace(heading, count=round(float(duration[1]) / heading.step))
        return heading

    @property
    def values(self) -> Samples:
        return np.array([v.lower().replace("d", "e") for row in self.rows for v in row], float)


def is_wrapped(probe: list[str], options: Options) -> bool:
    """Whether the first lines of a file show one series to run along them."""
    if options.wrapped is not None:
        return options.wrapped
    blocks = list(_blocks(probe))
    # Where text follows too, only a count shows which of the numbers are the series.
    return any(_wraps(block, alone=len(blocks) == 1) for block in blocks[:5])


def read_wrapped(lines: Iterable[str], source: str) -> Table:
    blocks = list(_blocks(lines))
    if not blocks:
        raise InputError(f"{source} has no lines that hold only numbers. Leave wrapped out.")
    series = [block for block in blocks if read_heading(block.titles[-1:]).count]
    if not series and len(blocks) > 1:
        raise InputError(
            f"{source}: line {blocks[1].number - 1} ({blocks[1].titles[-1].strip()[:40]!r}) "
            "interrupts the values. Mend or delete it."
        )
    series = series or blocks
    table = Table([], heading=series[0].heading)
    if len(series) < len(blocks):
        table.notes.append(
            f"Skipped, as settings: {len(blocks) - len(series)} block(s) of numbers."
        )
    names: list[str] = []
    for block in series:
        column = _column(block, source, table.notes)
        if block.heading.step != series[0].heading.step:
            raise InputError(
                f"{source}: the series from line {block.number} has another step than the first. "
                "Save each in a file of its own, and merge those."
            )
        names.append(column.heading)
        repeat = names.count(column.heading)
        suffix = f"_{repeat}" if repeat > 1 and column.heading else ""
        table.columns.append(replace(column, heading=column.heading + suffix))
    check_size(source, values=sum(len(block.rows) * len(block.rows[0]) for block in series))
    table.notes.append(
        "The values are read along the lines, as one series. If each column is a channel, "
        f"{remedy('wrapped=false')}."
    )
    return table


def _blocks(lines: Iterable[str]) -> Iterator[_Block]:
    filled = ((number, line) for number, line in enumerate(lines, 1) if line.strip())
    titles: list[str] = []
    for numeric, group in itertools.groupby(filled, lambda pair: bool(_VALUES.fullmatch(pair[1]))):
        numbers, texts = zip(*group, strict=True)
        if numeric:
            yield _Block(numbers[0], titles, [_VALUE.findall(text) for text in texts])
        titles = list(texts)


def _wraps(block: _Block, alone: bool) -> bool:
    width = len(block.rows[0])
    full = [row for row in block.rows if len(row) == width]
    if width < 2 or not full:
        return False
    above = re.findall(r"[^\s,#%!]+", block.titles[-1]) if block.titles else []
    if len(above) == width and not any(map(_VALUE.fullmatch, above)):
        return False
    grid = replace(block, rows=full).values.reshape(-1, width)
    if not np.isfinite(grid).all() or np.abs(grid).max() > 1e100:
        return False
    if _is_clock(grid[:, 0]):
        return False
    heading, total = block.heading, sum(map(len, block.rows))
    if heading.count and heading.step and heading.count != len(block.rows):
        stated_last = read_heading(block.titles[-1:])
        if (stated_last.count and stated_last.step) or _WORTH.search("\n".join(block.titles)):
            return True
        if 0 <= total - heading.count < width:
            return True
    if not alone or width < 4 or len(grid) < 8:
        return False
    # Along a wrapped series, a line's first value is much nearer the last one before it than the
    # one above it.
    onward = np.abs(grid[1:, 0] - grid[:-1, -1]).mean()
    along = np.abs(np.diff(grid, axis=1)).mean()
    return bool(max(onward, along) < 0.4 * np.abs(np.diff(grid, axis=0)).mean())


def _is_clock(values: Samples) -> bool:
    steps = np.diff(values)
    return len(steps) > 1 and bool(0 < steps.max() < 2 * steps.min())


def _column(block: _Block, source: str, notes: list[str]) -> Column:
    values, heading, text = block.values, block.heading, "\n".join(block.titles)
    width = len(block.rows[0])
    count = heading.count or len(values)
    if not 0 <= len(values) - count < width:
        raise InputError(
            f"{source}: its heading promises {count} values, but {len(values)} follow from line "
            f"{block.number}. It may be damaged or cut short: copy it again. If each column is a "
            f"channel, {remedy('wrapped=false')}."
        )
    if any(len(row) != width for row in block.rows[:-1]):
        raise InputError(
            f"{source}: the lines from line {block.number} on do not all hold {width} values. "
            "Mend the short or long one."
        )
    if len(values) > count:
        notes.append(f"Skipped: {len(values) - count} value(s) past the {count} that are stated.")
    unit = "".join(heading.units[:1])
    if worth := _WORTH.search(text):
        values, unit = values * float(worth[1]) / float(worth[3]), worth[2]
        notes.append(
            f"The counts are multiplied as the heading says ({' '.join(worth[0].split())})."
        )
    quantities = re.findall(r"(?i)\b(acc|vel|dis)(?:el|oc|p|\.)", text)
    return Column(_QUANTITIES[quantities[-1].lower()] if quantities else "", values[:count], unit)
