"""The spectral method, on simulated structures and on a real frame."""

import dataclasses
import json
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy import signal

import dtwin_jax as dt
from dtwin_jax._assessment import chosen
from dtwin_jax._candidates import Term
from dtwin_jax._formulations.spectral import likelihood
from dtwin_jax._formulations.spectral.bands import FILTERS, KNOTS, bands_at
from dtwin_jax._service.coefficients import Coefficient, appeared
from dtwin_jax._service.entry import Brief, Entry, Likelihood
from dtwin_jax._service.trend import fitted_trend
from dtwin_jax._terms import symbol
from experiments.structures.cases import Rod, girder, low_tower, state, tower
from experiments.structures.softening import Softening

# Most tests share these sizes, and so one compiled program.
TOWER = low_tower()
TIME = np.arange(15000) / 50


def share(twin, name):
    return twin.parameters[name]["change"] / twin.parameters[name]["nominal"]


def altered(record, change):
    channels = {
        n: change(k, v / v.std()) * v.std() for k, (n, v) in enumerate(record.channels.items())
    }
    return dt.Record(record.time, channels)


@pytest.fixture(scope="module")
def baseline():
    return TOWER.record(0, 0)


@pytest.fixture(scope="module")
def damaged():
    return TOWER.record(0, 1, {"k3": 0.1})


@pytest.fixture(scope="module")
def twin(baseline, damaged):
    return dt.update(TOWER.model, damaged, baseline=baseline)


@pytest.mark.parametrize(("sensors", "inputs"), [(2, 1), (8, 0)])
def test_information_is_the_curvature_where_the_record_is_as_expected(sensors, inputs):
    """Both ways to sum it, against differences of the gradient."""
    rng, modes, count = np.random.default_rng(0), 2, 5
    sizes = [(sensors, modes), (modes + sensors, 2 + inputs), *3 * [modes], modes * inputs]
    sizes += [*3 * [sensors], (inputs, FILTERS), KNOTS, KNOTS]
    modal = likelihood.Modal(*(rng.normal(0, 0.4, size) for size in sizes))
    modal = modal._replace(log_wander=modal.log_wander - 40)
    sensing = likelihood.Sensing(
        np.arange(sensors) % 3, rng.normal(size=(sensors, inputs)), np.asarray(1.0)
    )
    bands = bands_at(np.outer(np.linspace(0.3, 0.9, count), np.ones(3)), np.full(count, 7.0), 0.3)
    channels = sensors + 3 * inputs
    bands = bands._replace(
        cross=np.zeros((count, channels, channels), complex),
        input_root=np.ones((count, inputs, inputs), complex),
    )
    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"):
        response = jax.jit(likelihood._response)(modal, sensing, bands)
        middle = np.tile(np.eye(3, 1, -1)[: 3 * inputs, :inputs], (count, 1, 1))
        driven = np.concatenate([np.asarray(likelihood._transfer(response)) @ middle, middle], 1)
        cross = driven @ driven.conj().mT
        cross[:, :sensors, :sensors] += np.asarray(jax.jit(likelihood._expected)(response, bands))
        bands = bands._replace(cross=cross)
        information = np.asarray(likelihood.information_of(modal, sensing, bands)[0])
        for _ in range(3):
            step = likelihood.Modal(*(rng.normal(0, 1e-5, size) for size in sizes))
            ends = (
                likelihood.Modal(*(a + side * b / 2 for a, b in zip(modal, step, strict=True)))
                for side in (-1, 1)
            )
            below, above = (
                np.asarray(likelihood.fit_of(end, sensing, bands).gradient) for end in ends
            )
            expected = information @ np.concatenate([each.ravel() for each in step])
            assert above - below == pytest.approx(expected, abs=1e-6 * np.abs(expected).max())


def test_a_loss_is_found_in_its_storey(twin):
    assert (twin.method, twin.verdict, list(twin.parameters)) == ("spectral", "changed", ["k3"])
    assert share(twin, "k3") == pytest.approx(-0.1, abs=0.015)
    assert twin.groups == [] and "k3: -" in str(twin)
    assert all(
        0.005 < twin.parts[k]["detectable"] / twin.parts[k]["nominal"] < 0.06 for k in TOWER.parts
    )


