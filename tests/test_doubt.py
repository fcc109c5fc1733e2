"""Forecast, reliability and life carry the same doubt."""

import numpy as np
import pytest

import dtwin_jax as dt


def test_a_change_too_small_to_select_reaches_forecast_reliability_and_life():
    """The nominal system has come to rest at q = 1, so only a change can move it away."""
    nominal = dt.Model.from_equations({"q": "q' = u - q"}, inputs=["u"])
    time, rng = np.linspace(0, 14, 200), np.random.default_rng(0)
    readings = -np.expm1(-time) + rng.normal(0, 0.05, 200)
    record, load = dt.Record(time, {"u": 1 + 0 * time, "q": readings}), {"u": 1}
    twin = dt.update(nominal, record, diffusion={"q": 0}, input_noise={"u": 0})
    paths = twin.predict(time, load, {"q": 1}, draws=2000).draws["q"]
    share, limit = np.mean(np.abs(paths - 1).max(axis=1) > 1e-4), "abs(q - 1) > 1e-4"
    assert share > twin.draws.any(axis=1).mean() + 0.05
    risk = dt.failure_probability(twin, limit, 14, load=load, initial="final")
    assert risk.probability == pytest.approx(share, abs=0.03)
    life = dt.remaining_life(twin, limit, load=load, horizon=14)
    assert 1 - life.survival == pytest.approx(share, abs=2 * np.sqrt(share / 256))


def exact_twin(law, path, end):
    """From precise readings of a damage whose nominal law is the true one."""
    time = np.linspace(0, end, 60)
    readings = path(time) + 1e-7 * np.random.default_rng(0).normal(size=60)
    return dt.update(
        dt.Model.from_equations({"q": f"q' = {law}"}), dt.Record(time, {"q": readings})
    )


@pytest.mark.parametrize(
    ("law", "path", "end", "limit", "failure"),
    [
        ("0.001*t", lambda t: 1 + 0.0005 * t**2, 10, 501, 1000),
        ("1e-6*q^2", lambda t: 1 / (1 - 1e-6 * t), 1e5, 100, 990_000),
    ],
)
def test_an_exact_law_gives_the_exact_life(law, path, end, limit, failure):
    life = dt.remaining_life(exact_twin(law, path, end), f"q > {limit}")
    assert life.median == pytest.approx(failure - end, rel=1e-4)
    assert life.interval()[0] <= failure - end <= life.interval()[1]


def test_growth_that_dies_away_never_reaches_the_limit():
    twin = exact_twin("0.01*exp(-t/100)", lambda t: 2 - np.exp(-t / 100), 50)
    life = dt.remaining_life(twin, "q > 2.5")
    assert life.median is None and life.survival > 0.9 and "not reached" in life.reason


@pytest.mark.parametrize(
    ("law", "limit", "failure"), [("0.001*t*u^2", 501, 1000), ("1e-6*q^2*u^2", 100, 990_000)]
)
def test_jumping_over_cycles_keeps_the_time_and_the_law(law, limit, failure):
    """The load swings about 1 in the mean square."""
    model, time = dt.Model.from_equations({"q": f"q' = {law}"}, inputs=["u"]), np.arange(101) / 100
    load = dt.Record(time, {"u": np.where(np.arange(101) % 2, 0, 2**0.5)})
    (record,) = dt.simulate(model, time, load["u"], {"q": 1})
    noisy = {"u": load["u"], "q": record["q"] + 1e-11 * np.random.default_rng(0).normal(size=101)}
    twin = dt.update(model, dt.Record(time, noisy), input_shape="held", input_noise={"u": 0})
    life = dt.remaining_life(twin, f"q > {limit}", load=load)
    assert "averaged over cycles" in life.reason
    assert life.median == pytest.approx(failure - 1, rel=2e-3)
    assert life.interval()[0] <= failure - 1 <= life.interval()[1]


def test_a_law_that_stalls_or_swings_ends_with_a_reason():
    stalling = exact_twin("sin(q)", lambda t: 2 * np.arctan(np.exp(t - 2)), 3)
    life = dt.remaining_life(stalling, "q > 5")
    assert life.median is None and "steps are limited" in life.reason and life.horizon > 1000


def test_growth_that_drowns_in_the_noise_leaves_the_rate_in_doubt():
    """The readings cannot tell the nominal rate from twice that, which is the true one."""
    time, nominal = np.linspace(0, 10, 30), dt.Model.from_equations({"q": "q' = 0.001*q"})
    readings = np.exp(0.002 * time) + 0.03 * np.random.default_rng(1).normal(size=30)
    twin = dt.update(nominal, dt.Record(time, {"q": readings}))
    lower, upper = dt.remaining_life(twin, "q > 2").interval()
    assert not twin.terms and lower < np.log(2) / 0.002 - 10 < np.log(2) / 0.001 < upper


def test_a_damage_starts_where_it_was_measured_whatever_offset_was_selected():
    """Readings of q' = 0.05*(q - 4) look like those of the nominal law with an offset of 4."""
    time, nominal = np.linspace(0, 20, 40), dt.Model.from_equations({"q": "q' = 0.05*q"})
    readings = 4 + 5 * np.exp(0.05 * time) + 0.01 * np.random.default_rng(0).normal(size=40)
    record = dt.Record(time, {"q": readings})
    twin = dt.update(nominal, record, library=dt.Library.custom(nominal, "q^3"))
    assert twin.sensor_offsets["q"] == pytest.approx(4, abs=0.1)
    assert twin.predict(record).mean["q"][0] == pytest.approx(9, abs=0.05)
    life = dt.remaining_life(twin, "q > 20")
    assert life.median == pytest.approx(np.log(16 / 5) / 0.05 - 20, rel=0.05)
