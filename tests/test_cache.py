"""The command's cache of compiled programs."""

import importlib.util
import os
import subprocess
import sys

import jax
import pytest

import dtwin_jax as dt
from dtwin_jax import _cache, _compute
from dtwin_jax._sampler import driver

PROGRAM = """
import jax, numpy as np
from dtwin_jax._cache import keeping_programs
from dtwin_jax._compute import kernel

@kernel
def shelved(values):
    print("traced")
    return {"sum": values["a"].sum()}

def plain(values):
    return 2 * values

with keeping_programs(), jax.enable_x64(True):
    shelved.expect({"a": np.zeros(3)})
    print(*[shelved({"a": np.ones(size)})["sum"] for size in (2, 3)], jax.jit(plain)(4.0))
"""


def test_programs_are_reused_without_tracing_and_half_written_ones_are_replaced(tmp_path):
    def run():
        environment = {**os.environ, "JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
        done = subprocess.run(
            [sys.executable, "-c", PROGRAM], env=environment, capture_output=True, text=True
        )
        assert done.stdout.endswith("2.0 3.0 8.0\n"), done.stderr
        assert "cache" not in done.stderr
        return done.stdout.count("traced")

    assert run() == 2
    entries = [*tmp_path.glob("*.dtwin"), *tmp_path.glob("jit_plain-*")]
    assert len(entries) == 3
    for path in entries:
        path.write_bytes(path.read_bytes()[:100])
    assert run() == 2
    assert all(path.stat().st_size > 100 for path in entries)
    assert run() == 0


@pytest.fixture
def settings(monkeypatch, tmp_path):
    """Stands in for JAX's, so that no test reaches the folder that it names."""
    values = {**jax.config.values, "jax_compilation_cache_dir": None}
    monkeypatch.setattr(type(jax.config), "values", values)
    monkeypatch.setattr(type(jax.config), "update", staticmethod(values.__setitem__))
    monkeypatch.setattr(_cache.platformdirs, "user_cache_dir", lambda name: tmp_path / name)
    monkeypatch.chdir(tmp_path)
    return values


@pytest.mark.parametrize("named", [False, True])
def test_the_oldest_programs_go_and_other_files_stay(settings, monkeypatch, tmp_path, named):
    monkeypatch.setattr(_cache, "_MOST_BYTES", 250)
    (folder := tmp_path / "dtwin").mkdir()
    settings["jax_compilation_cache_dir"] = str(folder) if named else None
    for age, name in enumerate(["a.dtwin", "b.dtwin", "c-cache", "d.dtwin", "notes.txt"]):
        (folder / name).write_bytes(bytes(100))
        os.utime(folder / name, (1000 - age, 1000 - age))
    with _cache.keeping_programs():
        assert settings["jax_compilation_cache_dir"] == str(folder)
    left = {path.name for path in folder.iterdir()}
    assert left == {"a.dtwin", "b.dtwin", "notes.txt", *["c-cache"] * named}


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("jax_compilation_cache_dir", "gs://bucket/programs"),
        ("jax_enable_compilation_cache", False),
        ("jax_compilation_cache_max_size", 0),
    ],
)
def test_the_settings_of_jax_hold(settings, monkeypatch, tmp_path, name, value):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: True)
    settings[name] = value
    with _cache.keeping_programs():
        assert settings[name] == value
        assert _cache.shelf is None
    assert not list(tmp_path.iterdir())


def test_a_remote_folder_names_the_package_that_it_needs(settings, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    settings["jax_compilation_cache_dir"] = "gs://bucket/programs"
    with pytest.raises(dt.InputError, match="etils"), _cache.keeping_programs():
        pass


def test_the_sampler_that_is_made_meanwhile_is_the_one_that_an_update_needs(duffing, monkeypatch):
    seen = []

    class Spy:
        def expect(self, *args, **kwargs):
            seen.append((jax.tree.map(_compute._kind, args), sorted(kwargs.items())))

        def __call__(self, *args, **kwargs):
            self.expect(*args, **kwargs)
            return run(*args, **kwargs)

    run = driver._run_batch
    monkeypatch.setattr(driver, "_run_batch", Spy())
    dt.update(duffing.nominal, duffing.records)
    expected, used = map(repr, seen)
    assert expected == used
