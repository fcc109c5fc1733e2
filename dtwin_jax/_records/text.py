"""Delimited text: CSV, TSV and columns set apart by spaces, streamed in blocks."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from .._errors import InputError
from .beside import settings_beside, settings_labelled
from .body import Body
from .cells import kind
from .encoding import FALLBACK, detect_encoding
from .heading import Heading, read_heading
from .layout import PROBE_ROWS, Layout, Row, find_layout
from .options import MAX_LINE, Options
from .record import remedy
from .runs import one_run
from .table import Table
from .units import mentions_time, split_heading
from .wrapped import is_wrapped, read_wrapped

BLOCK = 1 << 20
# A spreadsheet's #N/A, #DIV/0! or ##### is a cell, not a comment.
_COMMENT = re.compile(
    r"\s*(?:#(?!N/A|[A-Z/0]+[!?]|#{2,}[,;\t])#*|%+|!+|//|```.*|;(?= ?[A-Za-z][^;,:]*[,:][^;]*$))"
)
_LABEL = re.compile(r"(?i)\s*(?:header|column|field|channel|name|variable|unit)s? *[:=]?\s*")
# Between spaces, a cell is a quotation, a date with its time, a name with its unit, or a word.
_SPACED = re.compile(
    r'"([^"]*)"|(\d+[-/.]\w+[-/.]\d+ \d+:\S+(?: [AP]M)?|[^\W\d]\S* [\[(][^\])]{0,40}[\])]|\S+)'
)


def read_text(file: BinaryIO, source: str, options: Options) -> Table:
    head = file.read(BLOCK)
    file.seek(0)
    # Cutting at a line's end keeps the last character whole.
    encoding = options.encoding or detect_encoding(head[: head.rfind(b"\n") + 1] or head)
    with io.TextIOWrapper(file, encoding, errors="replace") as stream:
        blocks = _blocks(stream, source)
        lines: list[str] = []
        while len(lines) < PROBE_ROWS and (block := next(blocks, None)) is not None:
            lines += block
        if is_wrapped(lines[:PROBE_ROWS], options):
            table = read_wrapped(
                itertools.chain(lines, itertools.chain.from_iterable(blocks)), source
            )
        else:
            table = _read_table(lines, blocks, source, options)
    if not options.encoding and encoding == FALLBACK:
        table.notes.append(
            "The file is not UTF-8, and was read as Western European (cp1252). If names or "
            "units look wrong, " + remedy('encoding="cp1251" or the like') + "."
        )
    return one_run(table, source, options)


def _read_table(
    lines: list[str], blocks: Iterator[list[str]], source: str, options: Options
) -> Table:
    """`lines` are the first of the file, and `blocks` yields the rest."""
    delimiter = _delimiter(lines[:PROBE_ROWS], options)
    layout, heading = _layout(lines, delimiter, source, options)
    body = Body(layout, source, options, "line")
    number, tail = layout.start, []
    for block in itertools.chain([lines[layout.start - 1 :]], blocks):
        _add(body, number, block, delimiter)
        number, tail = number + len(block), (tail + block[-20:])[-20:]
    # A cut within the last number leaves a valid row, and only its length tells.
    lengths = [len(cells[-1]) for line in tail if (cells := _split(line, delimiter))]
    if tail[-1] and len(lengths) > 5 and lengths[-1] < min(lengths[:-1]) - 1:
        body.notes.append(f"Line {number - 1}, the last, may be cut short: check its last value.")
    return replace(body.table(), heading=heading)


def _layout(
    lines: list[str], delimiter: str | None, source: str, options: Options
) -> tuple[Layout, Heading]:
    """The layout and the heading. Settings beside the data are taken out of `lines`."""
    rows = [_row(number, line, delimiter) for number, line in enumerate(lines[:PROBE_ROWS], 1)]
    rows = _without_labels(rows)
    if delimiter is None:
        rows = _with_spaced_names(rows, lines)
    elif beside := settings_beside(rows) or settings_labelled(rows):
        for old, new in zip(rows, beside.rows, strict=True):
            if old != new:
                lines[new.number - 1] = delimiter.join(f'"{c}"' if c else "" for c in new.cells)
        layout = find_layout(beside.rows, source, options, "line")
        headings = [beside.headings.get(n, "") for n in range(len(layout.headings))]
        notes = [f"Skipped beside the table: {len(beside.settings)} setting(s)."]
        return replace(layout, headings=headings, notes=notes), read_heading(beside.settings, ",")
    layout = find_layout(rows, source, options, "line", aligned=delimiter is not None)
    _check_commas(layout, rows, delimiter, source, options)
    # Rigol's scopes head two empty columns Start and Increment, and put the values below.
    pairs = zip(layout.headings, layout.units, layout.kinds, strict=True)
    settings = [f"{name} = {value}" for name, value, sort in pairs if sort == "other" and value]
    decimal = "," if "," in layout.decimals else "."
    return layout, read_heading(lines[: layout.start - 1] + settings, delimiter, decimal)


def _width(rows: list[Row]) -> int:
    widths = Counter(len(row.cells) for row in reversed(rows[len(rows) // 2 :]) if row.cells)
    return widths.most_common(1)[0][0] if widths else 0


def _without_labels(rows: list[Row]) -> list[Row]:
    """The rows, without the word before a header such as `Columns: t x u`."""
    width = _width(rows)
    return [
        row._replace(cells=row.cells[1:])
        if len(row.cells) == width + 1 > 2
        and _LABEL.fullmatch(str(row.cells[0]))
        and str(row.cells[-1]).strip()
        else row
        for row in rows
    ]


def _with_spaced_names(rows: list[Row], lines: list[str]) -> list[Row]:
    """The rows, with a header such as `Test Time   Axial Load` split only at its wide spaces."""
    width = _width(rows)
    for n, row in enumerate(rows):
        if len(row.cells) > width > 1:
            comment = _COMMENT.match(lines[n])
            names: list[Any] = re.split(
                r"\s{2,}|\t", lines[n][comment.end() if comment else 0 :].strip()
            )
            timed = mentions_time(split_heading(names[0])[0]) is not None
            if timed and len(names) == width and {*map(kind, names)} == {"word"}:
                rows[n] = row._replace(cells=names)
    return rows


def _blocks(stream: io.TextIOWrapper, source: str) -> Iterator[list[str]]:
    """Lists of lines. The last line of all is empty if the file ends with a line break."""
    rest = stream.read(1).lstrip("\ufeff")
    while text := stream.read(BLOCK):
        *lines, rest = (rest + text).split("\n")
        # Loggers pad a file's end with zeros, and DOS programs end it with Ctrl-Z.
        if "\0" in text.rstrip("\0"):
            raise InputError(
                f"{source} holds binary data, and is in no format that can be read. Export it as "
                "CSV, xlsx, MAT, NPZ, HDF5, Parquet, UFF 58, TDMS, LVM, WAV, miniSEED or MDF."
            )
        rest = rest.rstrip("\0\x1a")
        if max(map(len, [rest, *lines[:1]])) > MAX_LINE:
            raise InputError(
                f"{source} has a line of more than {MAX_LINE:,} characters, the limit. Write one "
                "line for each sample."
            )
        yield lines
    yield [rest]


def _split(line: str, delimiter: str | None) -> list[Any]:
    if delimiter is None:
        return [quoted or bare for quoted, bare in _SPACED.findall(line)]
    if '"' in line:
        try:
            return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            pass
    return line.split(delimiter)


def _row(number: int, line: str, delimiter: str | None) -> Row:
    comment = _COMMENT.match(line)
    return Row(number, _split(line[comment.end() if comment else 0 :], delimiter), bool(comment))


def _delimiter(lines: list[str], options: Options) -> str | None:
    """The separator that best cuts the later lines into values; None stands for spaces."""
    lines = [line for line in lines if re.search(r"\d", line) and not _COMMENT.match(line)]
    sample = lines[len(lines) // 2 :][:30]
    quoted = any('"' in line for line in sample)

    def merit(delimiter: str | None) -> tuple[bool, float]:
        rows = [_split(line, delimiter)[:100] for line in sample]
        sorts = [kind(cell) for row in rows for cell in row if cell.strip()]
        share = 1 - sorts.count("word") / len(sorts) if sorts else 0
        return share > 0 and 2 * sum(len(row) > 1 for row in rows) > len(rows), share

    # A decimal comma can also separate cells only if the numbers are quoted.
    commas = [","] if options.decimal != "," or quoted else []
    return max(["\t", ";", "|", *commas, None], key=merit)


def _check_commas(
    layout: Layout, rows: list[Row], delimiter: str | None, source: str, options: Options
) -> None:
    """Refuse what may be one column with decimal commas, rather than read it as two."""
    if delimiter != "," or any(layout.headings) or options.decimal or layout.width != 2:
        return
    data = [",".join(map(str, row.cells)) for row in rows[layout.start - 1 :]]
    if all(re.fullmatch(r"-?\d+(,\d+([eE][-+]?\d+)?)?|", line) for line in data) and (
        layout.start > 1 or any(re.search(r",0\d|-0,", line) for line in data)
    ):
        raise InputError(
            f"{source}: line {layout.start} ({data[0]!r}) may be two numbers, or one with a "
            "decimal comma. To say which, " + remedy('decimal="." or decimal=","') + "."
        )


def _add(body: Body, first: int, lines: list[str], delimiter: str | None) -> None:
    numbers: Any = range(first, first + len(lines))
    text = "\n".join(lines)
    marked = any(mark in f"\n{text}" for mark in ("#", "%", "!", "//", "`", "\n;"))
    if marked or not all(map(str.strip, lines)):
        kept = [i for i, line in enumerate(lines) if line.strip() and not _COMMENT.match(line)]
        numbers, lines = np.array(kept) + first, [lines[i] for i in kept]
    if not lines:
        return
    layout = body.layout
    # NumPy parses exactly and fast. Whatever it refuses goes cell by cell, to find the line.
    fields = [("", float if sort == "number" else object) for sort in layout.kinds[: layout.width]]
    plain = lines
    if "," in layout.decimals:
        # Replacing commas is safe only where each of them is a decimal mark.
        safe = delimiter != "," and "." not in text and "." not in layout.decimals
        plain = [line.replace(",", ".") for line in lines] if safe else []
    try:
        block: Any = plain and np.loadtxt(
            plain, np.dtype(fields), comments=None, delimiter=delimiter, quotechar='"', ndmin=1
        )
    except ValueError:
        block = []
    if len(block) == len(lines):
        body.add_columns(numbers, [block[name] for name in block.dtype.names])
    else:
        body.add_rows(numbers, [_split(line, delimiter) for line in lines])
