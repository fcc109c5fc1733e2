"""The command's cache of compiled programs.

JAX's own cache is keyed by the traced program, and tracing takes longer than a small update does.
So kernels are also kept on a shelf in the same folder, under a key that needs no tracing: this
package's source, the libraries, the machine, JAX's settings and the shapes of the arguments.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import importlib.util
import math
import os
import pickle
import platform
import re
import sys
import threading
import warnings
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from ._atomic import write_atomically
from ._errors import InputError

# A model's programs take 1 to 5 MB, so this holds those of a hundred models or more.
_MOST_BYTES = 500 * 10**6
_LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"
_SUFFIX = ".dtwin"
_UNREADABLE = r"Error reading persistent compilation cache entry for '(\w+)'"
_TRACED_LIBRARIES = ("jax", "jaxlib", "diffrax", "equinox", "numpy", "optax")


@dataclass(frozen=True)
class Shelf:
    """Compiled programs, each in a file that is written whole and has a checksum."""

    folder: Path
    # Loads or compiles a program on a second core, before it is needed.
    helper: ThreadPoolExecutor = field(default_factory=lambda: ThreadPoolExecutor(1))

    def program(self, description: str, compile: Callable[[], Any], device: Any) -> Any:
        """The one that fits the description, which is compiled and kept if there is none.

        Its function must have a name of its own: what comes from JAX's cache cannot be saved again.
        """
        parts = description, _surroundings(), device.device_kind, device.client.platform_version
        settings = sorted(i for i in jax.config.values.items() if "_cache" not in i[0])
        key = hashlib.sha256(repr((parts, device.id, settings)).encode()).hexdigest()
        path = self.folder / f"{key}{_SUFFIX}"
        with contextlib.suppress(Exception):  # absent or damaged: either way it is made again
            code, takes, gives = pickle.loads(zlib.decompress(path.read_bytes()))
            program = deserialize_and_load(code, takes, gives, device.client, [device])
            path.touch()
            return program
        with _unknown_to_jax():
            program = compile()
        with contextlib.suppress(InputError, ValueError, NotImplementedError):  # only slower
            stored = pickle.dumps(serialize(program))
            write_atomically(path, zlib.compress(stored, 1))
        return program


shelf: Shelf | None = None
_lock = threading.Lock()
_earlier: list[float] = []  # values of `_LEAST_SECONDS`, one for each compilation under way


@contextlib.contextmanager
def keeping_programs() -> Iterator[None]:
    """Keep what is compiled, in JAX's folder if one is set and else in the user's cache folder."""
    global shelf
    settings = jax.config.values
    named, limit = settings["jax_compilation_cache_dir"], settings["jax_compilation_cache_max_size"]
    if _LEAST_SECONDS.upper() not in os.environ:
        jax.config.update(_LEAST_SECONDS, 0)
    folder = Path(named or platformdirs.user_cache_dir("dtwin"))
    remote = "://" in (named or "")
    if remote and not importlib.util.find_spec("etils"):
        raise InputError(
            f"JAX needs the package etils for the compilation cache {named}. Install "
            "etils[epath], or name a local folder in JAX_COMPILATION_CACHE_DIR."
        )
    if remote or limit == 0 or not settings["jax_enable_compilation_cache"]:
        yield
        return
    if not _usable(folder):  # without a cache, it is only slower
        jax.config.update("jax_compilation_cache_dir", None)
        yield
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    shelf = Shelf(folder)
    try:
        with _repairing(folder), shelf.helper:
            yield
    finally:
        shelf = None
        # JAX's entries in a folder that the user named may be other programs', and JAX bounds them.
        patterns = [f"*{_SUFFIX}"] + ["*-cache"] * (not named and limit < 0)
        _prune(folder, patterns, _MOST_BYTES if limit < 0 else limit)


@contextlib.contextmanager
def _unknown_to_jax() -> Iterator[None]:
    """Keep what is compiled here out of JAX's cache. The setting holds for all threads."""
    with _lock:
        _earlier.append(jax.config.values[_LEAST_SECONDS])
        jax.config.update(_LEAST_SECONDS, math.inf)
    try:
        yield
    finally:
        with _lock:
            jax.config.update(_LEAST_SECONDS, _earlier.pop())


def _usable(folder: Path) -> bool:
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder.is_dir() and os.access(folder, os.W_OK)


@contextlib.contextmanager
def _repairing(folder: Path) -> Iterator[None]:
    """JAX warns of an entry that it cannot read and compiles again, but never replaces the entry.

    The warning names only the function, so all its entries go.
    """
    show = warnings.showwarning

    def repair(message: Warning | str, *details: Any, **more: Any) -> None:
        if not (found := re.match(_UNREADABLE, str(message))):
            return show(message, *details, **more)
        for path in folder.glob(f"{found[1]}-*-cache"):
            with contextlib.suppress(OSError):
                path.unlink()

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _UNREADABLE)
        warnings.showwarning = repair
        yield


def _prune(folder: Path, patterns: list[str], most_bytes: int) -> None:
    """Remove the files that were used longest ago. Another process may be doing the same."""
    entries = []
    for path in (path for pattern in patterns for path in folder.glob(pattern)):
        with contextlib.suppress(OSError):
            status = path.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        if (total := total + size) > most_bytes:
            with contextlib.suppress(OSError):
                path.unlink()


@functools.cache
def _surroundings() -> str:
    """All that a program depends on and that lasts through a process."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        source.update(path.read_bytes())
    versions = [importlib.metadata.version(name) for name in _TRACED_LIBRARIES]
    flags = os.environ.get("XLA_FLAGS")
    return repr((source.hexdigest(), sys.version, versions, _processor(), flags))


def _processor() -> str:
    """Machines that share a home folder need not run the same instructions."""
    with contextlib.suppress(OSError):
        if found := re.search(r"^(flags|Features)\s*:.*", Path("/proc/cpuinfo").read_text(), re.M):
            return found[0]
    return platform.node()
