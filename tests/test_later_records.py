"""Forecasts, reliability, life and the monitor use the flaws and loads that a twin knows."""

import dataclasses

import numpy as np
import pytest
import rig
from rig import DAMPING, FINE, FORCE, MASS, RATE, STIFFNESS, butterworth, fault, knowing
from scipy import signal, special

import dtwin_jax as dt
from dtwin_jax._service import damage
from dtwin_jax._surroundings import Colour, Load

LIBRARY = dt.Library.custom(rig.NOMINAL, "x", "x'", "x^3", "u")


@pytest.fixture(scope="module")
def twin():
    return dt.update(rig.NOMINAL, rig.clean(0, 8), library=LIBRARY)


def late(values, samples):
    return np.roll(values, round(samples * FINE))


def hum(time):
    return np.sin(2 * np.pi * 50.02 * time + 1)


def higher_mode(force):
    rate = 2 * np.pi * 30
    top, bottom = signal.bilinear([1 / MASS], [1, 0.04 * rate, rate**2], RATE * FINE)
    return signal.lfilter(top, bottom, force)


def filtered(values, low, high):
    return butterworth(butterworth(values, 2, low), 1, high, "high")


def spiked(values):
    return values + 6 * values.std() * (np.arange(len(values)) % 173 == 20)


# What the sensor x and the input u read of the time, force and position, what then befalls their
# samples, and the faults that say so.
CHAINS = {
    "late, reversed and wrapped": (
        lambda t, u, x: (-late(x, 2.4), u),
        lambda x, u: ((x + 0.03) % 0.06 - 0.03, u),
        [fault("x", "delay", 2.4 / RATE), fault("x", "gain", -2.0), fault("x", "wrap", 0.06)],
    ),
    "clipped and spiked": (
        lambda t, u, x: (x, u),
        lambda x, u: (spiked(x.clip(-0.03)), spiked(u)),
        [
            fault("x", "clipping", 0.05, lower=-0.03),
            fault("x", "spikes", 9),
            fault("u", "spikes", 9),
        ],
    ),
    "a higher mode, filters, hum and drift": (
        lambda t, u, x: (filtered(x + higher_mode(u), 40, 1.0) + 0.004 * hum(t) + 0.002 * t, u),
        lambda x, u: (x, u),
        [
            fault("x", "low_pass", 40.0, order=2),
            fault("x", "high_pass", 1.0, order=1),
            fault("x", "tone", 0.004, frequency=50.0),
            fault("x", "drift", 0.002),
            fault("x", "higher_modes", 0.0007, frequency=30.0),
        ],
    ),
    "a flawed input": (
        lambda t, u, x: (x, 1.1 * filtered(late(u, 1.3), 45, 0.5) + 3 * hum(t)),
        lambda x, u: (x, u),
        [
            fault("u", "gain", 0.1),
            fault("u", "delay", 1.3 / RATE),
            fault("u", "low_pass", 45.0, order=2),
            fault("u", "high_pass", 0.5, order=1),
            fault("u", "tone", 3.0, frequency=50.0),
        ],
    ),
}


def measured(chain, seed, seconds, stiffness=STIFFNESS):
    """The record, and the true position at its times."""
    before, after, _ = CHAINS[chain]
    time, force, position = rig.motion(seed, seconds, stiffness)
    record = rig.sampled(time, dict(zip("xu", before(time, force, position), strict=True)), seed)
    channels = dict(zip("xu", after(record["x"], record["u"]), strict=True))
    shown = late(position, 2.4) if chain.startswith("late") else position
    return dt.Record(record.time, channels), np.interp(record.time, time, shown)


@pytest.mark.parametrize("chain", CHAINS)
def test_the_monitor_tells_a_change_from_the_flaws_that_it_knows(twin, chain):
    aware, (healthy, truth) = knowing(twin, measurement=CHAINS[chain][2]), measured(chain, 1, 30)
    assert dt.Monitor(twin).feed(healthy).alarm
    status = dt.Monitor(aware).feed(healthy)
    assert not status.alarm
    assert status.state["x"] == pytest.approx(truth[-1], abs=0.002)
    status = dt.Monitor(aware).feed(measured(chain, 2, 6, 0.97 * STIFFNESS)[0])
    assert status.alarm and status.suspect == "x in the equation of x"