def test_modes_and_the_structure_as_built_are_within_their_intervals(twin):
    truth = TOWER.modes(state(list(TOWER.parts), 0, 1, {"k3": 0.1}))
    for mode, natural, shape in zip(twin.modes, truth.natural, truth.shapes[1::2].T, strict=True):
        frequency = mode["frequency"]
        assert (
            abs(frequency["mean"] - natural / (2 * np.pi))
            < 4 * frequency["sd"]
            < 0.01 * frequency["mean"]
        )
        assert 0.005 < mode["damping"]["lower"] < mode["damping"]["upper"] < 0.06
        found = np.array([each["mean"] for each in mode["shape"].values()])
        assert abs(found @ shape) > 0.998 * np.linalg.norm(found) * np.linalg.norm(shape)
    built = np.array([1 + twin.as_built[k]["change"] / 5e8 for k in TOWER.parts])
    assert np.std(built / state(list(TOWER.parts), 0, 0, {})) < 0.01


def test_sound_structures_are_unchanged():
    twins = [
        dt.update(TOWER.model, TOWER.record(s, 1), baseline=TOWER.record(s, 0)) for s in range(1, 5)
    ]
    assert [each.verdict for each in twins] == 4 * ["unchanged"]


def test_two_losses_one_of_them_large(baseline):
    found = dt.update(TOWER.model, TOWER.record(0, 2, {"k2": 0.6, "k7": 0.1}), baseline=baseline)
    assert {name: share(found, name) for name in found.parameters} == pytest.approx(
        {"k2": -0.6, "k7": -0.1}, abs=0.02
    )


def test_a_load_from_three_points_is_no_damage():
    def record(visit, floors):
        rng, modes = (
            np.random.default_rng(visit),
            TOWER.modes(state(list(TOWER.parts), 0, visit, {})),
        )
        rate = 2j * np.pi * np.fft.rfftfreq(len(TIME), 1 / 50)[:, None]
        forces = np.fft.rfft(rng.normal(size=(len(TIME), 3)), axis=0) @ modes.shapes[floors]
        modal = forces * rate**2 / (modes.natural**2 + 0.02 * modes.natural * rate + rate**2)
        motion = np.fft.irfft(modal @ modes.shapes[1::2].T, axis=0)
        motion += rng.normal(0, 0.03 * motion.std(), motion.shape)
        return dt.Record(TIME, dict(zip(TOWER.sensors, motion.T, strict=True)))

    found = dt.update(TOWER.model, record(1, [0, 4, 6]), baseline=record(0, [2, 3, 7]))
    assert found.verdict == "unchanged" and "widened 1.0 times" in str(found)


def test_flaws_of_the_measurement_are_no_damage(baseline, damaged):
    rng = np.random.default_rng(0)

    def flawed(sensor, values):
        values = np.roll(values, 2 * (sensor == 1)) * (1.1 if sensor == 2 else 1)
        values += 0.4 * np.sin(2 * np.pi * 17.013 * TIME + sensor)
        values[rng.choice(len(TIME), 3)] += 30
        values[4000:4500] = values[rng.choice(len(TIME), 10)] = np.nan
        return values

    found = dt.update(TOWER.model, altered(damaged, flawed), baseline=baseline)
    assert list(found.parameters) == ["k3"] and share(found, "k3") == pytest.approx(-0.1, abs=0.02)
    flaws = {(each["channel"], each["kind"]): each["mean"] for each in found.measurement}
    assert flaws["x4''", "delay"] == pytest.approx(0.04, rel=0.02) and flaws["x6''", "gain"] > 0.04
    assert [load["frequency"] for load in found.loads] == pytest.approx([17.013], abs=0.01)
    assert "spikes" in "".join(each.message for each in found.warnings)


@pytest.mark.parametrize(
    ("change", "verdict"),
    [
        (lambda sensor, values: -values if sensor == 1 else values, "unexplained"),
        (
            lambda sensor, values: np.random.default_rng(sensor).normal(size=len(values)),
            "undecided",
        ),
    ],
    ids=["a reversed sensor", "nothing but noise"],
)
def test_no_size_is_claimed_from_a_useless_record(change, verdict, baseline, damaged):
    found = dt.update(TOWER.model, altered(damaged, change), baseline=baseline)
    assert (found.verdict, found.parameters) == (verdict, {})


