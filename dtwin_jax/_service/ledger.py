"""A history's file, to which several processes may add, each at a cost that hardly grows.

The first line says how many bytes count. It is rewritten only once an inspection is on the disk,
so what a killed process leaves behind is never read. See docs/formats.md.
"""

import contextlib
import functools
import hashlib
import json
import os
import re
import threading
import weakref
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import filelock

from .._atomic import check_writable, write_atomically
from .._errors import Caveat, InputError, one_of
from .._findings import Findings, schema
from .._findings.assessment import Assessment
from .._findings.verdict import VERDICTS, verdict_by_chance
from .._model import Model, tables_of
from .._storage import HEADER, RESTORE, Format, part_of, read_archive
from . import times
from .entry import Brief, Entry, InMemory, Likelihood
from .timeline import Timeline, check_model, check_same_baseline, check_times, same_model

T = TypeVar("T")
File = str | os.PathLike[str]

_VERSION = 3  # version 2 had no baseline, and no verdict on an inspection's line
_FIRST_LINE = re.compile(rb"dtwin-history (\d+) (?:(\d{20})\n)?")
_ARCHIVE = Format("history", migrations=())  # version 1 was one archive, as a twin is
_ARRAYS = ("gram", "moment", "selected", "pip")  # of a brief
_TWIN_2 = Format("twin", schema.TWIN.migrations[:1])  # it has the keys of a `Brief` too
_TWIN_3 = Format("twin", schema.TWIN.migrations[:2])
_PATIENCE = 600  # seconds; a run holds the lock only while it writes


def _first_line(length: int) -> bytes:
    return b"dtwin-history %d %020d\n" % (_VERSION, length)


_START = len(_first_line(0))


