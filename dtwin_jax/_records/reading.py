"""The one entry point for records: tell what the source is, and hand it to its reader."""

import io
import os
import re
import warnings
import zipfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from .._errors import InputError, suggest
from . import formats
from .arrays import from_frame, from_variables
from .assembly import assemble
from .hdf5 import read_hdf5
from .labview import read_lvm, read_tdms
from .matlab import read_matlab
from .mdf import read_mdf
from .merging import merge
from .mseed import read_mseed
from .openfast import read_openfast
from .options import MAX_BYTES, Options, check_size
from .record import Record
from .table import Table
from .text import read_text
from .variables import flatten

Reader = Callable[[Path, str, Options], Table]

# Files are told by their first bytes, since extensions such as .dat and .xls mislead.
_SIGNATURES: tuple[tuple[bytes, str, Reader], ...] = (
    (rb"\x89HDF|MATLAB 7\.3|.{512}\x89HDF", "HDF5", read_hdf5),
    (rb"MATLAB.{118}(\0\x01IM|\x01\0MI)", "MAT", read_matlab),
    (rb"\x93NUMPY", "NumPy", formats.read_numpy),
    (rb"PAR1[\0-\x1f]", "Parquet", formats.read_parquet),
    (rb"(RIFF|RIFX|RF64)....WAVE", "WAV", formats.read_wav),
    (rb"TDSm", "TDMS", read_tdms),
    (rb"(\xef\xbb\xbf)?LabVIEW Measurement", "LVM", read_lvm),
    (rb"\s*    -1 *\r?\n +\d+b?\s", "UFF", formats.read_uff),
    (rb"(MDF     |UnFinMF )\d\.\d", "MDF", read_mdf),
    (rb"MS\x03|[\d \0]{6}[DRQM][ \0][ -~\0]{12}(\x07.|.\x07|\x08.|.\x08)", "miniSEED", read_mseed),
)
_UNREADABLE = (
    (rb"\xd0\xcf\x11\xe0", "an old or encrypted Excel workbook. Save it as plain xlsx or as CSV"),
    (rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|\x28\xb5\x2f\xfd", "compressed. Unpack it first"),
    (rb"\x80[\x02-\x05]", "a pickle, which could run code. Save the data as NPZ or CSV"),
    (rb"version https://git-lfs", "a Git LFS pointer. Fetch the data with git lfs pull"),
)


def read(
    source: Any,
    *,
    rate: float | None = None,
    time: str | Literal[False] | None = None,
    time_unit: str | None = None,
    names: Sequence[str] | None = None,
    group: str | Sequence[str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    wrapped: bool | None = None,
    offsets: Sequence[float] | None = None,
) -> Record:
    """Read a record from a file, a pandas frame, a mapping of arrays or an array.

    Files may be delimited text, xlsx, MAT, NPZ, HDF5, Parquet, UFF 58, TDMS, LVM, WAV, miniSEED,
    MDF or OpenFAST's binary output. A list of files or records is merged by their clocks into one.
    What was skipped, assumed or repaired is listed in the record's `notes`. The options settle
    what a file leaves open:

    - `rate`: samples per second, where there is no time column.
    - `time`: the time column's name, or False if there is none.
    - `time_unit`: the unit of that column: "ns", "us", "ms", "s", "min", "h" or "d".
    - `names`: a name for each column, in place of the file's.
    - `group`: the sheet, run, group or variable to read, or a list of groups and variables.
    - `encoding`, `decimal`: the code page of text, and its decimal mark, "." or ",".
    - `day_first`: whether 01/02/2025 is in February.
    - `wrapped`: whether the values along each line of text are one series.
    - `offsets`: for each of a list, the second at which its time is 0, in place of its dates.
    """
    options = Options(rate, time, time_unit, names, group, encoding, decimal, day_first, wrapped)
    listed = isinstance(source, (list, tuple)) and len(source) > 0
    if listed and all(isinstance(each, (str, os.PathLike, Record)) for each in source):
        records = [_part(each, options) for each in source]
        return records[0] if len(records) == 1 and offsets is None else merge(records, offsets)
    if offsets is not None:
        raise InputError("The option offsets is for a list of records to merge. Leave it out.")
    return _read(source, options)


def _part(source: Any, options: Options) -> Record:
    """One of several records. The rate is for those that have no time of their own."""
    record = source if isinstance(source, Record) else _read(source, replace(options, rate=None))
    if record.time is None and options.rate is not None:
        return record.with_rate(options.rate)
    return record


def _read(source: Any, options: Options) -> Record:
    if isinstance(source, (str, os.PathLike)):
        path = Path(os.path.expanduser(source))
        label = path.name or str(path)
        return assemble(_read_file(path, label, options), label, options)
    if hasattr(source, "to_frame"):
        source = source.to_frame()
    if hasattr(source, "columns") and hasattr(source, "index"):
        return assemble(from_frame(source, "The frame", options), "The frame", options)
    if not isinstance(source, (Mapping, list, tuple)) and not hasattr(source, "__array__"):
        raise InputError(
            f"A record cannot be read from a {type(source).__name__}. Give a path, a pandas frame, "
            "a mapping of arrays or a 2-D array."
        )
    try:
        variables = flatten(source, "", {})
    except ValueError as error:
        raise InputError(f"The data are not arrays ({error}). Give rows of one length.") from error
    return assemble(from_variables(variables, "The data", options), "The data", options)


def _read_file(path: Path, source: str, options: Options) -> Table:
    try:
        with path.open("rb") as file:
            if not file.seekable():
                data = b"".join(_limited(file, source))
                return read_text(io.BytesIO(data), source, options)
            check_size(source, size=path.stat().st_size)
            binary = _format(file.read(1024), path, source)
            if binary is None:
                file.seek(0)
                return read_text(file, source, options)
    except OSError as error:
        near = ""
        if isinstance(error, FileNotFoundError) and os.access(path.parent, os.R_OK):
            near = suggest(path.name, os.listdir(path.parent))
        raise InputError(
            f"Cannot read {path}: {error.strerror}. Name a file that you may read.{near}"
        ) from error
    except UnicodeError as error:
        raise InputError(
            f"{source} is not in the encoding given ({error}). Leave it out."
        ) from error
    name, reader = binary
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            return reader(path, source, options)
    except InputError:
        raise
    # On a damaged file, these libraries raise errors of every type.
    except Exception as error:
        raise InputError(
            f"{source} cannot be read as {name} ({str(error)[:200] or type(error).__name__}). "
            "It may be damaged or cut short: copy or export it again."
        ) from error


def _limited(pipe: Any, source: str) -> Any:
    size = 0
    while chunk := pipe.read(MAX_BYTES >> 10):
        check_size(source, size=(size := size + len(chunk)))
        yield chunk


def _format(head: bytes, path: Path, source: str) -> tuple[str, Reader] | None:
    """The name and the reader of the file's format; None for delimited text."""
    for signature, name, reader in _SIGNATURES:
        if re.match(signature, head, re.DOTALL):
            return name, reader
    for signature, problem in _UNREADABLE:
        if re.match(signature, head):
            raise InputError(f"{source} is {problem}.")
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "xlsx or NPZ", _read_zip
    # Version 4 of MAT has no signature.
    if path.suffix.lower() == ".mat" and b"\0" in head[:4]:
        return "MAT", read_matlab
    if path.suffix.lower() == ".outb" and re.match(rb"[\x01-\x04]\0", head):
        return "OpenFAST output", read_openfast
    return None


def _read_zip(path: Path, source: str, options: Options) -> Table:
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    if "[Content_Types].xml" in members:
        return formats.read_excel(path, source, options)
    if any(member.endswith(".npy") for member in members):
        return formats.read_numpy(path, source, options)
    raise InputError(
        f"{source} is a zip archive, but not xlsx or NPZ. Unpack it, or export as CSV."
    )