def test_a_frequency_that_moves_with_amplitude_is_called_nonlinear(baseline):
    record = TOWER.record(0, 3)
    first = signal.sosfiltfilt(signal.butter(2, 1.8, fs=50, output="sos"), record["x8''"])
    energy = signal.sosfiltfilt(signal.butter(2, 0.2, fs=50, output="sos"), first**2)
    warped = np.cumsum(1 + 0.04 * (energy / energy.mean() - 1)) * 8
    fine = np.arange(8 * len(TIME))
    record = altered(
        record, lambda _, values: np.interp(warped, fine, signal.resample(values, len(fine)))
    )
    found = dt.update(TOWER.model, record, baseline=baseline)
    assert found.verdict == "unexplained"
    assert ["rises" in each.message for each in found.warnings if each.code == "nonlinear"] == [
        True
    ]


@pytest.mark.parametrize(
    ("case", "losses", "verdict"),
    [
        (Softening(TOWER, shares=(0.0, 0.06)), {}, "unexplained"),
        (Softening(TOWER, amplitudes=(0.4, 1.0)), {}, "undecided"),
        (Softening(TOWER), {"k3": 0.1}, "changed"),
    ],
    ids=["new", "shaken harder", "shaken alike, with a loss"],
)
def test_a_weak_nonlinearity_does_not_pass_for_stiffness(case, losses, verdict):
    found = dt.update(case.model, case.record(0, 1, losses), baseline=case.record(0, 0))
    assert (found.verdict, list(found.parameters)) == (verdict, list(losses))
    assert losses or any("is not linear: it softens" in each.message for each in found.warnings)


def test_a_short_record_does_not_clear_a_structure(baseline):
    found = dt.update(
        TOWER.model, baseline.between(0, 12), baseline=baseline.between(20, 32), method="spectral"
    )
    assert found.verdict == "undecided" and "too short" in found.advice


def test_parts_that_sensors_cannot_tell_apart_are_a_group():
    halves = {"east": TOWER.parts["k3"] / 2, "west": TOWER.parts["k3"] / 2}
    parts = {name: part for name, part in TOWER.parts.items() if name != "k3"} | halves
    model = dt.Model.from_matrices(TOWER.mass, None, sum(parts.values()), parts=parts)
    found = dt.update(model, TOWER.record(0, 1, {"k3": 0.1}), baseline=TOWER.record(0, 0))
    (group,) = found.groups
    assert sorted(group["parts"]) == ["east", "west"] and group["pip"] > 0.99
    assert found.verdict == "changed" and 0.2 < found.parts["east"]["pip"] < 0.8
    assert "cannot tell apart" in str(found)


def test_a_saved_twin_is_whole_and_can_be_the_baseline(twin, baseline, damaged, tmp_path):
    twin.save(tmp_path / "a.twin")
    assert dt.load(tmp_path / "a.twin").to_dict() == json.loads(
        json.dumps(twin.to_dict(), allow_nan=False)
    )
    dt.update(TOWER.model, baseline, method="spectral").save(tmp_path / "sound.twin")
    again = dt.update(TOWER.model, damaged, baseline=dt.load(tmp_path / "sound.twin"))
    assert share(again, "k3") == pytest.approx(share(twin, "k3"), abs=1e-3)
    with pytest.raises(dt.InputError, match="baseline's records"):
        dt.update(TOWER.model, damaged, baseline=twin)


def test_the_twin_swings_as_the_damaged_structure_does(twin):
    truth, time = TOWER.modes(state(list(TOWER.parts), 0, 1, {"k3": 0.1})), np.arange(250) / 50
    start = {f"x{k}": value for k, value in enumerate(truth.shapes[:, 0] / truth.shapes[-1, 0], 1)}
    forecast, ratio = twin.predict(time, initial=start, draws=50), twin.modes[0]["damping"]["mean"]
    swing = np.exp(-ratio * truth.natural[0] * time) * np.cos(truth.natural[0] * time)
    assert forecast.mean["x8"] == pytest.approx(swing, abs=0.06)


