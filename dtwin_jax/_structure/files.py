"""Read matrices from Matrix Market, NPZ and MAT files. They are data, and nothing in them runs."""

import re
import sys
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import scipy  # which loads `io` only on first use
from scipy import sparse

from .._child import in_child, send
from .._errors import InputError, suggest
from .stored import as_matrix, check_rows, next_matrix
from .structure import Sparse

_NAME = re.compile(r"(?P<file>.+\.(?P<kind>mtx|mm|mtx\.gz|npz|mat))(?::(?P<variable>\w+))?", re.I)
_MOST_ENTRIES = 5 * 10**7
_DAMAGED = (
    ValueError,
    LookupError,
    TypeError,
    EOFError,
    OverflowError,
    zipfile.BadZipFile,
    zlib.error,
)


def is_file_name(value: Any) -> bool:
    return isinstance(value, str) and bool(_NAME.fullmatch(value))


class MatrixFiles:
    """Those in one folder, each read once. `model.mat:K` names one of a file's variables."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._read: dict[Path, dict[str, Any]] = {}

    def matrix(self, name: Any, title: str) -> Sparse:
        if not (match := isinstance(name, str) and _NAME.fullmatch(name)):
            raise InputError(
                f"{title} is {str(name)[:80]!r}. Name a Matrix Market, NPZ or MAT file, as "
                '"K.mtx", "K.npz" or "model.mat:K".'
            )
        path = self._folder / match["file"].replace("\\", "/")
        if not path.is_file():
            raise InputError(
                f"{title}: there is no file {path}. Paths are relative to the model file."
            )
        if path not in self._read:
            reader = {"npz": _numpy, "mat": _matlab}.get(match["kind"].lower(), _market)
            try:
                self._read[path] = reader(path)
            except InputError:
                raise
            except (OSError, *_DAMAGED) as error:
                raise InputError(
                    f"{title}: cannot read a matrix from {path} ({error}). Export it again."
                ) from None
        held, variable = self._read[path], match["variable"]
        if variable is None and len(held) == 1:
            (variable,) = held
        if variable not in held:
            raise InputError(
                f"{title}: {path} holds the matrices {', '.join(list(held)[:20]) or '(none)'}."
                f'{suggest(variable or "", held)} Name one, as "{match["file"]}:NAME".'
            )
        return as_matrix(held[variable], f"{title} ({name})")


def _market(path: Path) -> dict[str, Any]:
    rows, columns, entries, _, field, _ = scipy.io.mminfo(path)
    check_rows(max(rows, columns), str(path))
    if entries > _MOST_ENTRIES or field == "pattern":
        raise ValueError(f"it has no values, or more than {_MOST_ENTRIES:,}")
    return {"matrix": scipy.io.mmread(path)}


def _numpy(path: Path) -> dict[str, Any]:
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > 16 * _MOST_ENTRIES:
            raise ValueError(f"it has more than {_MOST_ENTRIES:,} values")
    with np.load(path, allow_pickle=False) as arrays:
        if {"format", "shape", "data"} <= set(arrays):
            return {"matrix": sparse.load_npz(path)}
        return dict(arrays)


def _matlab(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        if file.read(10) == b"MATLAB 7.3":
            return _hierarchical(path)
    # In a child process, because a damaged file can crash SciPy's parser.
    stream = in_child(convert, path)
    return {name: next_matrix(stream) for name in np.load(stream, allow_pickle=False).tolist()}


def convert() -> None:
    """In the child: write as NPY the matrices' names, and the entries of each."""
    matrices = {
        name: sparse.coo_array(value)
        for name, value in scipy.io.loadmat(sys.argv[1]).items()
        if getattr(value, "ndim", 0) == 2 and value.dtype.kind in "biufc"
    }
    send([[*matrices]])
    for matrix in matrices.values():
        send([matrix.shape, matrix.row, matrix.col, matrix.data])


def _hierarchical(path: Path) -> dict[str, Any]:
    try:
        import h5py
    except ImportError:
        raise InputError(
            f'{path} is of version 7.3, which needs h5py: pip install "dtwin-jax[hdf5]".'
        ) from None

    def array(group: Any, name: str) -> np.ndarray:
        # Links and external storage would read other files than the one that was named.
        node = group[name] if isinstance(group.get(name, getlink=True), h5py.HardLink) else None
        if not isinstance(node, h5py.Dataset) or node.external or node.is_virtual:
            raise ValueError(f"{name} is not stored in it")
        if (node.size or 0) > _MOST_ENTRIES:
            raise ValueError(f"{name} has more than {_MOST_ENTRIES:,} values")
        return node[()]

    held = {}
    with h5py.File(path, "r") as file:
        for name in (str(n) for n in file if isinstance(file.get(n, getlink=True), h5py.HardLink)):
            node: Any = file[name]
            if "MATLAB_sparse" in node.attrs:
                values, rows, starts = (array(node, key) for key in ("data", "ir", "jc"))
                shape = int(node.attrs["MATLAB_sparse"]), len(starts) - 1
                held[name] = sparse.csc_array((values, rows.astype(int), starts.astype(int)), shape)
            elif isinstance(node, h5py.Dataset) and node.ndim == 2 and node.dtype.kind == "f":
                held[name] = array(file, name).T
    return held
