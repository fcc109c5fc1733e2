"""Settings that oscilloscopes and recorders write in columns that the data leave empty."""

import itertools
import re
from dataclasses import dataclass

from .cells import kind
from .heading import read_heading
from .layout import Row

_NAMES = re.compile(r"(?i)(?:trace|ch(?:annel)?|signal|tag).?(?:name|label)s?|names?|channels")


@dataclass(frozen=True)
class Beside:
    """The `rows` with their settings blanked, those settings, and the names that they give."""

    rows: list[Row]
    settings: list[str]
    headings: dict[int, str]


def settings_labelled(rows: list[Row]) -> Beside | None:
    """None unless the first column only labels the rows above the data, one of them as names."""
    filled = [row for row in rows if any(str(cell).strip() for cell in row.cells)]
    top = [*itertools.takewhile(lambda row: kind(row.cells[0]) == "word", filled)]
    data = [[kind(cell) for cell in row.cells[:2]] for row in filled[len(top) :][:100]]
    if not (top and data) or any(sorts[1:] not in (["number"], ["stamp"]) for sorts in data):
        return None
    # Above a first column that holds data, the last label may be its name.
    if data[0][0] != "missing" and str(top[-1].cells[0]).strip().lower() not in ("unit", "units"):
        return None
    settings = ["\t".join(str(cell).strip() for cell in row.cells) for row in top]
    names = next((row for row in top if _NAMES.fullmatch(str(row.cells[0]).strip())), None)
    if names is None or read_heading(settings, ",").step is None:
        return None
    cleared = [row._replace(cells=[]) if row.number <= top[-1].number else row for row in rows]
    return Beside(cleared, settings, dict(enumerate(map(str, names.cells[1:]), 1)))


def settings_beside(rows: list[Row]) -> Beside | None:
    """None unless the data start in the first row, beside settings that state the sampling."""
    filled = [row for row in rows if any(str(cell).strip() for cell in row.cells)]
    if len(filled) < 3 or not filled[0].cells or kind(filled[0].cells[0]) != "word":
        return None
    width = min(len(row.cells) for row in filled)
    full = [all(kind(row.cells[n]) == "number" for row in filled[:100]) for n in range(width)]
    spans = [list(group) for _, group in itertools.groupby(range(width), full.__getitem__)]
    settings, headings, blanked = [], {}, set()
    # Each channel may bring its own settings and its own time.
    for side, data in zip(spans[::2], spans[1::2], strict=False):
        lines = ["\t".join(str(row.cells[n]).strip() for n in side).strip() for row in filled]
        lines = [line for line in lines if line]
        heading = read_heading(lines, ",")
        if heading.step is None:
            return None
        settings += lines
        blanked.update(side)
        if len(data) == 2:
            name = re.search(r"(?im)^source\t([^\t\n]+)", "\n".join(lines))
            unit = f" [{heading.units[0]}]" if heading.units else ""
            headings[data[0]] = "Time [s]"
            headings[data[1]] = (name[1] if name else f"column{data[1] + 1}") + unit
    if not settings:
        return None
    cleared = [
        row._replace(cells=["" if n in blanked else cell for n, cell in enumerate(row.cells)])
        for row in rows
    ]
    return Beside(cleared, settings, headings)