def test_seasons_are_neither_alarms_nor_trends(tmp_path):
    def visit(number, degrees, losses=()):
        factors = state(list(TOWER.parts), 0, 0, dict(losses))
        factors *= 1 - degrees * np.where(np.arange(8) < 2, 0.006, 0.003)  # the foot feels it more
        record = TOWER.measured(0, number, factors)
        return dt.Record(
            record.time, {**record.channels, "temperature": np.full(len(TIME), degrees)}
        )

    sound = [visit(0, -5.0), visit(1, 20.0)]
    later = [visit(2, 30.0), visit(3, -10.0), visit(4, 25.0, {"k6": 0.1})]
    dt.track(TOWER.model, later[:2], baseline=sound, path=tmp_path / "h")
    history = dt.track(TOWER.model, later[2:], path=tmp_path / "h")
    assert [each.alarm for each in history.inspections] == [False, False, True]
    assert [term for term, _ in history.changed_terms] == ["k6"]
    assert (
        history.inspections[1].changed_since_previous
        < 0.5
        < history.inspections[2].changed_since_previous
    )
    series = history.coefficient("k6")
    assert series.mean / series.mean[0] == pytest.approx([1, 1, 0.9], abs=0.025)
    assert history.inspections[0].twin.temperature["per_degree"] == pytest.approx(
        -0.0038, abs=0.001
    )
    assert series._degrees == pytest.approx([22.5, -17.5, 17.5])
    assert "k6: -" in str(dt.load(tmp_path / "h")) and json.dumps(
        history.to_dict(), allow_nan=False
    )
    history.report(tmp_path / "history.html")


def test_an_error_of_the_slope_with_temperature_is_no_trend():
    """Spring to summer, after one baseline in winter. A true drift of that size is a trend."""
    time = np.arange(60.0)
    degrees, sd = 28 * np.sin(np.pi * time / 120) ** 2, np.hypot(0.005, time / 2000)
    mean = 0.002 * degrees + np.random.default_rng(0).normal(0, 0.005, 60)
    series = Coefficient("k", time, mean, mean - 1.96 * sd, mean + 1.96 * sd, 0 * time)
    assert fitted_trend(series, 0, 0).probabilities["none"] < 0.05
    assert fitted_trend(dataclasses.replace(series, _degrees=degrees), 0, 0).best == "none"


@pytest.mark.parametrize(("lucky", "names"), [(10, ["k6"]), (19, ["k6", "k4"])])
def test_a_part_that_one_of_many_alarms_names_by_chance_is_dropped(lucky, names):
    """At 3.8 standard errors, unless that alarm is the last."""
    terms = tuple(Term(symbol(name), (("structure", 1.0),), 3.0) for name in ("k6", "k4"))

    def entry(number):
        moment = np.array([-10.0, 3.8 * (number == lucky)])
        brief = Brief(terms, np.eye(2), moment, moment != 0, 1.0 * (moment != 0), ())
        kept = SimpleNamespace(verdict="changed", likelihood=Likelihood(brief, "changed"))
        return Entry(number, kept, "", number)

    assert [term.name for term in appeared(list(map(entry, range(20))))] == names


def test_a_history_keeps_to_its_method(baseline, damaged):
    history = dt.track(TOWER.model, dt.update(TOWER.model, baseline, method="spectral"))
    assert dt.track(TOWER.model, damaged, history=history).inspections[1].twin.method == "spectral"


def test_a_beam_as_a_field(tmp_path):
    case = dataclasses.replace(girder(True), seconds=200.0)
    found = dt.update(case.model, case.record(0, 1, {"EI[8]": 0.3}), baseline=case.record(0, 0))
    assert list(found.parameters) == ["EI[8]"] and share(found, "EI[8]") == pytest.approx(
        -0.3, abs=0.03
    )
    assert "rho*w_tt + EI*w_xxxx = 0, with EI = " in str(found) and "from 14 to 16" in str(found)
    squared = float(found.to_model().equations["q1"].split(" + ")[-1].split("*")[0])
    assert squared**0.5 / (2 * np.pi) == pytest.approx(
        found.modes[0]["frequency"]["mean"], rel=0.02
    )
    found.report(tmp_path / "beam.html")
    page = (tmp_path / "beam.html").read_text(encoding="utf-8")
    assert page.count("<img") == 2 and "EI[8]" in page


