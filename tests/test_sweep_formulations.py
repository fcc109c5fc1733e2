"""A run of the sweep against `update` on the same noisy records, and its program for CUDA."""

import dataclasses
import re

import jax
import numpy as np
import pytest

import dtwin_jax as dt
from dtwin_jax._findings.assemble import _point_estimate
from dtwin_jax._formulations import METHODS
from dtwin_jax._inputs import InputSpectrum, polynomials
from dtwin_jax._sampler import Chains
from dtwin_jax._sweep import program
from dtwin_jax._sweep.entry import _task
from dtwin_jax._sweep.filter.plan import input_spectrum
from dtwin_jax._sweep.noise import channels_of, keys_of, noise_on
from dtwin_jax._sweep.posterior import Sampling, _summary
from dtwin_jax._sweep.truth import true_coefficients


@pytest.fixture(scope="module")
def duffing():
    return dt.examples.duffing(noise=0)


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


def noisy(example, level, replicate=0):
    """The example as one run of a sweep sees it, and the key of its noise."""
    observations = _task(example, None).observations
    clean, names = channels_of(observations), [*observations.sensors, *example.nominal.inputs]
    with jax.enable_x64(True):
        key, _ = keys_of(np.uint32(0), np.float64(level), np.uint32(replicate))
        tables = clean + np.asarray(noise_on(clean, key, level))
    time = example.records[0].time
    records = [dt.Record(time, dict(zip(names, table.T, strict=True))) for table in tables]
    return dataclasses.replace(example, records=records), key


def planned(example, method):
    task = _task(example, None)
    truth = true_coefficients(task.model, task.terms, example.change)
    return program.plan_of(task, truth, method, "sensors")


def test_a_level_is_a_share_of_each_channels_deviation(duffing):
    clean, rough = duffing.records[0], noisy(duffing, 0.3)[0].records[0]
    shares = [np.std(rough[name] - clean[name]) / np.std(clean[name]) for name in clean.channels]
    np.testing.assert_allclose(shares, [0.3] * 3, rtol=0.08)


def test_the_filter_agrees_with_update(duffing):
    levels = [0.05, 0.3]
    result = dt.sweep(duffing, levels, 2)
    for row, replicate in np.ndindex(2, 2):
        twin = dt.update(duffing.nominal, noisy(duffing, levels[row], replicate)[0].records)
        (cubic,) = twin.terms
        (column,) = np.flatnonzero(result.coefficients[row, replicate])
        assert result.terms[column] == cubic.term == "x^3"
        assert abs(result.coefficients[row, replicate, column] - cubic.mean) < 0.5 * cubic.sd
        pip = [each.pip for each in twin.candidates]
        np.testing.assert_allclose(result.pip[row, replicate], pip, atol=0.1)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("derivative", {"sensors": ["x"]}),
        ("kramers-moyal", {"output_only": True, "paths": 2}),
    ],
)
def test_a_direct_run_has_the_regression_of_update(float64, method, options):
    example, level = dt.examples.duffing(noise=0, **options), 1e-5
    plan, (seen, key) = planned(example, method), noisy(example, level)
    found = jax.jit(lambda plan: plan.regressions(key, level, False))(plan).problems
    (part,) = METHODS[method](_task(seen, None)).parts
    norms = np.sqrt(np.diag(part.problem.gram))
    assert np.abs((found.gram[0] - part.problem.gram) / np.outer(norms, norms)).max() < 1e-9
    np.testing.assert_allclose(found.moment[0] / norms, part.problem.moment / norms, atol=1e-5)
    np.testing.assert_allclose(found.energy[0], part.problem.energy, rtol=1e-8)
    assert found.count[0] == part.problem.count


def test_the_filter_finds_a_smooth_input_and_interpolates_it_as_update_does(float64, duffing):
    time = duffing.records[0].time
    force = 50 * np.sin(40 * time) + 30 * np.sin(900 * time)
    records = dt.simulate(duffing.truth, time, force, duffing.initial, input_shape="smooth")
    plan = planned(dataclasses.replace(duffing, records=records), "filter")
    samples = (force + 5 * np.random.default_rng(0).normal(size=len(time)))[:, None]
    expected = polynomials(time, samples, "smooth")[..., 0]
    np.testing.assert_allclose(plan.interpolation(samples), expected, atol=1e-8)
    traced = jax.jit(input_spectrum)
    for series in (samples[:, 0], np.zeros(len(time))):
        for ours, theirs in zip(
            traced(series), vars(InputSpectrum.of(series)).values(), strict=True
        ):
            np.testing.assert_allclose(ours, theirs, atol=1e-10)


@pytest.mark.parametrize("probabilities", [[0.9, 0.1, 0.0], [0.4, 0.35, 0.25]])
def test_the_point_estimate_is_the_twins(float64, probabilities):
    rng = np.random.default_rng(0)
    rival = rng.choice(3, size=400, p=probabilities)
    indices, values = np.stack([rival, 0 * rival + 3, 0 * rival + 5], 1), rng.normal(size=(400, 3))
    dense = np.zeros((400, 6))
    np.put_along_axis(dense, indices, values, axis=1)
    chains = Chains(indices[None], values[None], np.ones((1, 400)), np.zeros(1, bool))
    outcome = jax.jit(_summary, static_argnums=1)(chains, 5)
    np.testing.assert_allclose(outcome.pip, (dense[:, :5] != 0).mean(axis=0))
    np.testing.assert_allclose(outcome.coefficients, _point_estimate(dense[:, :5]))


def test_a_link_is_one_element_or_eight_monomials():
    states = {"x1": "x1'' + 2*x1 - x2 = 0", "x2": "x2'' + x2 - x1 = 0"}
    model = dt.Model.from_equations(states, {})
    change = {"x1": {"x1^3": -1.0, "(x1 - x2)^3": -2.0}, "x2": {"(x1 - x2)^3": 2.0}}
    for library, expected in [
        (dt.Library.default(model), [-2, -1]),
        (dt.Library.polynomial(model), [-6, -6, -3, -2, 2, 2, 6, 6]),
    ]:
        truth = true_coefficients(model, library._terms, change)
        np.testing.assert_allclose(np.sort(truth[truth != 0]), expected)


def test_chunks_shrink_to_fit_the_devices_memory(float64, duffing):
    shared = program.Shared(planned(duffing, "derivative"), dt.Prior(), np.uint32(0))
    few, many = (
        program.Program(shared, Sampling(30, 3000, chains, 32, False, True)).chunk_for(1000)
        for chains in (1, 16)
    )
    # Each kept draw holds an index and a coefficient per slot.
    assert 1 < many < few < 1000 and many * 16 * 2500 * 32 * 12 < 2**30


@pytest.mark.parametrize("method", METHODS)
def test_the_program_lowers_for_cuda(float64, duffing, method):
    plan = planned(duffing, method)
    shared = program.Shared(plan, jax.tree.map(np.float64, dt.Prior()), np.uint32(0))
    runs = program.Runs(np.full(4, 0.1), np.arange(4, dtype=np.uint32), np.ones(4, bool))
    sampling = Sampling(plan.terms.size, 300, 2, 32, signed=method == "derivative", lockstep=True)
    mesh = program.Program(shared, sampling).mesh
    export = jax.export.export(program.compiled_chunk, platforms=["cuda"])
    text = export(shared, runs, sampling, mesh).mlir_module()
    assert "all_gather" in text
    # A GPU would multiply float32 matrices with fewer bits still.
    assert set(re.findall(r"dot_general.*(f\d+)>", text)) == {"f64"}
    assert not [name for name in re.findall(r"custom_call @(\w+)", text) if "lapack" in name]
