"""The choice of a device, and the programs that a GPU would get. The sweep has its own test."""

import re
import types

import jax
import numpy as np
import pytest

from dtwin_jax import _compute, _devices
from dtwin_jax._formulations.spectral import fit
from dtwin_jax._kalman import abreast
from dtwin_jax._loops import stacked
from dtwin_jax._sampler import chains
from scripts import check_device

PROGRAMS = {
    "filtered": {"run_filter", "whiten", "whiten_given", "likelihood_gradient", "_swept"},
    "spectral": {"fit_of", "information_of"},
    "sampler": {"_run_batch"},
    "forecast": {"run_block"},
    "reliability": {"largest_margins"},
}


@pytest.fixture(scope="module")
def cases():
    return check_device.cases()


@pytest.mark.parametrize("path", PROGRAMS)
def test_a_path_lowers_for_cuda(cases, path, monkeypatch):
    calls, run = {}, _compute.Kernel.__call__

    def kernel(self, *args, **kwargs):
        calls[self.inner.__name__] = self._function, self._static, args, kwargs
        return run(self, *args, **kwargs)

    def recorded(function):
        def call(*args):
            calls[function.__name__] = function, (), args, {}
            return function(*args)

        return call

    monkeypatch.setattr(_compute.Kernel, "__call__", kernel)
    for name in PROGRAMS["spectral"]:
        monkeypatch.setattr(fit, name, recorded(getattr(fit, name)))
    cases[path]()
    if path == "filtered":  # as for a long record
        space, belief, block = calls["run_filter"][2]
        given = space, belief, stacked([block] * abreast.LANES), np.ones(abreast.LANES - 1, bool)
        calls["_swept"] = abreast._swept._function, (), given, {}
    for module in (_compute, chains):
        monkeypatch.setattr(module, "device", lambda: types.SimpleNamespace(platform="gpu"))
    for name in PROGRAMS[path]:
        function, static, args, kwargs = calls[name]
        # A new function, since JAX keeps the trace that it made for the CPU.
        fresh = _compute.Kernel(lambda *a, f=function, **k: f(*a, **k), static)
        assert fresh.outer is fresh.inner  # which has no compiler options
        with jax.enable_x64(True):
            text = jax.export.export(fresh.outer, platforms=["cuda"])(*args, **kwargs).mlir_module()
        assert not re.findall(r"xla_cpu|@\w*(?:lapack|callback)", text), name


def test_narrow_work_stays_on_the_cpu_unless_a_device_is_chosen(monkeypatch):
    monkeypatch.setattr(_devices, "_cpu_and_accelerator", lambda: ("cpu", "gpu"))
    with _devices.device_for(4):
        assert jax.default_device.value == "cpu"
        with _devices.device_for(10**6):
            assert jax.default_device.value == "gpu"
    assert jax.default_device.value is None
    for chosen, width in (("gpu", 4), ("cpu", 10**6)):
        with jax.default_device(chosen), _devices.device_for(width):
            assert jax.default_device.value == chosen