def test_a_rod_that_conducts_less_in_one_region():
    rod = Rod()
    found = dt.update(rod.model, rod.record(0, 1, {"k[4]": 0.2}), baseline=rod.record(0, 0))
    assert list(found.parameters) == ["k[4]"] and share(found, "k[4]") == pytest.approx(
        -0.2, abs=0.03
    )


@pytest.mark.long
def test_the_real_frame_lost_four_fifths_of_its_stiffness(data_folder):
    model = dt.Model.from_file(data_folder / "frame" / "model.toml")
    stiff, flexible = (
        dt.read(data_folder / "frame" / f"{name}.csv") for name in ("stiff", "flexible")
    )
    found = dt.update(model, flexible, baseline=stiff, method="spectral")
    assert found.verdict == "changed"
    assert [share(found, name) for name in ("k1", "k2", "k3")] == pytest.approx(
        3 * [-0.8], abs=0.04
    )
    assert [mode["frequency"]["mean"] for mode in found.modes] == pytest.approx(
        [3.69, 11.1, 16.5], rel=0.015
    )
    again = dt.update(
        model, stiff.between(36, 54), baseline=stiff.between(18, 36), method="spectral"
    )
    assert again.verdict == "unchanged"


def test_the_method_is_chosen_where_it_suits(baseline):
    def method(model, record, **options):
        return chosen(model, record, record, None, options).method

    small = tower(3, (3,))
    cubic = {**TOWER.model.equations, "x8": "m*x8'' + k8*(x8 - x7) + x8^3 = 0"}
    assert method(TOWER.model, baseline) == "spectral"
    assert method(TOWER.model, baseline.between(0, 20)) == "filter"
    assert method(tower().model, tower().record(0, 0).between(0, 30)) == "spectral"
    assert chosen(tower().model, tower().record(0, 0), None, None, {}).method == "spectral"
    assert method(TOWER.model, baseline, substeps=2) == "filter"
    assert method(small.model, small.record(0, 0)) == "filter"
    assert method(dt.Model.from_equations(cubic, TOWER.model.parameters), baseline) == "filter"


@pytest.mark.parametrize(
    ("record", "options", "message"),
    [
        (lambda r: r.between(0, 2), {}, "no stretch of 128 samples"),
        (lambda r: dt.Record(100 * TIME, r.channels), {}, "no mode between"),
        (lambda r: dt.Record(TIME**1.1, r.channels), {}, "not sampled evenly"),
        (lambda r: altered(r, lambda _, values: 0 * values), {}, "No sensor moves"),
        (lambda r: r, {"sensor_noise": {"x2''": 1.0}}, "takes no sensor_noise"),
    ],
)
def test_unusable_records_are_named(record, options, message, baseline):
    with pytest.raises(dt.InputError, match=message):
        dt.update(TOWER.model, record(baseline), method="spectral", **options)


def test_a_plan_spreads_the_sensors_and_its_length_is_that_of_a_real_test(twin):
    best = dt.plan(TOWER.model, rate=50, loss=0.01)
    huddled = dt.plan(TOWER.model, places=["x5", "x6", "x7", "x8"], rate=50, loss=0.01)
    assert max(best.seconds.values()) < max(huddled.seconds.values()) / 2
    seen = twin.parts["k6"]["detectable"] / twin.parts["k6"]["nominal"]
    same = dt.plan(TOWER.model, places=["x2", "x4", "x6", "x8"], rate=50, loss=seen)
    assert TOWER.seconds / 2 < same.seconds["k6"] < 2 * TOWER.seconds


def test_the_command_names_a_model_that_cannot_be_planned(tmp_path):
    (tmp_path / "m.toml").write_text("[equations]\nx = \"x'' + 4*x = 0\"")
    line = [sys.executable, "-m", "dtwin_jax", "plan", tmp_path / "m.toml"]
    result = subprocess.run(line, capture_output=True, text=True)
    assert result.returncode == 2 and "two or more parts" in result.stderr
