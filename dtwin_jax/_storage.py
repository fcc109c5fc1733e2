"""Versioned files: a ZIP of one JSON header and NumPy arrays, with a digest and without pickle."""

import contextlib
import functools
import hashlib
import io
import json
import os
import zipfile
import zlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ._atomic import write_atomically
from ._errors import InputError

MAX_BYTES = 2**31
RESTORE = "Restore it from a backup, or make it again from the records."
HEADER, _DIGEST = "header.json", "sha256"
_MALFORMED = (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError)
_UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, *_MALFORMED)

T = TypeVar("T")


@dataclass(frozen=True)
class Format:
    """A kind of file. Its first migration takes content from version 1 to 2, and so on."""

    kind: str
    migrations: tuple[Callable[[Any], Any], ...]

    @property
    def version(self) -> int:
        return 1 + len(self.migrations)

    def migrated(self, content: Any, version: int) -> Any:
        """Content that was stored under `version`, as the current version has it."""
        if not 1 <= version <= self.version:
            raise ValueError(f"this release knows no version {version} of a {self.kind}")
        for migration in self.migrations[version - 1 :]:
            content = migration(content)
        return content


def write_archive(path: str | os.PathLike[str], form: Format, content: Any) -> None:
    write_atomically(path, archived(form, content))


def archived(form: Format, content: Any) -> bytes:
    """Of dicts, lists, text, finite numbers and arrays."""
    members: dict[str, bytes] = {}

    def set_aside(array: Any) -> Any:
        if isinstance(array, np.generic):
            return array.item()
        name, buffer = f"{len(members)}.npy", io.BytesIO()
        np.save(buffer, np.asarray(array), allow_pickle=False)
        members[name] = buffer.getvalue()
        return {"$array": name}

    header = {"format": f"dtwin-{form.kind}", "version": form.version, "content": content}
    members[HEADER] = json.dumps(header, default=set_aside, allow_nan=False).encode()
    members[_DIGEST] = _digest(members)
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, data in members.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return packed.getvalue()


def check_shapes(owner: Any, arrays: Mapping[str, str], sizes: Mapping[str, int]) -> None:
    """`arrays` names each attribute's axes. Those of one name must agree, and with `sizes`."""
    known = dict(sizes)
    for key, axes in arrays.items():
        for axis, size in zip(axes.split(), getattr(owner, key).shape, strict=True):
            if known.setdefault(axis, size) != size:
                raise ValueError(f"{key} has the wrong shape")


def part_of(data: bytes, form: Format, keys: Iterable[str]) -> dict[str, Any] | None:
    """Some keys of an archive's content, with the other arrays left packed.

    None if that is not possible, as for an earlier version: `read_archive` then does or says more.
    """
    with contextlib.suppress(*_UNREADABLE), zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            return None
        header = json.loads(archive.read(HEADER))
        if (header["format"], header["version"]) == (f"dtwin-{form.kind}", form.version):
            wanted = json.dumps({key: header["content"][key] for key in keys})
            return json.loads(wanted, object_hook=functools.partial(_fetched, archive.read))
    return None


def read_archive(
    path: str | os.PathLike[str],
    builders: Mapping[Format, Callable[[Any], T]],
    data: bytes | None = None,
) -> T:
    """Open a file of one of the kinds in `builders`, and build its object from the content.

    With `data`, the archive is that part of the file.
    """
    formats = {form.kind: form for form in builders}
    source, wanted = os.fspath(path), " or ".join(formats)
    try:
        with zipfile.ZipFile(path if data is None else io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise InputError(f"{source} unpacks to more than 2 GiB, the limit for a {wanted}.")
            members = {name: archive.read(name) for name in archive.namelist()}
        header = json.loads(members[HEADER])
        kind, version = header["format"].removeprefix("dtwin-"), int(header["version"])
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot read {source}: {error.strerror}.") from None
    except _UNREADABLE:
        raise InputError(
            f"{source} is truncated or damaged, or is not a {wanted} file. {RESTORE}"
        ) from None
    if kind not in formats:
        raise InputError(f"{source} holds a {kind}, and a {wanted} is needed here.")
    form = formats[kind]
    if version > form.version:
        raise InputError(
            f"{source} has format version {version}, from a newer release; this one reads up to "
            f"version {form.version}. Upgrade dtwin-jax."
        )
    if members.pop(_DIGEST, None) != _digest(members):
        raise InputError(f"{source} was altered after it was saved: its digest differs. {RESTORE}")

    try:
        fetch = functools.partial(_fetched, members.__getitem__)
        content = json.loads(members[HEADER], object_hook=fetch)["content"]
        return builders[form](form.migrated(content, version))
    except (MemoryError, *_MALFORMED) as error:
        raise InputError(f"{source} is not a valid {kind} file ({error}). {RESTORE}") from None


def _fetched(member: Callable[[str], bytes], value: Any) -> Any:
    if not isinstance(value, dict) or set(value) != {"$array"}:
        return value
    return np.load(io.BytesIO(member(value["$array"])), allow_pickle=False)


def _digest(members: Mapping[str, bytes]) -> bytes:
    digest = hashlib.sha256()
    for name in sorted(members):
        digest.update(name.encode() + hashlib.sha256(members[name]).digest())
    return digest.hexdigest().encode()
