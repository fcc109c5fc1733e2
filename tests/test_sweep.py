"""The sweep as a user meets it: results, chunks, checkpoints, devices, hosts and bad input."""

import dataclasses
import io
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import dtwin_jax as dt

ROOT = Path(__file__).resolve().parents[1]
LEVELS, SEEDS = [0.0, 0.002, 0.2], 3
SETTINGS = {"method": "derivative", "draws": 300}


@pytest.fixture(scope="module")
def example():
    return dt.examples.duffing(noise=0)


@pytest.fixture(scope="module")
def whole(example):
    return dt.sweep(example, LEVELS, SEEDS, **SETTINGS)


def assert_same(result, pip, coefficients):
    np.testing.assert_array_equal(result.pip, pip)
    np.testing.assert_array_equal(result.coefficients, coefficients)


def test_noise_on_the_sensors_defeats_a_regression_that_noise_on_the_target_does_not(
    example, whole
):
    on_target = dt.sweep(example, LEVELS, SEEDS, protocol="target", **SETTINGS)
    assert on_target.success_rate.tolist() == [1, 1, 1]
    assert on_target.error[0].max() < 1e-3 < np.median(on_target.error[2]) < 0.05
    assert whole.success_rate[[0, 2]].tolist() == [1, 0]
    assert whole.pip.shape == (3, SEEDS, len(whole.terms))
    assert whole.truth[whole.terms.index("x^3")] == pytest.approx(-1e5)


def test_a_run_depends_on_seed_level_and_replicate_only(example, whole):
    part = dt.sweep(example, LEVELS[:0:-1], 2, chunk=3, **SETTINGS)
    assert_same(part, whole.pip[:0:-1, :2], whole.coefficients[:0:-1, :2])
    other = dt.sweep(example, LEVELS[1:2], SEEDS, seed=1, **SETTINGS)
    assert len({*whole.error[1], *other.error[0]}) == 2 * SEEDS


def test_noise_that_overflows_fails_its_own_runs_only(example, whole):
    result = dt.sweep(example, [LEVELS[1], 1e200], SEEDS, **SETTINGS)
    np.testing.assert_array_equal(result.pip[0], whole.pip[1])
    assert np.isnan(result.pip[1]).all()
    assert result.success_rate[1] == 0 and (result.error[1] == 1).all()


def test_runs_that_fill_their_slots_are_repeated_with_more(example, monkeypatch):
    library = dt.Library.paper(example.nominal)
    forced = dt.Library.polynomial(example.nominal, 2).names
    for name in forced:
        library = library.force(name)
    monkeypatch.setattr("dtwin_jax._sweep.entry.FIRST_SLOTS", 4)
    result = dt.sweep(example, [0.001], 2, protocol="target", library=library, **SETTINGS)
    for coefficients in result.coefficients[0]:
        assert set(np.array(result.terms)[coefficients != 0]) == {*forced, "x^3"}


def test_success_and_error_count_missed_and_extra_terms():
    found = np.array([[[2.0, -4.4, 0.0], [2.0, -4.0, 0.1], [0.0, -4.0, 0.0], [np.nan] * 3]])
    truth, names = np.array([2.0, -4.0, 0.0]), ("a", "b", "c")
    result = dt.Sweep("filter", "sensors", np.ones(1), names, (("x",),) * 3, truth, found, found)
    assert result.success_rate.tolist() == [0.25]
    np.testing.assert_allclose(result.error, [[0.1, 0.0, 1.0, 1.0]])
    assert "25%" in repr(result)


def test_the_plot_shows_each_sweep(whole):
    figure = whole.plot(dataclasses.replace(whole, protocol="target"))
    success, error = figure.axes
    np.testing.assert_array_equal(success.lines[0].get_ydata(), whole.success_rate)
    assert error.lines[1].get_ydata()[-1] == np.median(whole.error[-1])
    labels = [text.get_text() for text in figure.legends[0].texts]
    assert labels == ["derivative, noise on the sensors", "derivative, noise on the target"]
    figure.savefig(io.BytesIO())


