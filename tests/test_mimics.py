"""Flaws and loads that terms can mimic, mostly on machines of several states."""

import numpy as np
import pytest
from scipy import signal

import dtwin_jax as dt
from dtwin_jax._formulations.task import task_of
from dtwin_jax._measurement.offers import Offers
from experiments import field
from experiments.zoo.systems import draw

COUNT = 1000
MASS = dt.Model.from_equations({"x": "x'' + 2*x' + 1000*x = u"}, inputs=["u"])
PAIR = dt.Model.from_equations(
    {
        "x": "x'' + 2*x' + 1000*x + 800*(x - y) + (x' - y') = u",
        "y": "y'' + 800*(y - x) + (y' - x') = 0",
    },
    inputs=["u"],
)
ROOMS = dt.Model.from_equations(
    {"A": "C1*A' = u - (A - B)/R1", "B": "C2*B' = (A - B)/R1 - (B - w)/R2"},
    {"C1": 30.0, "C2": 60.0, "R1": 0.7, "R2": 0.5},
    ["u", "w"],
)


def steps(rng, length, count=COUNT):
    return np.repeat(rng.uniform(-1, 1, count // length + 1), length)[:count]


def shaken(model, force, sensors, step=0.008, **options):
    (true,) = dt.simulate(model, step * np.arange(len(force)), force, sensors=sensors, **options)
    return true.time, dict(true.channels)


def recorded(time, channels, rng, noise=0.02, exact=("u", "w")):
    return dt.Record(
        time,
        {n: rng.normal(v, noise * v.std() * (n not in exact)) for n, v in channels.items()},
    )


def fault(twin, kind, channel):
    (found,) = (f for f in twin.measurement if (f["kind"], f["channel"]) == (kind, channel))
    return found


def test_coloured_noise_is_the_sensors_and_no_force(tmp_path):
    def record(seed, count):
        rng = np.random.default_rng(seed)
        time, channels = shaken(MASS, rng.normal(0, 50, count), ["x"])
        slow = signal.lfilter([0.002 * 0.19**0.5], [1, -0.9], rng.normal(size=count))
        channels["x"] = channels["x"] + slow
        return recorded(time, channels, rng, 0.005)

    softer = dt.Model.from_equations({"x": "x'' + 2*x' + 970*x = u"}, inputs=["u"])
    twin = dt.update(softer, record(0, COUNT))
    twin.save(tmp_path / "slow.twin")
    twin = dt.load(tmp_path / "slow.twin")
    (spring,) = twin.terms
    assert (spring.term, spring.mean) == ("x", pytest.approx(-30, abs=4 * spring.sd))
    found = fault(twin, "coloured_noise", "x")
    assert found["mean"] == pytest.approx(0.002, abs=3 * found["sd"])
    assert found["frequency"] == pytest.approx(-np.log(0.9) / 0.008 / (2 * np.pi), rel=0.5)
    assert twin.sensor_noise["x"] > found["mean"]
    assert not dt.Monitor(twin).feed(record(1, 5 * COUNT)).alarm


@pytest.mark.parametrize(("factor", "verdict"), [(1.05, "unchanged"), (1.6, "changed")])
def test_an_inputs_gain_is_one_flaw_among_many_sensors(factor, verdict):
    rng = np.random.default_rng(0)
    time, channels = shaken(PAIR, rng.normal(0, 50, COUNT), ["x", "x'", "y", "y'"])
    twin = dt.update(PAIR, recorded(time, channels | {"u": factor * channels["u"]}, rng))
    assert twin.verdict == verdict
    if verdict == "unchanged":
        assert fault(twin, "gain", "u")["mean"] == pytest.approx(0.05, abs=0.005)
        assert "or its actuator is that much weaker" in str(twin)


def test_a_drifting_input_and_an_offset_are_no_force_beside_a_change():
    rng = np.random.default_rng(1)
    softer = {**PAIR.equations, "x": PAIR.equations["x"] + " + 100*x"}
    truth = dt.Model.from_equations(softer, inputs=["u"])
    time, channels = shaken(truth, 50 * steps(rng, 4), ["x", "x'", "y", "y'"])
    channels["u"] = channels["u"] + np.linspace(0, 30, COUNT)
    channels["y"] = channels["y"] + channels["y"].std()
    twin = dt.update(PAIR, recorded(time, channels, rng))
    assert [each.term for each in twin.terms] == ["x"]
    assert fault(twin, "drift", "u")["mean"] == pytest.approx(30 / time[-1], rel=0.05)


def test_slow_sensors_may_be_late_drift_and_clip():
    rng, time = np.random.default_rng(2), np.arange(COUNT + 20.0)
    inputs = {"u": 20 + 15 * steps(rng, 120, len(time)), "w": 10 + 2 * np.sin(time / 70)}
    (true,) = dt.simulate(ROOMS, time, inputs, {"A": 30, "B": 20}, input_shape="held")
    channels = {n: v[20:] for n, v in true.channels.items()}
    channels["A"] = true["A"][14:-6]
    channels["B"] = channels["B"] + np.linspace(0, 2, COUNT)
    record = recorded(time[20:], channels, rng, 0.01)
    top = np.quantile(record["A"], 0.95)
    twin = dt.update(
        ROOMS, dt.Record(record.time, {**record.channels, "A": record["A"].clip(max=top)})
    )
    assert twin.verdict == "unchanged"
    assert fault(twin, "delay", "A")["mean"] == pytest.approx(6, abs=0.6)  # held, or smooth
    assert fault(twin, "drift", "B")["mean"] == pytest.approx(2 / COUNT, rel=0.1)
    assert fault(twin, "clipping", "A")["upper"] == pytest.approx(top)


def test_noise_on_a_sine_is_no_change_in_time():
    rng, time = np.random.default_rng(3), 0.008 * np.arange(COUNT)
    time, channels = shaken(PAIR, 50 * np.sin(37 * time), ["x", "y'"], input_shape="cubic")
    channels["u"] = rng.normal(channels["u"], 4)
    twin = dt.update(PAIR, recorded(time, channels, rng, 0.003))
    assert twin.terms == ()
    assert "residuals_not_white" not in [each.code for each in twin.warnings]


def test_a_sharp_mode_is_found_under_steps():
    rng, rate = np.random.default_rng(4), 130.0
    time, channels = shaken(PAIR, 50 * steps(rng, 25), ["x", "y"], input_shape="held")
    mode = signal.cont2discrete(([2.0], [1, 0.024 * rate, rate**2]), 0.008, "zoh")
    channels["y"] = channels["y"] + signal.lfilter(mode[0].ravel(), mode[1], channels["u"])
    twin = dt.update(PAIR, recorded(time, channels, rng))
    assert twin.verdict == "unchanged"
    found = fault(twin, "higher_modes", "y")
    assert found["frequency"] == pytest.approx(rate / (2 * np.pi), rel=0.005)


def test_false_samples_hardly_above_a_white_input_are_no_curve_of_the_actuator():
    rng = np.random.default_rng(5)
    time, channels = shaken(MASS, rng.normal(0, 50, COUNT), ["x''"])
    channels["u"] = channels["u"].copy()
    channels["u"][100::200] = -280
    twin = dt.update(MASS, recorded(time, channels, rng))
    assert twin.verdict == "unchanged"
    assert fault(twin, "spikes", "u")["mean"] == pytest.approx(5, abs=1)


def test_a_tone_at_the_resonance_is_no_loss_of_damping():
    rng, time = np.random.default_rng(6), 0.016 * np.arange(COUNT)
    damped = "x'' + 8*x' + 1000*x = "
    force = rng.normal(size=COUNT) + 0.8 * np.sin(31.5 * time)
    truth = dt.Model.from_equations({"x": damped + "u"}, inputs=["u"])
    time, channels = shaken(truth, force, ["x"], 0.016)
    nominal = dt.Model.from_equations({"x": damped + "0"})
    twin = dt.update(nominal, recorded(time, {"x": channels["x"]}, rng, 0.05))
    assert twin.verdict == "unchanged"
    (tone,) = (load for load in twin.loads if load["kind"] == "tone")
    assert tone["frequency"] == pytest.approx(31.5 / (2 * np.pi), rel=0.005)


@pytest.mark.parametrize("seed", [12, pytest.param(18, id="and a dead time")])
def test_a_reversal_behind_a_drift_is_no_change_of_the_actuator(seed):
    test, flaws = field.drawn(field.THREE, seed, "")
    assert {"reversed", "drift"} <= {*flaws}
    twin = dt.update(test.nominal, test.record)
    assert twin.verdict == "unchanged"
    assert "is reversed" in str(twin)


def test_a_datum_is_no_likelier_than_an_offset():
    tank = dt.Model.from_equations({"h": "20*h' = u - k*sqrt(h - r)"}, {"k": 1, "r": 0.5}, ["u"])
    rng = np.random.default_rng(7)
    time, channels = shaken(tank, 1 + 0.5 * steps(rng, 60), ["h"], 1.0, initial={"h": 1.5})
    twin = dt.update(tank, recorded(time, channels | {"h": channels["h"] + 0.2}, rng))
    assert twin.verdict == "unchanged"
    assert fault(twin, "offset", "h")["mean"] == pytest.approx(0.2, abs=0.01)


def test_a_long_dead_time_of_a_slow_sensor_is_no_patchwork():
    rng, time = np.random.default_rng(8), np.arange(COUNT + 30.0)
    inputs = {"u": 20 + 15 * np.sin(3 * np.expm1(time / 330)), "w": 10 + 2 * np.sin(time / 70)}
    (true,) = dt.simulate(ROOMS, time, inputs, {"A": 30, "B": 20}, input_shape="cubic")
    channels = {n: v[30:] for n, v in true.channels.items()} | {"B": true["B"][5:-25]}
    twin = dt.update(ROOMS, recorded(time[30:], channels, rng, 0.05))
    assert twin.verdict == "unchanged"
    assert [each["channel"] for each in twin.measurement] == ["B"]
    assert fault(twin, "delay", "B")["mean"] == pytest.approx(25, abs=1)


def test_a_periodic_load_is_no_harmonic_of_the_weather():
    rng, time = np.random.default_rng(9), np.arange(1.0 * COUNT)
    weather = 10 + 2 * np.sin(time / 50) + np.sin(time / 37 + 1) + np.sin(time / 23)
    heating = 20 + 15 * steps(rng, 120)
    inputs = {"u": heating + 6 * np.sin(0.12 * time), "w": weather}
    (true,) = dt.simulate(ROOMS, time, inputs, {"A": 30, "B": 20}, input_shape="held")
    twin = dt.update(ROOMS, recorded(time, {**true.channels, "u": heating}, rng))
    assert twin.verdict == "unchanged"
    (tone,) = (load for load in twin.loads if load["kind"] == "tone")
    assert tone["frequency"] == pytest.approx(0.12 / (2 * np.pi), rel=0.005)


def test_a_clipped_white_input_is_no_curve_of_the_actuator():
    rng = np.random.default_rng(10)
    time, channels = shaken(MASS, rng.normal(0, 50, COUNT), ["x''"])
    twin = dt.update(MASS, recorded(time, channels | {"u": channels["u"].clip(max=90)}, rng))
    assert twin.verdict == "unchanged"
    assert fault(twin, "clipping", "u")["upper"] == 90


def test_hum_near_half_the_sampling_rate_is_no_load():
    rng = np.random.default_rng(11)
    time, channels = shaken(PAIR, 50 * steps(rng, 4), ["x", "y'"])
    size = 0.3 * channels["y'"].std()
    channels["y'"] = channels["y'"] + size * np.sin(2.98 * np.arange(COUNT))
    twin = dt.update(PAIR, recorded(time, channels, rng, 0.08))
    assert twin.verdict == "unchanged"
    assert fault(twin, "tone", "y'")["mean"] == pytest.approx(size, rel=0.05)
    assert "tone" not in [load["kind"] for load in twin.loads]


def test_noise_alone_does_not_widen_a_channels_band():
    time = np.arange(1.0 * COUNT)
    signals = dict.fromkeys("ABuw", np.sin(time / 20) + np.sin(time / 9))
    for seed in range(30):
        record = recorded(time, signals, np.random.default_rng(seed), 0.05)
        task = task_of(ROOMS, record, None, None, {}, lambda stage: None)
        sensors = Offers.of(task.observations, task.physics, task.declared).channels.sensors
        assert max(each.edge for each in sensors) < 0.5


def test_many_brief_steps_do_not_hide_two_spikes_side_by_side():
    rng = np.random.default_rng(12)
    force = 50 * steps(rng, 10)
    force[5:900:50] += 60
    time, channels = shaken(MASS, force, ["x"], input_shape="held")
    channels["u"] = channels["u"].copy()
    channels["u"][[71, 97, 511, 625, 677, 681]] = 300, 330, 320, -330, -250, 400
    assert dt.update(MASS, recorded(time, channels, rng)).verdict == "unchanged"


def test_an_uptake_that_levels_off_is_a_saturation(tmp_path):
    vessel = dt.Model.from_equations({"S": "20*S' = u - S"}, inputs=["u"])
    truth = dt.Model.from_equations({"S": "20*S' = u - S - 60*S/(17 + S)"}, inputs=["u"])
    rng = np.random.default_rng(13)
    time, channels = shaken(truth, 50 + 45 * steps(rng, 60), ["S"], 1.0, initial={"S": 15})
    dt.update(vessel, recorded(time, channels, rng, 0.005)).save(tmp_path / "uptake.twin")
    twin = dt.load(tmp_path / "uptake.twin")
    (element,) = twin.elements
    assert (element["kind"], len(twin.terms)) == ("saturation", 1)
    sizes = {name: each["mean"] for name, each in element["values"].items()}
    assert sizes == pytest.approx({"slope": 60 / 17, "limit": 17}, rel=0.03)


def test_the_highest_of_an_inputs_steps_is_no_clipping():
    rng = np.random.default_rng(14)
    time, channels = shaken(MASS, 50 * steps(rng, 40), ["x"], input_shape="held")
    task = task_of(MASS, recorded(time, channels, rng), None, None, {}, lambda stage: None)
    assert not Offers.of(task.observations, task.physics, task.declared).repairs


@pytest.mark.parametrize("row", [0, 1, -1])
def test_a_spike_at_an_end_of_the_record_is_left_out(row):
    rng = np.random.default_rng(15)
    time, channels = shaken(
        MASS, 50 * np.sin(np.arange(COUNT) ** 2 / 2500), ["x"], input_shape="cubic"
    )
    channels["x"] = channels["x"] + 5 * channels["x"].std() * (time == time[row])
    twin = dt.update(MASS, recorded(time, channels, rng))
    assert twin.verdict == "unchanged"
    assert fault(twin, "spikes", "x")["mean"] == 1


@pytest.mark.long
def test_blows_behind_a_filter_are_no_feedback_and_no_weaker_actuator():
    system = draw("1-mass-ageing", 85)
    assert {"knocks", "low-pass filter in u"} <= {*system.conditions}
    plant = system.plant
    nominal = dt.Model.from_equations(plant.equations, plant.parameters, list(plant.inputs))
    twin = dt.update(nominal, dt.Record(system.time, system.channels))
    assert twin.verdict == "unchanged"