def _sum(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _line(content: Mapping[str, Any]) -> bytes:
    text = json.dumps(content, allow_nan=False).encode()
    return _sum(text).encode() + b" " + text + b"\n"


def _block(entry: Entry) -> bytes:
    twin, at = entry.kept.archive(), times.packed(entry.at)
    line = {"at": at, "digest": entry.digest}
    line |= {"changed": entry.kept.changed, "verdict": entry.kept.verdict}
    return _line({**line, "bytes": len(twin), "sha256": _sum(twin)}) + twin


class _Handle:
    """An open file, which stays readable if its name is removed or given to another."""

    def __init__(self, file: Any) -> None:
        self._file, self._turn = file, threading.Lock()
        weakref.finalize(self, file.close)

    @classmethod
    def of(cls, path: File) -> "_Handle":
        """The same one for the same file, however many histories refer to it."""
        handle = cls(Path(path).open("rb", buffering=0))  # noqa: SIM115
        status = os.fstat(handle._file.fileno())
        return _HANDLES.setdefault((status.st_dev, status.st_ino), handle)

    def read(self, offset: int, size: int) -> bytes:
        if hasattr(os, "pread"):  # forked processes share the position in the file
            return os.pread(self._file.fileno(), size, offset)
        with self._turn:
            self._file.seek(offset)
            return self._file.read(size)

    def whole(self) -> bytes:
        size = os.fstat(self._file.fileno()).st_size
        return b"".join(self.read(at, min(2**30, size - at)) for at in range(0, size, 2**30))

    def line(self, offset: int) -> bytes:
        size = 512
        while b"\n" not in (data := self.read(offset, size)) and len(data) == size:
            size *= 8
        return data.partition(b"\n")[0]


_HANDLES: weakref.WeakValueDictionary[tuple[int, int], _Handle] = weakref.WeakValueDictionary()


class _Stored:
    """A twin in a ledger. It is checked and unpacked when it is first needed."""

    def __init__(self, origin: "_Origin", line: Mapping[str, Any], offset: int) -> None:
        self.origin, self.changed, self.sha256 = origin, float(line["changed"]), line["sha256"]
        self.fetch = functools.partial(origin.read, offset, line["bytes"])
        if "verdict" in line:
            self.verdict = one_of(line["verdict"], VERDICTS, "A verdict")

    def archive(self) -> bytes:
        if _sum(data := self.fetch()) != self.sha256:
            raise _altered(self.origin.path)
        return data

    @functools.cached_property
    def findings(self) -> Findings:
        found = read_archive(self.origin.path, {schema.TWIN: schema.unpacked}, self.archive())
        if found.as_built is None:
            check_model(self.origin.nominal, found.given, f"An inspection in {self.origin.path}")
        return found

    @functools.cached_property
    def verdict(self) -> str:
        """For a line of version 2, as the migration of its twin gives it."""
        codes = [caveat.code for caveat in self._brief.caveats]
        return verdict_by_chance(self.changed, bool(self._brief.selected.any()), codes)[0]

    @functools.cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(self._brief, self.verdict)

    @functools.cached_property
    def _brief(self) -> Brief | Findings:
        data, keys = self.archive(), ["terms", *_ARRAYS, "caveats", "unknowns"]
        later = [*keys, "assessment"]
        content = {"numbers": [], "loops": {}} | (
            part_of(data, schema.TWIN, [*later, "numbers", "loops"])
            or part_of(data, _TWIN_3, later)
            or part_of(data, _TWIN_2, keys)
            or {}
        )
        try:
            caveats = tuple(Caveat(**row) for row in content["caveats"])
            if content.get("assessment"):
                return Brief.of_assessment(Assessment.unpacked(content["assessment"]), caveats)
            terms = self.origin.terms(content)
            arrays = [content[key] for key in _ARRAYS]
            if [array.shape for array in arrays] == [2 * (len(terms),), *3 * [(len(terms),)]]:
                return Brief(terms, *arrays, caveats)  # pyright: ignore
        except (ValueError, LookupError, TypeError, AttributeError):
            pass  # the whole twin is migrated, or names what is wrong with it
        return self.findings


class _Origin:
    """What the twins of one file share."""

    def __init__(self, path: File, nominal: Model, read: Callable[[int, int], bytes]) -> None:
        self.path, self.nominal, self.read = os.fspath(path), nominal, read
        self._terms: dict[str, Any] = {}

    def terms(self, content: Mapping[str, Any]) -> Any:
        # Parsing is slow, and most inspections have the same library.
        key = repr([content["terms"], content["unknowns"], content["numbers"]])
        if key not in self._terms:
            self._terms[key] = schema.unpacked_terms(self.nominal, content)
        return self._terms[key]


def _altered(path: File) -> InputError:
    return InputError(
        f"{os.fspath(path)} is truncated, or was altered after it was saved: a digest differs. "
        f"{RESTORE}"
    )


def _length(path: File, start: bytes) -> int | None:
    """The bytes that count; None for a file that is no ledger."""
    if not (match := _FIRST_LINE.match(start)):
        return None
    if int(match[1]) > _VERSION:
        raise InputError(
            f"{os.fspath(path)} has format version {int(match[1])}, from a newer release; this one "
            f"reads up to version {_VERSION}. Upgrade dtwin-jax."
        )
    if int(match[1]) < 2 or not match[2]:
        raise _altered(path)
    return int(match[2])


class _Reader:
    """The lines of a ledger, from where it last stopped. A `whole` one is read into memory."""

    def __init__(self, path: File, handle: _Handle, whole: bool = False) -> None:
        self.path, self.handle, self.end, self.entries = path, handle, _START, []
        data = handle.whole() if whole else b""
        read = (lambda offset, size: data[offset : offset + size]) if whole else handle.read
        with self._checked():
            head = self._next()
            self.origin = _Origin(path, Model(head["nominal"]), read)
            self.baseline = self._entry() if head.get("baseline") else None

    @contextlib.contextmanager
    def _checked(self) -> Iterator[None]:
        try:
            yield
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
            if str(error).startswith(os.fspath(self.path)):
                raise
            message = f"{os.fspath(self.path)} is not a valid history file ({error}). {RESTORE}"
            raise InputError(message) from None

    def _next(self) -> Any:
        line = self.handle.line(self.end)
        if _sum(line[65:]).encode() != line[:64]:
            raise _altered(self.path)
        self.end += len(line) + 1
        return json.loads(line[65:].decode())

    def _entry(self) -> Entry:
        line = self._next()
        kept: Any = _Stored(self.origin, line, self.end)
        self.end += abs(int(line["bytes"]))
        return Entry(times.unpacked(line["at"]), kept, str(line["digest"]))

    def advance(self, length: int) -> None:
        with self._checked():
            while self.end < length:
                self.entries.append(self._entry())
            if self.end != length or not self.entries or not self.handle.read(length - 1, 1):
                raise _altered(self.path)


def is_saved(path: File) -> bool:
    """Whether it is a file of this package's own, rather than a record."""
    if not os.path.isfile(path):
        return False
    with contextlib.suppress(OSError, zipfile.BadZipFile), Path(path).open("rb") as file:
        return (
            bool(_FIRST_LINE.match(file.read(_START))) or HEADER in zipfile.ZipFile(file).namelist()
        )
    return False


def read_any(path: File, others: Mapping[Format, Callable[[Any], T]]) -> Timeline | T:
    """A history of any version, or one of the other kinds. All of it is read and checked."""
    try:
        handle = _Handle.of(path)
        length = _length(path, handle.read(0, _START))
    except OSError:
        handle = length = None  # read_archive names the cause
    if handle is None or length is None:
        return read_archive(path, {**others, _ARCHIVE: _version_1})
    reader = _Reader(path, handle, whole=True)
    reader.advance(length)
    for entry in filter(None, [reader.baseline, *reader.entries]):
        entry.kept.archive()
    check_times([entry.at for entry in reader.entries])
    return Timeline(reader.origin.nominal, reader.entries, baseline=reader.baseline)


def _version_1(content: Mapping[str, Any]) -> Timeline:
    nominal, entries = Model(content["nominal"]), []
    for each in content["inspections"]:
        found = schema.unpacked(schema.TWIN.migrated(each["twin"], 1))
        if not same_model(nominal, found.nominal):
            raise ValueError("an inspection has another nominal model")
        entries.append(Entry(times.unpacked(each["at"]), InMemory(found), str(each["digest"])))
    if not entries:
        raise ValueError("it has no inspection")
    check_times([entry.at for entry in entries])
    return Timeline(nominal, entries)


class Ledger:
    """The history of `nominal` at `path`. `entries` are those last read, in the order of adding.

    Without a `baseline`, it takes the one that the file has when it is first read.
    """

    def __init__(self, path: File, nominal: Model, baseline: Entry | None = None) -> None:
        if not isinstance(path, (str, os.PathLike)):
            raise InputError(f"path must name a file, not a {type(path).__name__}.")
        self.path, self.nominal, self.baseline = path, nominal, baseline
        self._unread = True
        self.entries: list[Entry] = []
        self._reader: _Reader | None = None

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """The system frees the lock when its holder dies."""
        target = Path(os.path.realpath(self.path))
        try:
            check_writable(self.path)  # or the lock would make a missing folder
            with filelock.FileLock(
                target.with_name(f".{target.name[:60]}.lock"), timeout=_PATIENCE
            ):
                yield
        except filelock.Timeout:
            raise InputError(
                f"Another process has held {os.fspath(self.path)} for {_PATIENCE} s. End it, and "
                "run this again."
            ) from None
        except OSError as error:
            raise InputError(
                f"Cannot write {os.fspath(self.path)}: {error.strerror}. Name a file in a folder "
                "that exists, has room, and that you may write to."
            ) from error

    def read(self) -> list[Entry]:
        """Only lines that are new since the last call are read, and no twin."""
        first, self._unread = self._unread, False
        try:
            handle = _Handle.of(self.path)
            length = _length(self.path, handle.read(0, _START))
        except FileNotFoundError:
            self._reader = None
            return self.entries
        except OSError as error:
            raise InputError(f"Cannot read {os.fspath(self.path)}: {error.strerror}.") from None
        if length is None:
            old = read_archive(self.path, {_ARCHIVE: _version_1})
            check_model(self.nominal, old.nominal, os.fspath(self.path))
            check_same_baseline(self.baseline, None, os.fspath(self.path))
            self._reader, self.entries = None, [*old.entries]
            return self.entries
        if not self._reader or self._reader.handle is not handle:
            self._reader = _Reader(self.path, handle)
            check_model(self.nominal, self._reader.origin.nominal, os.fspath(self.path))
            if first and self.baseline is None:
                self.baseline = self._reader.baseline
            check_same_baseline(self.baseline, self._reader.baseline, os.fspath(self.path))
        self._reader.advance(length)
        self.entries = self._reader.entries
        return self.entries

    def append(self, new: Sequence[Entry]) -> None:
        """Hold the lock, and `read` first."""
        check_times([entry.at for entry in (*self.entries, *new)])
        if self._reader is None:
            self.entries = [*self.entries, *new]
            write_atomically(self.path, self._whole(self.entries))
            return
        added, end = b"".join(map(_block, new)), self._reader.end
        with Path(self.path).open("r+b") as file:
            file.truncate(end)
            for offset, data in ((end, added), (0, _first_line(end + len(added)))):
                file.seek(offset)
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
        self._reader.end += len(added)
        self.entries += new

    def replace(self, entries: Iterable[Entry]) -> None:
        content = self._whole(entries)
        with self.locked() if Path(self.path).is_file() else contextlib.nullcontext():
            write_atomically(self.path, content)

    def _whole(self, entries: Iterable[Entry]) -> bytes:
        head = _line({"nominal": tables_of(self.nominal), "baseline": self.baseline is not None})
        body = b"".join([head, *map(_block, filter(None, [self.baseline, *entries]))])
        return _first_line(_START + len(body)) + body
