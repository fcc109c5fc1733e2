import dataclasses
import gc
import itertools
import pickle
import tracemalloc

import jax
import numpy as np
import pytest

import dtwin_jax as dt
from experiments.reliability import count_alarms, healthy_twin, softened, stream


@pytest.fixture(scope="module")
def machine():
    return healthy_twin(dt.examples.duffing, 0)


@pytest.fixture(scope="module")
def twin(machine):
    return machine[0]


@pytest.fixture(scope="module")
def healthy(machine):
    _, truth, noise = machine
    return next(stream([(truth, 20.0)], noise, 0))


@pytest.fixture(scope="module")
def softening(machine):
    """10% of the stiffness is lost at t = 2."""
    _, truth, noise = machine
    parts = list(stream([(truth, 2.0), (softened(truth, "k", 0.1), 2.0)], noise, 0))
    channels = {name: np.concatenate([part[name] for part in parts]) for name in noise}
    return dt.Record(np.concatenate([part.time for part in parts]), channels)


def rows(record, which):
    return dt.Record(record.time[which], {n: v[which] for n, v in record.channels.items()})


def damaged(record):
    """With NaN in 2% of each channel, 2% of the rows lost, and a pause from t = 1 to 1.3."""
    rng = np.random.default_rng(0)
    lost = rng.random((4, len(record))) < 0.02
    channels = {
        name: np.where(lost[k], np.nan, values)
        for k, (name, values) in enumerate(record.channels.items())
    }
    return rows(dt.Record(record.time, channels), ~lost[3] & (np.abs(record.time - 1.15) > 0.15))


@pytest.mark.parametrize("seed", range(3))
def test_false_alarms_keep_to_their_rate(seed):
    twin, truth, noise = healthy_twin(dt.examples.duffing, seed)
    record, later = stream([(truth, 20.0), (softened(truth, "k", 0.1), 2.0)], noise, seed)
    monitor = dt.Monitor(twin, false_alarms_per_hour=360)
    # Two alarms are allowed on average; more than five would be a 2% chance.
    assert count_alarms(monitor, record)[0] <= 5
    monitor.reset()
    assert monitor.feed(later).alarm


@pytest.mark.long
def test_an_unmeasured_force_that_an_accelerometer_feels_raises_no_alarm():
    example = dt.examples.duffing(sensors=["x", "x''"], duration=22.0, noise=0.02)
    (driven,) = example.records
    record = dt.Record(driven.time, {name: driven[name] for name in ("x", "x''")})
    twin = dt.update(dt.examples.duffing(output_only=True, paths=1).nominal, record.between(0, 2))
    later = record.between(2, 22)
    assert not dt.Monitor(twin).feed(later).alarm
    # The same motion with a third more acceleration is that of another machine.
    assert (
        dt.Monitor(twin)
        .feed(dt.Record(later.time, {**later.channels, "x''": 1.3 * later["x''"]}))
        .alarm
    )


def test_an_error_within_the_posterior_raises_no_alarm(twin, healthy):
    found = twin._findings

    def alarm(spread):
        """For a cubic term that is 30% off, with a posterior this wide."""
        summary = found.summary * 1.3
        normals = np.random.default_rng(0).normal(size=(len(found.draws), 1))
        draws = found.coefficients * (1.3 + spread * normals)
        wrong = dt.Twin(dataclasses.replace(found, summary=summary, draws=draws))
        return dt.Monitor(wrong).feed(healthy).alarm

    assert alarm(0.001)
    assert not alarm(0.2)


def test_a_loss_of_stiffness_is_caught_and_named(twin, softening):
    monitor = dt.Monitor(twin)
    assert not monitor.feed(softening.between(None, 2)).alarm
    status = monitor.feed(softening.between(2, 3.5))
    assert 2 < status.alarm_time < 3
    assert status.suspect == "x in the equation of x"
    assert "ALARM" in repr(status)
    monitor.reset()
    assert not monitor.feed(softening.between(3.5, 3.51)).alarm


def test_a_sensor_offset_is_named(twin, healthy):
    record = healthy.between(0, 3)
    shifted = {**record.channels, "x'": record["x'"] + 0.1 * (record.time > 1)}
    status = dt.Monitor(twin).feed(dt.Record(record.time, shifted))
    assert status.suspect == "an offset of the sensor x'"


def test_the_state_beats_the_sensor_and_knows_its_error(machine, healthy):
    twin, truth, noise = machine
    (clean,) = stream([(truth, 20.0)], dict.fromkeys(noise, 0.0), 0)
    monitor, errors, spreads = dt.Monitor(twin), [], []
    for stop in range(100, len(healthy) + 1, 100):
        status = monitor.feed(rows(healthy, slice(stop - 100, stop)))
        errors.append(status.state["x"] - clean["x"][stop - 1])
        spreads.append(status.state_sd["x"])
    assert np.std(errors) < 0.25 * noise["x"]
    assert 0.5 < np.std(np.divide(errors, spreads)) < 1.15


