"""Versioned files: a ZIP of one JSON header and NumPy arrays, with a digest and without pickle."""

import hashlib
import io
import json
import os
import zipfile
import zlib
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from ._atomic import write_atomically
from ._errors import InputError

VERSIONS = {"twin": 1, "history": 1}
MAX_BYTES = 2**31
_HEADER, _DIGEST = "header.json", "sha256"

T = TypeVar("T")


def write_archive(path: str | os.PathLike[str], kind: str, content: Any) -> None:
    """Store dicts, lists, text, finite numbers and arrays."""
    members: dict[str, bytes] = {}

    def set_aside(array: Any) -> Any:
        if isinstance(array, np.generic):
            return array.item()
        name, buffer = f"{len(members)}.npy", io.BytesIO()
        np.save(buffer, np.asarray(array), allow_pickle=False)
        members[name] = buffer.getvalue()
        return {"$array": name}

    header = {"format": f"dtwin-{kind}", "version": VERSIONS[kind], "content": content}
    members[_HEADER] = json.dumps(header, default=set_aside, allow_nan=False).encode()
    members[_DIGEST] = _digest(members)
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, data in members.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    write_atomically(path, packed.getvalue())


def read_archive(path: str | os.PathLike[str], builders: Mapping[str, Callable[[Any], T]]) -> T:
    """Open a file of one of the kinds in `builders`, and build its object from the content."""
    source, wanted = os.fspath(path), " or ".join(builders)
    remedy = "Restore it from a backup, or make it again from the records."
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise InputError(f"{source} unpacks to more than 2 GiB, the limit for a {wanted}.")
            members = {name: archive.read(name) for name in archive.namelist()}
        header = json.loads(members[_HEADER])
        kind, version = header["format"].removeprefix("dtwin-"), int(header["version"])
    except InputError:
        raise
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"Cannot read {source}: {error.strerror}.") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, *_MALFORMED):
        raise InputError(
            f"{source} is truncated or damaged, or is not a {wanted} file. {remedy}"
        ) from None
    if kind not in builders:
        raise InputError(f"{source} holds a {kind}, and a {wanted} is needed here.")
    if version > VERSIONS[kind]:
        raise InputError(
            f"{source} has format version {version}, from a newer release; this one reads up to "
            f"version {VERSIONS[kind]}. Upgrade dtwin-jax."
        )
    if members.pop(_DIGEST, None) != _digest(members):
        raise InputError(f"{source} was altered after it was saved: its digest differs. {remedy}")

    def fetch(table: dict[str, Any]) -> Any:
        if set(table) != {"$array"}:
            return table
        return np.load(io.BytesIO(members[table["$array"]]), allow_pickle=False)

    try:
        return builders[kind](json.loads(members[_HEADER], object_hook=fetch)["content"])
    except (MemoryError, *_MALFORMED) as error:
        raise InputError(f"{source} is not a valid {kind} file ({error}). {remedy}") from None


_MALFORMED = (
    ValueError,
    KeyError,
    IndexError,
    TypeError,
    AttributeError,
    OverflowError,
    RecursionError,
)


def _digest(members: Mapping[str, bytes]) -> bytes:
    digest = hashlib.sha256()
    for name in sorted(members):
        digest.update(name.encode() + hashlib.sha256(members[name]).digest())
    return digest.hexdigest().encode()
