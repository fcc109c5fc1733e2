"""The paper's two formulations, and bad input to any."""

import itertools
import re

import jax
import numpy as np
import pytest

import dtwin_jax as dt
from dtwin_jax._formulations import direct
from dtwin_jax._terms import Basis
from experiments.common import flat, found

TIME = np.arange(1000) * 1e-3


@pytest.mark.parametrize("sensors", [["x", "x'", "x''"], ["x", "x'"], ["x"]])
def test_derivative_on_clean_data(sensors):
    example = dt.examples.duffing(noise=0, sensors=sensors)
    library = dt.Library.paper(example.nominal)
    twin = dt.update(example.nominal, example.records, method="derivative", library=library)
    assert found(twin) == pytest.approx(flat(example.change), rel=1e-3)
    assert "noisy_states" not in {caveat.code for caveat in twin.warnings}


def test_derivative_joins_equations_through_elements():
    example = dt.examples.two_masses(noise=0)
    twin = dt.update(example.nominal, example.records, method="derivative")
    assert found(twin) == pytest.approx(flat(example.change), rel=1e-3)


def test_derivative_finds_nothing_in_rounding_errors():
    example = dt.examples.duffing(noise=0)
    assert not dt.update(example.truth, example.records, method="derivative").terms


def test_derivative_warns_of_noisy_states(duffing):
    twin = dt.update(duffing.nominal, duffing.records, method="derivative")
    assert "noisy_states" in {caveat.code for caveat in twin.warnings}


@pytest.mark.parametrize("options", [{}, {"solver": "euler-maruyama", "substeps": 1}])
def test_kramers_moyal_feigns_no_damping(options):
    example = dt.examples.duffing(noise=0, output_only=True, paths=60, **options)
    twin = dt.update(example.nominal, example.records, method="kramers-moyal")
    assert found(twin) == pytest.approx(flat(example.change), abs=4 * twin.terms[0].sd)
    assert twin.terms[0].sd < 0.01 * 1e5
    assert twin.diffusion["x"] == pytest.approx(0.5, rel=4 / (2 * 60000) ** 0.5)


def test_kramers_moyal_finds_a_full_state_dependent_diffusion():
    rng, step = np.random.default_rng(0), 2e-3
    paths = np.zeros((2000, 2, 20))
    for before, after in itertools.pairwise(paths):
        shared, own, other = np.sqrt(step) * rng.normal(size=(3, 20))
        after[:] = before * (1 - 5 * step) + [shared + before[0] * own, shared / 2 + other]
    time = step * np.arange(2000)
    records = [dt.Record(time, {"a": a, "b": b}) for a, b in paths.T]
    model = dt.Model.from_equations({"a": "a' = -5*a", "b": "b' = -5*b"})
    twin = dt.update(model, records, method="kramers-moyal")
    assert not twin.terms
    terms = zip(twin._findings.diffusion_terms, twin._findings.diffusion_values, strict=True)
    entries = {(t.first, t.second, str(t.expression)): value for t, value in terms if value}
    truth = {("a", "a", "1"): 1, ("a", "a", "a**2"): 1, ("a", "b", "1"): 0.5, ("b", "b", "1"): 1.25}
    assert entries == pytest.approx(truth, rel=0.2)
    ends = twin.predict(time[:300], draws=2000).draws
    assert np.cov(ends["a"][:, -1], ends["b"][:, -1])[0, 1] == pytest.approx(0.05, abs=0.016)


def test_library_builders_lower_for_cuda(duffing):
    terms = dt.Library.paper(duffing.nominal)._terms
    basis = Basis.of([term.expression for term in terms], ["x", "x'", "u"])
    points = np.ones((8, 3))
    build = jax.jit(lambda *rest: direct.moments(basis, np.ones(len(terms), bool), *rest))
    with jax.enable_x64(True):
        exported = jax.export.export(build, platforms=["cuda"])(points, points, points[:, 0])
    assert exported.out_avals[0].shape == (len(terms) + 3, len(terms) + 3)
    # A GPU would multiply float32 matrices with fewer bits still.
    assert set(re.findall(r"dot_general.*(f\d+)>", exported.mlir_module())) == {"f64"}
    assert "custom_call" not in exported.mlir_module()


def spoiled(values):
    return np.where(np.arange(len(values)) == 7, np.nan, values)


@pytest.mark.parametrize(
    ("spoil", "options", "cause"),
    [
        (lambda c: {"x": c["x"]}, {}, "no column for the input 'u'"),
        (lambda c: {"u": c["u"], "disp": c["x"]}, {}, "no sensor column"),
        (lambda c: c | {"u": spoiled(c["u"])}, {}, "input u is NaN or empty at t = 0.007"),
        (lambda c: c | {"x": spoiled(c["x"])}, {"method": "derivative"}, "x is NaN"),
        (lambda c: c | {"x": np.nan * c["x"]}, {}, "Every sample of the sensor x"),
        (lambda c: {name: v[:5] for name, v in c.items()}, {}, "too few samples: 5"),
        (lambda c: {"x": 0 * c["x"], "u": c["u"]}, {}, "are constant"),
        (lambda c: {"x": c["x"], "u": c["u"]}, {"method": "kramers-moyal"}, "needs every state"),
        (lambda c: c, {"method": "filtre"}, "Did you mean 'filter'"),
        (lambda c: c, {"sensor_noise": {"y": 1}}, "no entry 'y'"),
        (lambda c: c, {"diffusion": {"x": -1}}, "0 or more"),
        (lambda c: c, {"seed": -1}, "whole number"),
    ],
)
def test_bad_input_names_the_cause(duffing, spoil, options, cause):
    channels = spoil(dict(duffing.records[0].channels))
    record = dt.Record(TIME[: len(next(iter(channels.values())))], channels)
    with pytest.raises(dt.InputError, match=cause):
        dt.update(duffing.nominal, record, **options)
