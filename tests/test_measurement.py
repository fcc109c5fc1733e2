"""Flaws of sensors and inputs are named with their sizes, and are no change of the machine."""

import numpy as np
import pytest

import dtwin_jax as dt
from experiments.field import rigs

RIG = rigs.Rig(mass=3.0, hertz=7.0, damping=0.025, rate=220.0, noise=0.02, severity=1.0, sensor="x")


def made(*flaws, change="", on_input=False, seed=0):
    return rigs.case([seed], flaws, change, on_input, RIG)


def with_tables(model, **tables):
    own = {"equations": dict(model.equations), "parameters": dict(model.parameters)}
    return dt.Model({**own, "inputs": list(model.inputs), **tables})


def edited(record, **channels):
    return dt.Record(record.time, {**record.channels, **channels})


def fault(twin, kind, channel="x"):
    (found,) = (f for f in twin.measurement if (f["kind"], f["channel"]) == (kind, channel))
    return found


@pytest.fixture(scope="module")
def clean():
    return made()


@pytest.mark.parametrize(
    ("flaw", "kind", "size"),
    [
        ("delay", "delay", 1.5 / RIG.rate),
        ("dead time", "delay", 12 / RIG.rate),
        ("ac coupling", "high_pass", RIG.hertz / 8),
        ("reversed", "gain", -2),
    ],
)
def test_a_sensors_flaw_is_sized_and_is_no_change(flaw, kind, size):
    case = made(flaw)
    twin = dt.update(case.nominal, case.record)
    assert (twin.verdict, twin.terms) == ("unchanged", ())
    assert fault(twin, kind)["mean"] == pytest.approx(size, rel=0.03)


@pytest.mark.parametrize(
    ("flaws", "change"),
    [
        (("anti-alias", "hum", "spikes"), "cubic"),
        (("gain", "drift", "clipping"), "softer"),
        (("second mode",), "cubic"),
    ],
)
def test_a_change_is_found_through_flaws(flaws, change):
    case = made(*flaws, change=change)
    twin = dt.update(case.nominal, case.record)
    ((term, size),), (estimate,) = case.change.items(), twin.terms
    assert (twin.verdict, estimate.term) == ("changed", term)
    assert estimate.mean == pytest.approx(size, abs=4 * estimate.sd)
    kinds = {each["kind"] for each in twin.measurement}
    assert all(kinds & rigs.OF_CHANNELS[flaw][1] for flaw in flaws)


@pytest.mark.parametrize(
    ("flaw", "kind"),
    [("spikes", "spikes"), ("clipping", "clipping"), ("ac coupling", "high_pass")],
)
def test_an_inputs_flaw_is_laid_on_the_input(flaw, kind):
    case = made(flaw, on_input=True)
    twin = dt.update(case.nominal, case.record)
    assert twin.verdict == "unchanged"
    assert fault(twin, kind, "u")["pip"] > 0.9


def test_hum_on_an_input_moves_nothing(clean):
    hum = 0.3 * np.sin(2 * np.pi * 11.3 * clean.record.time)
    twin = dt.update(clean.nominal, edited(clean.record, u=clean.record["u"] + hum))
    found = fault(twin, "tone", "u")
    assert twin.verdict == "unchanged"
    assert (found["mean"], found["frequency"]) == pytest.approx((0.3, 11.3), rel=0.03)


def test_a_strong_filter_is_given_by_its_corner(clean):
    omega = 2j * np.pi * np.fft.rfftfreq(len(clean.record), 1 / RIG.rate)
    lagged = np.fft.irfft(np.fft.rfft(clean.record["x"]) / (1 + omega / (2 * np.pi * 12)))
    lagged += np.random.default_rng(0).normal(0, 0.02 * lagged.std(), len(lagged))
    twin = dt.update(clean.nominal, edited(clean.record, x=lagged).between(0.3, None))
    assert twin.verdict == "unchanged"
    assert fault(twin, "low_pass")["mean"] == pytest.approx(12, rel=0.3)