@pytest.mark.parametrize("chain", CHAINS)
def test_a_forecast_from_a_flawed_record_follows_the_machine(twin, chain):
    aware, (record, truth) = knowing(twin, measurement=CHAINS[chain][2]), measured(chain, 3, 3)
    errors = [np.std(each.predict(record, draws=20).mean["x"] - truth) for each in (aware, twin)]
    assert errors[0] < 0.06 * truth.std()
    # What is only added to a sensor or filtered in it hardly reaches a forecast, known or not.
    assert errors[0] < errors[1] or chain.startswith("a higher mode")


def test_what_an_update_finds_carries_over_to_the_band_the_monitor_and_the_report(tmp_path):
    def recorded(seed, seconds, stiffness=STIFFNESS):
        time, force, position = rig.motion(seed, seconds, stiffness)
        record = rig.sampled(time, {"x": late(position, 1.5), "u": force}, seed)
        return record, np.interp(record.time, time, late(position, 1.5))

    twin = dt.update(rig.NOMINAL, recorded(0, 8)[0], library=LIBRARY)
    record, shown = recorded(1, 20)
    forecast = twin.predict(record, draws=100)
    assert 0.88 < np.mean((forecast.lower["x"] < shown) & (shown < forecast.upper["x"])) < 0.995
    assert forecast.warnings[0].code == "sensor_clock"
    assert not dt.Monitor(twin).feed(record).alarm
    assert dt.Monitor(twin).feed(recorded(2, 6, 0.97 * STIFFNESS)[0]).alarm
    twin.report(tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert page.index("Verdict: unchanged") < page.index(" ms late") < page.index("<img")


def test_flaws_leave_the_monitor_indifferent_to_blocks(twin):
    chain = "late, reversed and wrapped"
    faults = [*CHAINS[chain][2], fault("x", "spikes", 3), fault("u", "delay", -150 / RATE)]
    aware, (record, _) = knowing(twin, measurement=faults), measured(chain, 1, 4)
    record = dt.Record(record.time, {"x": record["x"], "u": np.roll(record["u"], -150)})
    monitor = dt.Monitor(aware)
    for first in np.arange(0, 4, 0.37):
        status = monitor.feed(record.between(first, first + 0.37))
    assert vars(status) == vars(dt.Monitor(aware).feed(record))
    assert not status.alarm


def test_under_feedback_a_forecast_does_not_depend_on_later_inputs(twin):
    record = rig.clean(4, 2)
    other = dt.Record(record.time, {**record.channels, "u": record["u"] * (record.time < 1)})
    looped = knowing(twin, feedback=True, input_shape="held", input_noise={"u": 0.01})
    first, second = (looped.predict(each, draws=20).mean["x"] for each in (record, other))
    np.testing.assert_array_equal(first[:200], second[:200])
    assert np.abs(first - second).max() > 0.01


CORNER, GUSTS = 10.0, 30.0  # in radians per second, and as a root mean square
WIND = Colour(
    np.array([[-CORNER]]), np.array([np.sqrt(2 * CORNER)]), np.array([[GUSTS]]), np.zeros(1)
)
HERTZ, AMPLITUDE, PHASE = 11.0, 40.0, 0.7
TONE = Load("x", "tone", 1.0, {"amplitude": AMPLITUDE, "frequency": HERTZ, "phase": PHASE})


def compliance(rate):
    return 1 / (STIFFNESS - MASS * rate**2 + 1j * DAMPING * rate)


def unbalance(time, rng=None):
    return AMPLITUDE * np.cos(2 * np.pi * HERTZ * time + PHASE)


def test_a_load_that_nothing_drives_leaves_the_start_to_the_record(twin):
    record, still = rig.clean(5, 1), WIND._replace(noise=np.zeros(1))
    forecast = knowing(twin, colour=still).predict(record, draws=20)
    assert np.std(forecast.mean["x"] - record["x"]) < 0.1 * record["x"].std()


def test_a_coloured_load_gives_the_band_of_its_spectrum(twin):
    rates = np.linspace(0, 500, 50001)
    density = 2 * CORNER * GUSTS**2 / (CORNER**2 + rates**2) * np.abs(compliance(rates)) ** 2
    spread = np.sqrt(np.trapezoid(density, rates) / np.pi)
    windy, time = knowing(twin, colour=WIND), np.arange(800) / RATE
    forecast = windy.predict(time, 0.0)
    assert list(forecast.mean) == ["x", "x'"]
    assert forecast.draws["x"][:, 400:].std() == pytest.approx(spread, rel=0.06)
    assert windy.predict(time, 0.0, diffusion=False).draws["x"].std() < spread / 100
    # Between passing the limit at the last instant, and Rice's count of all crossings.
    result = dt.failure_probability(windy, f"x > {2.5 * spread}", 3.0, load={"u": 0}, samples=600)
    assert special.ndtr(-2.5) < result.lower < result.upper < 3 * 7.2 * np.exp(-(2.5**2) / 2)


def test_a_tone_keeps_its_phase_only_on_the_twins_clock(twin):
    shaken, gain = knowing(twin, loads=(TONE,)), compliance(2 * np.pi * HERTZ)
    time, size = 8 + np.arange(800) / RATE, AMPLITUDE * abs(gain)
    steady = size * np.cos(2 * np.pi * HERTZ * time + PHASE + np.angle(gain))
    np.testing.assert_allclose(
        shaken.predict(time, 0.0).mean["x"][600:], steady[600:], atol=size / 20
    )
    later = shaken.predict(time + 100, 0.0)
    assert np.abs(later.mean["x"][600:]).max() < size / 20
    np.testing.assert_allclose(later.draws["x"][:, 600:].max(axis=1), size, rtol=0.05)


def test_a_tones_phase_is_read_from_the_record(twin):
    time, force, position = rig.motion(5, 3, load=lambda time, _: unbalance(time + 0.03))
    record = rig.sampled(time, {"x": position, "u": force}, 5)
    forecast = knowing(twin, loads=(TONE,)).predict(record)
    truth = np.interp(record.time, time, position)
    assert np.std(forecast.mean["x"] - truth) < 0.2 * AMPLITUDE * abs(compliance(2 * np.pi * HERTZ))
    assert np.mean((forecast.lower["x"] < truth) & (truth < forecast.upper["x"])) > 0.9


def test_the_monitor_tells_a_change_from_the_loads_that_it_knows(twin):
    def load(time, rng):
        gusts = butterworth(rng.normal(size=len(time)), 1, CORNER / (2 * np.pi))
        return GUSTS * gusts / gusts.std() + unbalance(1.001 * time)

    # Such a load blurs the twin's own record too.
    found = twin._findings
    blurred = {"summary": 30 * found.summary, "gram": found.gram / 30**2}
    aware = knowing(twin, colour=WIND, loads=(TONE,), **blurred)
    healthy = rig.clean(6, 30, load=load)
    assert dt.Monitor(knowing(twin, **blurred)).feed(healthy).alarm
    assert not dt.Monitor(aware).feed(healthy).alarm
    assert dt.Monitor(aware).feed(rig.clean(7, 30, stiffness=0.8 * STIFFNESS, load=load)).alarm


def test_damage_grows_under_a_tone_as_its_mean_square_says(twin, monkeypatch):
    monkeypatch.setattr(damage, "_DRAWS", 32)
    equations = {**rig.NOMINAL.equations, "q": "q' = 100*x^2"}
    found = twin._findings
    worn = dataclasses.replace(
        found,
        nominal=dt.Model.from_equations(equations, rig.NOMINAL.parameters, ["u"]),
        loads=(TONE,),
        colour=Colour.none(2),
        diffusion={**found.diffusion, "q": 0.0},
        points={**found.points, "q": 0 * found.points["t"]},
        ranges={**found.ranges, "q": [0.0, 0.0]},
        final_state=np.append(found.final_state, 0.0),
        final_covariance=np.pad(found.final_covariance, (0, 1)),
    )
    rate = 100 * (AMPLITUDE * abs(compliance(2 * np.pi * HERTZ))) ** 2 / 2
    load = dt.Record(np.arange(400) / RATE, {"u": np.zeros(400)})
    life = dt.remaining_life(dt.Twin(worn), "q > 2", load=load)
    assert life.median == pytest.approx(2 / rate, rel=0.03)


def test_what_an_unexplained_twin_gives_says_so_first(twin):
    lost = knowing(twin, verdict="unexplained", advice="Add a sensor.")
    results = [
        lost.predict([0, 0.01], 0.0),
        dt.failure_probability(lost, "x > 0", 0.05, load={"u": FORCE}, samples=200),
        dt.Monitor(lost).feed(rig.clean(1, 1)),
    ]
    for result in results:
        assert result.warnings[0].code == "unexplained"
        assert repr(result).startswith("Warning [unexplained]") and "sensor." in repr(result)
    assert "unexplained" not in repr(twin.predict([0, 0.01], 0.0))
