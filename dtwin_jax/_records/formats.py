"""Formats that a library parses into plain arrays or cells."""

import datetime
import importlib
import itertools
import warnings
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .arrays import from_frame, from_variables
from .body import Body
from .cells import Cell
from .heading import read_heading
from .layout import PROBE_ROWS, Row, find_layout
from .options import Options, check_size
from .record import listing, remedy, to_seconds
from .table import Column, Table
from .units import seconds_in
from .variables import Variable, escaped, flatten


def require(module: str, extra: str, source: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"Reading {source} needs {module.split('.')[0]}, from the extra {extra!r}: "
            f'pip install "dtwin-jax[{extra}]".'
        ) from error


def _check_unpacked(path: Path, source: str) -> None:
    with zipfile.ZipFile(path) as archive:
        check_size(source, size=sum(member.file_size for member in archive.infolist()))


def read_excel(path: Path, source: str, options: Options) -> Table:
    openpyxl = require("openpyxl", "excel", source)
    _check_unpacked(path, source)
    with path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        choice = f"Its sheets are {listing(sheets)}. To choose one, " + remedy('group="NAME"') + "."
        if options.groups and (len(options.groups) > 1 or options.groups[0] not in sheets):
            raise InputError(f"{source} has no sheet {options.group!r}. {choice}")
        probes = {
            title: list(itertools.islice(_rows(sheets[title]), PROBE_ROWS))
            for title in options.groups or sheets
        }
        counts = {
            title: sum(any(isinstance(cell, float) for cell in row.cells) for row in rows)
            for title, rows in probes.items()
        }
        # A sheet of notes may hold a few numbers; a second sheet of data makes it a choice.
        title = max(probes, key=lambda title: (counts[title], len(probes[title])))
        if sum(count > counts[title] / 3 for count in counts.values()) > 1:
            raise InputError(f"{source} has data on several sheets. {choice}")
        body = Body(find_layout(probes[title], source, options, "row"), source, options, "row")
        if len(probes) > 1:
            body.notes.append(f"Only the sheet {title!r} was read. {choice}")
        rows = itertools.islice(_rows(sheets[title]), body.layout.start - 1, None)
        padding: list[Cell] = [""] * body.layout.width
        while block := list(itertools.islice(rows, 10_000)):
            cells = [row.cells + padding[len(row.cells) :] for row in block]
            body.add_rows([row.number for row in block], cells)
    above = ("\t".join(map(str, row.cells)) for row in probes[title][: body.layout.start - 1])
    return replace(body.table(), heading=read_heading(above))


def _rows(sheet: Any) -> Any:
    # Some programs state the sheet's size wrongly, which would cut the data short.
    sheet.reset_dimensions()
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        yield Row(number, [_cell(value) for value in values])


def _cell(value: Any) -> Cell:
    if isinstance(value, datetime.timedelta):
        hours, rest = divmod(value, datetime.timedelta(hours=1))
        return f"{hours}:{str(rest)[2:]}"
    return float(value) if isinstance(value, (int, float)) else "" if value is None else str(value)


def read_numpy(path: Path, source: str, options: Options) -> Table:
    if not zipfile.is_zipfile(path):
        mapped = np.load(path, mmap_mode="r", allow_pickle=False)
        return from_variables(flatten(np.asarray(mapped), "", {}), source, options)
    _check_unpacked(path, source)
    found, skipped = {}, []
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        for name in archive.files:
            try:
                flatten(archive[name], escaped(name), found)
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                skipped.append(name)
    if skipped and not found:
        raise InputError(
            f"{source} holds only pickled objects ({listing(skipped)}), which could run code and "
            "are never loaded. Save plain arrays of numbers."
        )
    return from_variables(found, source, options, skipped)


def read_parquet(path: Path, source: str, options: Options) -> Table:
    with require("pyarrow.parquet", "parquet", source).ParquetFile(path) as file:
        check_size(source, values=file.metadata.num_rows * file.metadata.num_columns)
        return from_frame(file.read().to_pandas(), source, options)


def read_wav(path: Path, source: str, options: Options) -> Table:
    from scipy.io import wavfile

    warnings.filterwarnings("error", "Reached EOF", wavfile.WavFileWarning)
    rate, data = wavfile.read(path)
    table = Table([], time=np.arange(len(data)) * (1 / rate))
    middle, full = 0, 1
    if data.dtype.kind in "iu":
        full = 2 ** (8 * data.itemsize - 1)
        middle = full if data.dtype.kind == "u" else 0
        table.notes.append("The integer samples are given as fractions of full scale, -1 to 1.")
    table.columns = [Column("", (v.astype(float) - middle) / full) for v in np.atleast_2d(data.T)]
    return table


def read_uff(path: Path, source: str, options: Options) -> Table:
    file = require("pyuff", "uff", source).UFF(str(path))
    with path.open("rb") as stream:
        stream.seek(max(0, path.stat().st_size - 200))
        if not stream.read().rstrip(b" \r\n\0\x1a").endswith(b"    -1"):
            raise ValueError("its last data set does not end")
    sets = {n + 1: file.read_sets(n) for n, kind in enumerate(file.get_set_types()) if kind == 58}
    series = {n: s for n, s in sets.items() if s["func_type"] in (0, 1) and s["ord_data_type"] < 5}
    if not series:
        raise InputError(
            f"{source} has no time responses (data set 58, function type 1). Export them."
        )
    labels = [escaped(entry["id1"].strip()) for entry in series.values()]
    distinct = len({*labels} - {"", "NONE"}) == len(labels)
    found = {}
    for (n, entry), label in zip(series.items(), labels, strict=True):
        count, unit = entry["num_pts"], entry["ordinate_axis_units_lab"].strip()
        if len(entry["data"]) < count:
            raise ValueError(f"data set {n} has {len(entry['data'])} of its {count} values")
        time = to_seconds(entry["x"][:count], "abscissa", _abscissa_unit(entry), source)[0]
        name = label if distinct else f"set{n}"
        found[name] = Variable(entry["data"][:count], unit.replace("NONE", ""), time)
    table = from_variables(found, source, options)
    if not distinct:
        table.notes.append("The data sets have no distinct titles, so they are named by position.")
    if len(series) < len(sets):
        table.notes.append(f"Left out, as not time responses: {len(sets) - len(series)} set(s).")
    return table


def _abscissa_unit(entry: dict[str, Any]) -> str:
    unit = entry["abscissa_axis_units_lab"].strip()
    return unit if seconds_in(unit) else "s"
