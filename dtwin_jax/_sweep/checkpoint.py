"""A folder that keeps finished runs: the settings as JSON, and one NumPy archive per chunk."""

import hashlib
import io
import json
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import Bool, Float

from .._atomic import write_atomically
from .._errors import InputError

_SETTINGS = "sweep.json"


class Table(NamedTuple):
    """All runs of a sweep, filled in as they finish."""

    done: Bool[np.ndarray, " run"]
    pip: Float[np.ndarray, "run term"]
    coefficients: Float[np.ndarray, "run term"]

    def enter(self, runs: np.ndarray, pip: np.ndarray, coefficients: np.ndarray) -> None:
        self.pip[runs], self.coefficients[runs], self.done[runs] = pip, coefficients, True


def digest(*parts: Any) -> str:
    """A name for arrays, and for anything else whose `repr` says all about it."""
    contents = [np.asarray(p).tobytes() if isinstance(p, np.ndarray) else p for p in parts]
    return hashlib.sha256(repr(contents).encode()).hexdigest()[:16]


class Checkpoint:
    """Only the first process touches the folder, so the hosts need no common file system."""

    def __init__(self, folder: str | os.PathLike[str], settings: Mapping[str, Any]) -> None:
        if not isinstance(folder, (str, os.PathLike)):
            raise InputError(f"checkpoint must be the path of a folder, not {folder!r}.")
        self._folder, self._settings = Path(folder), settings

    def restored(self, table: Table) -> Table:
        fault = None
        if jax.process_index() == 0:
            try:
                self._check_settings()
                self._read_into(table)
            except InputError as error:
                fault = error
        if jax.process_count() > 1:
            failed, table = multihost_utils.broadcast_one_to_all((fault is not None, table))
            if failed and fault is None:
                fault = InputError(f"Process 0 cannot use {self._folder}. Its log says why.")
        if fault is not None:
            raise fault
        return Table(*map(np.array, table))

    def save(self, runs: np.ndarray, table: Table) -> None:
        if jax.process_index() == 0:
            buffer = io.BytesIO()
            np.savez(buffer, runs=runs, pip=table.pip[runs], coefficients=table.coefficients[runs])
            write_atomically(self._folder / f"runs-{runs[0]:06}.npz", buffer.getvalue())

    def _check_settings(self) -> None:
        folder, path = self._folder, self._folder / _SETTINGS
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if not path.exists() and not any(folder.glob("runs-*.npz")):
                write_atomically(path, json.dumps(self._settings, indent=1) + "\n")
            stored = dict(json.loads(path.read_bytes()))
        except InputError:
            raise
        except OSError as error:
            raise InputError(
                f"Cannot use {error.filename} for the checkpoint: {error.strerror}. "
                "Name a new folder that you may write to."
            ) from None
        except (ValueError, TypeError):
            raise InputError(f"{path} is damaged. Name a new folder to start again.") from None
        changes = [
            f"{name} ({stored.get(name)} there, {value} here)"
            for name, value in self._settings.items()
            if stored.get(name) != value
        ]
        if changes:
            raise InputError(
                f"The checkpoint {folder} is of a sweep that differs in {', '.join(changes)}. "
                "Use its settings, or name a new folder."
            )

    def _read_into(self, table: Table) -> None:
        for path in sorted(self._folder.glob("runs-*.npz")):
            try:
                with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as chunk:
                    table.enter(chunk["runs"], chunk["pip"], chunk["coefficients"])
            except (OSError, EOFError, ValueError, TypeError, LookupError, zipfile.BadZipFile):
                raise InputError(
                    f"{path} is damaged. Delete it, and the sweep repeats the runs that it held."
                ) from None