@pytest.mark.parametrize("shape", ["held", "smooth"])
def test_the_blocks_do_not_matter_and_compile_nothing(twin, softening, shape, caplog):
    twin = dt.Twin(dataclasses.replace(twin._findings, input_shape=shape))
    record = damaged(softening)
    whole = dt.Monitor(twin).feed(record)
    monitor, first = dt.Monitor(twin), 0
    with jax.log_compiles():
        for length in itertools.cycle([1, 1, 7, 128, 300, 2, 61]):
            cut = monitor.feed(rows(record, slice(first, first + length)))
            if (first := first + length) >= len(record):
                break
        jax.jit(lambda x: x + 1)(0.0)  # shows that a compilation would be seen
    assert whole.alarm
    assert vars(cut) == vars(whole)
    assert caplog.text.count("Compiling") == 1


def test_missing_samples_raise_no_alarm(twin, healthy):
    monitor = dt.Monitor(twin)
    before = monitor.feed(damaged(healthy.between(0, 10)))
    blind = healthy.between(10, 11)
    during = monitor.feed(dt.Record(blind.time, {"u": blind["u"]}))
    assert during.state_sd["x"] > 2 * before.state_sd["x"]
    assert not monitor.feed(healthy.between(11, 20)).alarm


def test_columns_are_calibrated_as_in_any_record(twin, healthy):
    record, nominal = healthy.between(0, 1), twin.nominal
    columns = {"gauge": {"measures": "x", "scale": 1e-3, "shift": 2.0}, "force": "u"}
    model = dt.Model.from_equations(nominal.equations, nominal.parameters, ["u"], columns)
    raw = {"force": record["u"], "x'": record["x'"], "gauge": 1e3 * (record["x"] - 2.0)}
    other = dt.Twin(dataclasses.replace(twin._findings, nominal=model))
    status = dt.Monitor(other).feed(dt.Record(record.time, raw | {"oil": record["u"]}))
    assert status.state == pytest.approx(dt.Monitor(twin).feed(record).state)
    assert [caveat.code for caveat in status.warnings] == ["unused_columns"]


def test_a_wild_sample_raises_the_alarm_and_the_filter_recovers(twin, healthy):
    record = healthy.between(0, 2)
    wild = {**record.channels, "x": np.where(np.arange(2000) == 700, 1e30, record["x"])}
    status = dt.Monitor(twin).feed(dt.Record(record.time, wild))
    assert status.alarm_time == pytest.approx(0.767)
    assert [caveat.code for caveat in status.warnings] == ["diverged"]
    assert status.state["x"] == pytest.approx(record["x"][-1], abs=0.01)


def test_memory_does_not_grow(twin, healthy):
    monitor, held = dt.Monitor(twin), []
    monitor.feed(healthy.between(0, 1))
    tracemalloc.start()
    for span in ((1, 3), (3, 20)):
        monitor.feed(healthy.between(*span))
        gc.collect()
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    # One number per sample would be 136 kB.
    assert held[1] - held[0] < 50_000


def test_bad_input_names_its_remedy(twin, healthy):
    first, later = healthy.between(0, 0.1), healthy.between(0.1, 0.2)
    with pytest.raises(dt.InputError, match="needs a Twin"):
        dt.Monitor(twin.nominal)
    with pytest.raises(dt.InputError, match="false_alarms_per_hour must be"):
        dt.Monitor(twin, false_alarms_per_hour=0)
    with pytest.raises(dt.InputError, match="Did you mean 'x'"):
        dt.Monitor(twin, sensor_noise={"X": 1.0}).feed(first)
    monitor = dt.Monitor(twin)
    with pytest.raises(dt.InputError, match="no column for the input"):
        monitor.feed(dt.Record(first.time, {"x": first["x"]}))
    with pytest.raises(dt.InputError, match="noise of the sensor x''"):
        monitor.feed(dt.Record(first.time, {"x''": first["x"], "u": first["u"]}))
    monitor.feed(first)
    with pytest.raises(dt.InputError, match="one clock"):
        monitor.feed(first)
    with pytest.raises(dt.InputError, match="none of the stream's columns"):
        monitor.feed(dt.Record(later.time, {"y": later["x"]}))
    assert monitor.feed(later).time == later.time[-1]


def test_a_status_read_later_is_that_of_its_own_time(twin, duffing):
    (record,) = duffing.records
    first, second = record.between(0, 0.3), record.between(0.31, 1)
    expected, monitor = dataclasses.asdict(dt.Monitor(twin).feed(first)), dt.Monitor(twin)
    status = monitor.feed(first)
    monitor.feed(second)
    assert dataclasses.asdict(pickle.loads(pickle.dumps(status))) == expected