def test_the_late_one_of_several_sensors_is_named_by_its_column(clean):
    time = np.arange(8 * 2000) / (8 * RIG.rate)
    force = rigs.Test(RIG, np.random.default_rng(1), time, time, time).random(6, 20)
    (true,) = dt.simulate(clean.nominal, time, force, sensors=["x", "x''"], input_shape="cubic")
    channels = {"lvdt": true["x"], "a3": np.roll(true["x''"], 3), "u": force}
    rng = np.random.default_rng(2)
    channels = {n: v[::8] + rng.normal(0, 0.02 * v.std(), 2000) for n, v in channels.items()}
    model = with_tables(clean.nominal, columns={"lvdt": "x", "a3": "x''"})
    twin = dt.update(model, dt.Record(time[::8], channels))
    assert twin.verdict == "unchanged"
    assert fault(twin, "delay", "a3")["mean"] == pytest.approx(3 / (8 * RIG.rate), rel=0.03)
    assert "a3 is 1.7" in str(twin)


def test_an_angle_that_wraps_is_unwrapped():
    model = dt.Model.from_equations({"x": "x'' + 0.3*x' + 20*sin(x) = 0"})
    (true,) = dt.simulate(model, np.arange(1500) / 100, None, {"x'": 14}, sensors=["x"])
    noisy = true["x"] + np.random.default_rng(0).normal(0, 0.01, 1500)
    assert np.ptp(noisy) > 4 * np.pi
    twin = dt.update(model, dt.Record(true.time, {"x": noisy % (2 * np.pi)}))
    assert twin.verdict == "unchanged"
    assert fault(twin, "wrap")["mean"] == pytest.approx(2 * np.pi)


def test_noise_that_spans_a_turn_is_no_wrap():
    rng, time = np.random.default_rng(0), np.arange(400.0)
    readings = 2.5 + 0.5 * np.sin(time / 40) + rng.normal(0, 0.3, 400)
    readings[200] += 3.6
    model = dt.Model.from_equations({"x": "x'' + (x - 2.5)/1600 = 0"})
    twin = dt.update(model, dt.Record(time, {"x": readings}))
    assert "wrap" not in [each["kind"] for each in twin.measurement]


def test_a_real_blow_is_no_spike(clean):
    force = np.zeros(2000)
    force[[100, 700, 1400]] = 50, -30, 40
    (record,) = dt.simulate(clean.nominal, clean.record.time, force, sensors=["x"], noise=0.02)
    twin = dt.update(clean.nominal, record)
    assert (twin.verdict, twin.measurement) == ("unchanged", [])


@pytest.mark.parametrize(
    ("factor", "verdict"), [(0.95, "unchanged"), (0.83, "undecided"), (0.6, "changed")]
)
def test_only_its_size_tells_a_gain_from_an_actuator(clean, factor, verdict):
    twin = dt.update(clean.nominal, edited(clean.record, x=factor * clean.record["x"]))
    assert twin.verdict == verdict
    assert ("gain" in twin.advice) == (verdict == "undecided")


def test_a_declared_flaw_is_taken_as_known(clean):
    case = made("delay")
    record = edited(case.record, x=0.6 * case.record["x"])
    known = {"x": {"gain": -0.4, "delay": 1.5 / RIG.rate}}
    twin = dt.update(with_tables(case.nominal, measurement=known), record)
    assert twin.verdict == "unchanged"
    assert {f["kind"]: (f["mean"], f["sd"]) for f in twin.measurement} == {
        kind: (pytest.approx(size), 0) for kind, size in known["x"].items()
    }


@pytest.mark.parametrize("table", [{"gain": False}, {"x": {"gain": False}}, {"all": False}])
def test_a_flaw_that_is_switched_off_leaves_the_change(clean, table):
    record = edited(clean.record, x=0.95 * clean.record["x"])
    twin = dt.update(with_tables(clean.nominal, measurement=table), record)
    assert (twin.verdict, twin.measurement) == ("changed", [])
    assert [(each.term, round(each.mean, 2)) for each in twin.terms] == [("u", -0.05)]


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"measurement": {"y": {"delay": 1}}}, "no entry 'y'"),
        ({"measurement": {"x": {"dleay": 1}}}, "Did you mean 'delay'"),
        ({"measurement": {"delay": 0.1}}, "give a channel a table"),
        ({"measurement": {"x": {"gain": -1}}}, "its excess"),
        ({"measurement": {"x": {"high_pass": {"corner": 1, "order": 3}}}}, "order 1 or 2"),
        ({"measurement": {"x": {"clipping": [2, 1]}}}, r"\[lower, upper\]"),
        ({"loads": {"tone": "50"}}, "a frequency"),
        ({"loads": {"colored": False}}, "Did you mean 'coloured'"),
    ],
)
def test_a_bad_declaration_is_refused(clean, tables, words):
    with pytest.raises(dt.InputError, match=words):
        dt.update(with_tables(clean.nominal, **tables), clean.record)
