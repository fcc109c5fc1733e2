"""A run of the sweep against `update` on the same noisy records, and its program for CUDA."""

import dataclasses
import re

import jax
import numpy as np
import pytest

import dtwin_jax as dt
from dtwin_jax._compute import kernel
from dtwin_jax._findings.pooled import point_estimate
from dtwin_jax._formulations import METHODS
from dtwin_jax._loops import stacked
from dtwin_jax._sampler import Chains
from dtwin_jax._sweep import program
from dtwin_jax._sweep.direct import DirectRun
from dtwin_jax._sweep.entry import _task
from dtwin_jax._sweep.filter import FilterRun, SettledRun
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
    """The example as one run of a sweep sees it."""
    observations = _task(example, None).observations
    clean, names = channels_of(observations), [*observations.sensors, *example.nominal.inputs]
    with jax.enable_x64(True):
        key, _ = keys_of(np.uint32(0), np.float64(level), np.uint32(replicate))
        tables = clean + np.asarray(noise_on(clean, key, level))
    time = example.records[0].time
    records = [dt.Record(time, dict(zip(names, table.T, strict=True))) for table in tables]
    return dataclasses.replace(example, records=records)


def planned(example, method, chains=2):
    task = _task(example, None)
    sampling = Sampling(len(task.terms), 3000, chains, 32, method == "derivative", lockstep=True)
    return program.Program(
        task, method, "sensors", jax.tree.map(np.float64, dt.Prior()), 0, sampling
    )


def test_a_level_is_a_share_of_each_channels_deviation(duffing):
    clean, rough = duffing.records[0], noisy(duffing, 0.3).records[0]
    shares = [np.std(rough[name] - clean[name]) / np.std(clean[name]) for name in clean.channels]
    np.testing.assert_allclose(shares, [0.3] * 3, rtol=0.08)


def shaken(duffing, added, force, **options):
    truth = dt.Model.from_equations({"x": f"x'' + 2*x' + 1000*x = u + {added}"}, inputs=["u"])
    return dt.simulate(truth, duffing.records[0].time, force, duffing.initial, **options)


# Between them, these take every stage of the rounds.
CASES = {
    "noisy": ("-1e5*x^3", {}, 0.3),
    "input shape": ("-1e5*x^3", {"input_shape": "linear"}, 0.01),
    "diffusion": ("-1e5*x^3", {"diffusion": {"x": "40*x"}}, 0.02),
    "weak actuator": ("-0.3*u", {}, 0.05),
}


@pytest.mark.long
def test_the_rounds_give_the_same_regression_compiled_as_from_python(float64, duffing):
    compiled = kernel(FilterRun.regressions)
    others = {"patchwork": ("-2000*max(x - 0.04, 0)", {}, 0.05), "overflow": ("0", {}, 1e200)}
    for name, (added, options, level) in (CASES | others).items():
        records = shaken(duffing, added, duffing.records[0]["u"], **options)
        task = _task(noisy(dataclasses.replace(duffing, records=records), level), None)
        with np.errstate(all="ignore"):
            traced, eager = compiled(FilterRun.of(task)), SettledRun.of(task).regressions()
        assert np.isnan(eager.problems.energy).all() == (name == "overflow")
        np.testing.assert_array_equal(traced.constraints.allowed, eager.constraints.allowed, name)
        for ours, theirs in zip(
            *map(jax.tree.leaves, (traced.problems, eager.problems)), strict=True
        ):
            np.testing.assert_allclose(ours, theirs, rtol=1e-5, err_msg=name)


@pytest.mark.parametrize(("added", "options", "level"), CASES.values(), ids=CASES)
def test_a_filter_run_is_update_on_the_same_record(duffing, added, options, level):
    # The sweep is told of a change that may be untrue, which must not matter.
    records = shaken(duffing, added, duffing.records[0]["u"], **options)
    example = dataclasses.replace(duffing, records=records)
    result = dt.sweep(example, [level], 1)
    terms = dt.Library.default(example.nominal).only("x")  # a sweep seeks no mass or element
    twin = dt.update(example.nominal, noisy(example, level).records, library=terms, chains=2)
    selected = np.array([each.selected for each in twin.candidates])
    np.testing.assert_array_equal(result.coefficients[0, 0] != 0, selected)
    # Only the sampler's random numbers differ: 5,000 draws, worth at least 400 independent ones.
    for found, estimate in zip(result.coefficients[0, 0, selected], twin.terms, strict=True):
        assert found == pytest.approx(estimate.mean, abs=4 * estimate.sd / 400**0.5)
    pip = [each.pip for each in twin.candidates]
    np.testing.assert_allclose(result.pip[0, 0], pip, atol=4 * (2 * 0.25 / 400) ** 0.5)


def test_a_filter_run_that_overflows_is_nan(duffing):
    result = dt.sweep(duffing, [0.05, 1e200], 1)
    assert result.success_rate.tolist() == [1, 0]
    assert np.isnan(result.pip[1]).all()


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("derivative", {"sensors": ["x"]}),
        ("kramers-moyal", {"output_only": True, "paths": 2}),
    ],
)
def test_a_direct_run_has_the_regression_of_update(float64, method, options):
    example, level = dt.examples.duffing(noise=0, **options), 1e-5
    host, seen = planned(example, method), noisy(example, level)
    found = jax.jit(DirectRun.regressions)(host.run(level, 0).data, host.plan).problems
    (part,) = METHODS[method](_task(seen, None)).parts
    norms = np.sqrt(np.diag(part.problem.gram))
    assert np.abs((found.gram[0] - part.problem.gram) / np.outer(norms, norms)).max() < 1e-9
    np.testing.assert_allclose(found.moment[0] / norms, part.problem.moment / norms, atol=1e-5)
    np.testing.assert_allclose(found.energy[0], part.problem.energy, rtol=1e-8)
    assert found.count[0] == part.problem.count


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
    np.testing.assert_allclose(outcome.coefficients, point_estimate(dense[:, :5]))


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
    few, many = (planned(duffing, "derivative", chains).chunk_for(1000) for chains in (1, 16))
    # Each kept draw holds an index and a coefficient per slot.
    assert 1 < many < few < 1000 and many * 16 * 2500 * 32 * 12 < 2**30


@pytest.mark.parametrize("method", METHODS)
def test_the_program_lowers_for_cuda(float64, duffing, method):
    host = planned(duffing, method)
    runs = stacked([host.run(0.1, replicate) for replicate in range(4)])
    # JAX lowers eigenvalues for CUDA, but does not promise that a saved program with them keeps.
    eigenvalues = [jax.export.DisabledSafetyCheck.custom_call("cuhybrid_eig_real")]
    chunk = program.compiled_chunk.outer
    export = jax.export.export(chunk, platforms=["cuda"], disabled_checks=eigenvalues)
    text = export(host.shared, runs, host.sampling, host.mesh).mlir_module()
    assert "xla_cpu" not in text
    assert "all_gather" in text
    # A GPU would multiply float32 matrices with fewer bits still.
    assert set(re.findall(r"dot_general.*(f\d+)>", text)) == {"f64"}
    assert not [name for name in re.findall(r"custom_call @(\w+)", text) if "lapack" in name]
