"""Clearances, friction that sticks, hysteresis and switches are found, and used like any term."""

import jax
import numpy as np
import pytest

import dtwin_jax as dt
from dtwin_jax._system import System, point_of
from experiments import faults
from experiments.faults import rigs


@pytest.fixture(scope="module")
def found():
    cache = {}

    def twin_of(fault):
        if fault not in cache:
            test = rigs.case([7], fault, 1, "''" if fault == "stick-slip" else "")
            cache[fault] = test, dt.update(test.nominal, test.record)
        return cache[fault]

    return twin_of


@pytest.mark.parametrize("fault", [each for each in rigs.FAULTS if each != "added mass"])
def test_the_fault_is_named_alone_and_is_stored(found, fault, tmp_path):
    test, twin = found(fault)
    sizes = faults.sizes_found(twin, test, fault)
    assert {name: sizes[name] for name in test.sizes} == pytest.approx(test.sizes, rel=0.05)
    (element,) = twin.to_dict()["elements"]
    assert all(
        0 < each["sd"] < 0.2 * abs(each["mean"]) for each in [*element["values"].values()][:2]
    )
    assert element["kind"].replace("_", " ") in " ".join(str(twin).splitlines()[1:3])
    twin.save(tmp_path / "a.twin")
    assert dt.load(tmp_path / "a.twin").to_dict() == twin.to_dict()
    assert "changed" in str(dt.track(test.nominal, [twin, twin], [0, 1]))


@pytest.mark.parametrize("fault", ["stick-slip", "hysteresis"])
def test_the_twin_runs_free_under_a_new_force(found, fault):
    test, twin = found(fault)
    assert faults.free_run_error(twin, test, np.random.default_rng(1)) < 0.05


def test_hysteresis_lists_its_state_and_leaves_the_nominal_model_alone(found, tmp_path):
    test, twin = found("hysteresis")
    assert twin.nominal.states == test.nominal.states
    assert "*z" in twin.perturbation["x1"] and twin.equations["z"].startswith("z' = ")
    model, time = twin.to_model(), test.record.time[:200]
    (run,) = dt.simulate(model, time, test.record["u"][:200], input_shape=twin.input_shape)
    forecast = twin.predict(time, test.record["u"][:200], [0.0, 0.0], diffusion=False, draws=20)
    assert forecast.mean["x1"] == pytest.approx(run["x1"], abs=0.02 * run["x1"].std())
    (loop,) = twin.plot("forces").axes[0].lines
    stretch, force = loop.get_data()
    assert np.trapezoid(force, stretch) < -stretch.std() * force.std()  # it dissipates
    dt.track(test.nominal, [twin], [0], path=tmp_path / "a.history")
    stiffness = dt.load(tmp_path / "a.history").coefficient("z")
    assert stiffness.mean[0] == pytest.approx(-test.sizes["stiffness"], rel=0.05)


def test_an_element_in_the_baseline_is_no_change(found):
    test, twin = found("clearance")
    assert dt.update(test.nominal, test.record, baseline=twin).verdict == "unchanged"


def test_a_kind_of_element_can_be_forbidden(found):
    test, _ = found("switch")
    library = dt.Library.default(test.nominal).forbid("switch")
    kinds = [
        each["kind"] for each in dt.update(test.nominal, test.record, library=library).elements
    ]
    assert "switch" not in kinds


def test_a_monitor_takes_a_switch_to_be_past(found):
    test, twin = found("switch")
    force, positions, _ = rigs.shaken(
        test.truth._replace(onset=-np.inf), test.force, np.random.default_rng(3)
    )
    noise = np.random.default_rng(4).normal(size=(2, len(force)))
    channels = {
        "u": force + twin.input_noise["u"] * noise[0],
        "x1": positions[:, 0] + twin.sensor_noise["x1"] * noise[1],
    }
    assert not dt.Monitor(twin).feed(dt.Record(test.record.time, channels)).alarm


@pytest.mark.parametrize(
    ("speed", "push", "expected"),
    [(0, 2, 0), (0, -2.9, 0), (1, 2, -0.5), (-1, 2, 2.5), (1e-5, 2, -0.01)],
)
def test_friction_holds_a_mass_up_to_its_force(speed, push, expected):
    model = dt.Model.from_equations({"x": "2*x'' + 3*sign(x') = u"}, inputs=["u"])
    with jax.enable_x64(True):
        system = System.of(model, hold=1e-3).weighted(np.zeros(0))
        assert system.rate(point_of(0.0, [0.0, speed], [push]))[1] == pytest.approx(expected)


def test_elements_that_stand_in_for_each_other_still_show_a_change():
    nominal = dt.Model.from_equations({"x": "x'' + 2*x' + 1000*x = u"}, inputs=["u"])
    rippled = dt.Model.from_equations({"x": "x'' + 2*x' + 1000*x = u - 15*sin(120*x)"}, {}, ["u"])
    time, force = np.arange(1000) * 1e-3, 50 * np.random.default_rng(0).normal(size=1000)
    twin = dt.update(nominal, dt.simulate(rippled, time, force, {"x": 0.1}, noise=0.05, seed=999))
    assert twin.verdict == "changed"
    assert "library_incomplete" in [each.code for each in twin.warnings]


@pytest.mark.long
@pytest.mark.parametrize(
    ("fault", "seed"),
    [
        pytest.param("stick-slip", 5, id="no common factor on everything"),
        pytest.param("stick-slip", 21, id="behind a weightier term elsewhere"),
        pytest.param("hysteresis", 20, id="behind terms that bend the path"),
    ],
)
def test_a_fault_in_one_link_of_three_is_named_alone(fault, seed):
    assert "sized" in faults.scores(fault, 3, seed)[1]