@pytest.fixture
def interrupted(example, tmp_path):
    """A checkpoint with two chunks of two runs."""

    def stop(stage):
        if stage.startswith("4 of"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dt.sweep(example, LEVELS, SEEDS, chunk=2, checkpoint=tmp_path, progress=stop, **SETTINGS)
    return tmp_path


def test_an_interrupted_sweep_resumes_with_nothing_lost(example, whole, interrupted):
    for expected in ([4, 7, 9], [9]):
        stages = []
        settings = SETTINGS | {"chunk": 3, "checkpoint": interrupted, "progress": stages.append}
        assert_same(dt.sweep(example, LEVELS, SEEDS, **settings), whole.pip, whole.coefficients)
        assert stages == [f"{count} of 9 runs" for count in expected]


def test_a_checkpoint_of_other_settings_is_refused_by_name(example, interrupted):
    stiffer = dt.Model.from_equations({"x": "x'' + 2*x' + 1001*x = u"}, {}, ["u"])
    same = {"example": example, "levels": LEVELS, "seeds": SEEDS, **SETTINGS}
    for name, change in {
        "draws": {"draws": 600},
        "seed": {"seed": 1},
        "levels": {"levels": [0.0, 0.002, 0.3]},
        "protocol": {"protocol": "target"},
        "prior": {"prior": dt.Prior.paper()},
        "library": {"library": dt.Library.default(example.nominal).force("x")},
        "records": {"example": dt.examples.duffing(noise=0, seed=1)},
        "nominal model": {"example": dataclasses.replace(example, nominal=stiffer)},
    }.items():
        with pytest.raises(dt.InputError, match=rf"differs in {name} \("):
            dt.sweep(**same | change, checkpoint=interrupted)


def test_a_damaged_chunk_is_named_and_can_be_deleted(example, whole, interrupted):
    chunk = interrupted / "runs-000000.npz"
    chunk.write_bytes(chunk.read_bytes()[:-40])
    with pytest.raises(dt.InputError, match=r"runs-000000\.npz is damaged"):
        dt.sweep(example, LEVELS, SEEDS, checkpoint=interrupted, **SETTINGS)
    chunk.unlink()
    resumed = dt.sweep(example, LEVELS, SEEDS, checkpoint=interrupted, **SETTINGS)
    assert_same(resumed, whole.pip, whole.coefficients)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"levels": []}, "levels must be"),
        ({"levels": 0.1}, "levels must be"),
        ({"levels": [-0.1]}, "levels must be"),
        ({"levels": [np.nan]}, "levels must be"),
        ({"levels": ["5%"]}, "levels must be"),
        ({"seeds": 0}, "seeds must be"),
        ({"chunk": 0}, "chunk must be"),
        ({"method": "kramers_moyal"}, "Did you mean 'kramers-moyal'"),
        ({"protocol": "target"}, "no regression target"),
        ({"example": dt.examples.duffing}, "needs an Example"),
        ({"prior": "paper"}, "prior must be"),
        ({"library": "paper"}, "library must be"),
        ({"checkpoint": __file__}, "Cannot use .* for the checkpoint"),
    ],
)
def test_bad_settings_are_named(example, change, message):
    with pytest.raises(dt.InputError, match=message):
        dt.sweep(**{"example": example, "levels": [0.1]} | change)


def test_what_cannot_be_swept_is_named(example):
    model, record = example.nominal, example.records[0]
    with pytest.raises(dt.InputError, match=r"lacks x\^3 in the equation of x"):
        dt.sweep(example, [0.1], library=dt.Library.polynomial(model, 2))
    with pytest.raises(dt.InputError, match="cannot fit unknowns"):
        dt.sweep(
            example, [0.1], library=dt.Library.custom(model, "sin(w*x)", unknowns={"w": (1, 2)})
        )
    with pytest.raises(dt.InputError, match="one length and one step"):
        dt.sweep(dataclasses.replace(example, records=[record, record.between(0, 0.5)]), [0.1])


# Gloo would otherwise listen on the address of the host's name.
ON_LOOPBACK = """
import functools, runpy
from jaxlib import _jax
make = _jax.make_gloo_tcp_collectives
_jax.make_gloo_tcp_collectives = functools.partial(make, hostname="127.0.0.1")
runpy.run_path("scripts/launch_sweep.py", run_name="__main__")
"""


def launch(devices, *processes):
    """Run the launcher once per list of arguments, all at once, and give what the first printed."""
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    common = ["--levels", *LEVELS, "--seeds", SEEDS, "--method", "derivative", "--draws", 300]
    children = [
        subprocess.Popen(
            [sys.executable, "-c", ON_LOOPBACK, *map(str, [*common, "--chunk", 4, *own])],
            cwd=ROOT,
            env=environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for own in processes
    ]
    try:
        printed = [child.communicate(timeout=280)[0] for child in children]
    finally:
        for child in children:
            child.kill()
    assert not any(child.returncode for child in children), printed
    return printed[0]


def test_three_devices_give_the_result_of_one(whole, tmp_path):
    assert "processes: 1, devices: 3" in launch(3, ["--out", tmp_path])
    with np.load(tmp_path / "sweep.npz") as saved:
        assert_same(whole, saved["pip"], saved["coefficients"])


def test_two_processes_resume_a_checkpoint_to_the_result_of_one(
    whole, interrupted, tmp_path_factory
):
    first, second = tmp_path_factory.mktemp("first"), tmp_path_factory.mktemp("second")
    interrupted.rename(first / "checkpoint")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        cluster = ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--processes", 2]
    printed = launch(
        1, [*cluster, "--process", 0, "--out", first], [*cluster, "--process", 1, "--out", second]
    )
    assert "processes: 2, devices: 2" in printed
    assert [line[0] for line in printed.splitlines() if line.endswith("of 9 runs")] == list("489")
    assert not any(second.iterdir())
    with np.load(first / "sweep.npz") as saved:
        assert_same(whole, saved["pip"], saved["coefficients"])
