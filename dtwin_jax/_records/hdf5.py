"""Plain HDF5, NetCDF 4, and MATLAB's version 7.3, which stores cells as references."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .arrays import from_variables
from .formats import require
from .options import Options, check_size
from .record import listing
from .table import Table
from .variables import Variable, flatten, with_texts

_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset")
_NOT_ARRAYS = {"MATLAB_empty", "MATLAB_object_decode", "MATLAB_sparse"}
# Links can name a few groups in more ways than there is time to follow.
_MAX_NODES = 100_000
_MAX_DEPTH = 64


def read_hdf5(path: Path, source: str, options: Options) -> Table:
    h5py = require("h5py", "hdf5", source)
    with contextlib.ExitStack() as files:
        walk = _Walk(h5py, source, path.resolve().parent, files)
        walk.visit("", files.enter_context(h5py.File(path, "r")), ())
        if walk.unreached and not any(variable.shape for variable in walk.found.values()):
            raise InputError(
                f"{source} holds only links that lead nowhere or out of its folder: "
                f"{listing(walk.unreached)}. Put the files that they name beside it."
            )
        table = from_variables(with_texts(walk.found, walk.texts), source, options, walk.skipped)
    if walk.unreached:
        table.notes.append(
            f"Left out, as links to nowhere or out of the folder: {listing(walk.unreached)}."
        )
    if walk.packed:
        table.notes.append(
            f"Fill values, scale factors and offsets are applied to {listing(walk.packed)}."
        )
    return table


class _Packed:
    """A data set that, once loaded, is masked and scaled as its attributes say."""

    def __init__(self, node: Any) -> None:
        self.node, self.shape = node, node.shape

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        stored, about = np.asarray(self.node[()]), self.node.attrs
        fills = [np.ravel(about[key]) for key in _PACKING[:2] if key in about]
        fills += [np.ravel(self.node.fillvalue)] if _has_marked_fill(self.node) else []
        # A fill of -9999.9 equals the samples only once it is rounded as they are.
        fills = [fill.astype(stored.dtype if stored.dtype.kind == "f" else float) for fill in fills]
        missing = np.isin(stored, np.concatenate([np.empty(0, stored.dtype), *fills]))
        if stored.dtype.kind == "i" and _text(about.get("_Unsigned", "")).lower() == "true":
            stored = stored.view(stored.dtype.str.replace("i", "u"))
        scale = np.asarray(about.get("scale_factor", 1), float).squeeze()
        offset = np.asarray(about.get("add_offset", 0), float).squeeze()
        return np.where(missing, np.nan, stored.astype(float) * scale + offset)


class _Walk:
    """Gathers the arrays by their paths, through links too."""

    def __init__(self, h5py: Any, source: str, folder: Path, files: contextlib.ExitStack) -> None:
        self.h5py, self.source, self.folder, self.files = h5py, source, folder, files
        self.found: dict[str, Variable] = {}
        self.texts: dict[str, str] = {}
        self.skipped: list[str] = []
        self.unreached: list[str] = []
        self.packed: list[str] = []
        self.visits = 0

    def visit(self, name: str, node: Any, above: tuple[Any, ...]) -> None:
        self.visits += 1
        if self.visits > _MAX_NODES or len(above) > _MAX_DEPTH:
            raise InputError(
                f"{self.source} has more than {_MAX_NODES:,} entries or {_MAX_DEPTH} levels, the "
                "limit. Export only the channels that you need."
            )
        if node in above:
            return
        if _NOT_ARRAYS & {*node.attrs}:
            self.skipped.append(name)
        elif isinstance(node, self.h5py.Group):
            self._group(name, node, (*above, node))
        elif isinstance(node, self.h5py.Dataset):
            self._data_set(name, node, (*above, node))

    def _group(self, name: str, group: Any, above: tuple[Any, ...]) -> None:
        if "pandas_type" in group.attrs:
            raise InputError(
                f"{self.source} is in pandas' own layout. Load it with pandas.read_hdf, and pass "
                "the frame to read() or save it as Parquet."
            )
        for key, value in group.attrs.items():
            if isinstance(value, np.number) and not key.startswith("MATLAB"):
                self.found[f"{name}/{key}".lstrip("/")] = Variable(np.asarray(value))
        for key in sorted(group):
            path = f"{name}/{key}".lstrip("/")
            if not path.startswith("#"):
                child = self._follow(group, key, _MAX_DEPTH)
                if child is None:
                    self.unreached.append(path)
                else:
                    self.visit(path, child, above)

    def _follow(self, node: Any, path: str, hops: int) -> Any:
        """What `path` leads to, link by link, so that no file outside the folder is opened."""
        node = node.file["/"] if path.startswith("/") else node
        for key in (key for key in path.split("/") if key not in ("", ".")):
            self.visits += 1
            if not isinstance(node, self.h5py.Group) or not hops or self.visits > _MAX_NODES:
                return None
            link = node.get(key, getlink=True)
            if isinstance(link, self.h5py.ExternalLink):
                target = (Path(node.file.filename).parent / link.filename).resolve()
                if not (target.is_relative_to(self.folder) and target.is_file()):
                    return None
                file = self.files.enter_context(self.h5py.File(target, "r"))
                node = self._follow(file, link.path, hops - 1)
            elif isinstance(link, self.h5py.SoftLink):
                node = self._follow(node, link.path, hops - 1)
            else:
                node = node.get(key)
        return node

    def _data_set(self, name: str, node: Any, above: tuple[Any, ...]) -> None:
        about = node.attrs
        # External and virtual data sets name other files, which a record may not make us open.
        unread = node.shape is None or node.external or node.is_virtual
        if unread or _text(about.get("NAME", "")).startswith("This is a netCDF dimension but"):
            self.skipped.append(name)
        elif _text(about.get("MATLAB_class", "")) == "char":
            self.skipped.append(name)
            if node.size < 200:
                self.texts[name] = "".join(map(chr, np.ravel(node[()])))
        elif self.h5py.check_ref_dtype(node.dtype):
            check_size(self.source, columns=node.size + len(self.found))
            for n, reference in enumerate(np.ravel(node[()]), 1):
                self.visit(f"{name}/{n}", node.file[reference], above)
        elif node.dtype.names:
            check_size(self.source, values=node.size * len(node.dtype.names))
            flatten(node[()], name, self.found)
        else:
            packed = node.dtype.kind in "iuf" and (
                any(key in about for key in _PACKING) or _has_marked_fill(node)
            )
            self.packed += [name] if packed else []
            unit = _text(about.get("units", about.get("unit", "")))
            self.found[name] = Variable(_Packed(node) if packed else node, unit)


def _has_marked_fill(node: Any) -> bool:
    """Whether what HDF5 itself puts in unwritten places is a marker; 0 or 1 may be a sample."""
    return abs(float(node.fillvalue)) >= 999


def _text(attribute: Any) -> str:
    first = np.ravel(attribute)[:1].tolist()
    return "".join(t.decode(errors="replace") if isinstance(t, bytes) else str(t) for t in first)
