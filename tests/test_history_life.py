"""Trends and remaining life."""

import dataclasses
import datetime
import json

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import dtwin_jax as dt
from dtwin_jax._service import evidence
from dtwin_jax._service.shapes import Data
from experiments.service_life import covered, inspected, oscillator, wearing_life

NOMINAL = oscillator()
AT = np.arange(12.0)


@pytest.fixture(scope="module")
def measured():
    """Makes the history of inspections that found these stiffnesses, each with its own error."""
    found = dt.update(NOMINAL, inspected(950, np.random.default_rng(0)))._findings
    column = [term.name for term in found.terms].index("x")
    row = found.gram[column] / found.gram[column, column]  # scaled to an error of 1

    def history(stiffness, at=None, seed=0):
        losses = 1000 - stiffness + np.random.default_rng(seed).normal(size=len(stiffness))
        gram = found.gram / found.gram[column, column]
        twins = [dt.Twin(dataclasses.replace(found, gram=gram, moment=row * c)) for c in losses]
        return dt.track(NOMINAL, twins, at)

    return history


@pytest.fixture(scope="module")
def linear(measured):
    return measured(1000 - 10 * AT)


@pytest.mark.parametrize(
    ("shape", "loss"),
    [
        ("none", 0 * AT),
        ("linear", 10 * AT),
        ("linear", 20 * np.maximum(AT - 4.5, 0)),
        ("power law", 50 * AT**0.5),
        ("exponential", 5 * np.exp(0.45 * AT)),
        ("step", 30.0 * (AT > 5)),
    ],
)
def test_the_true_shape_is_the_best(measured, shape, loss):
    trend = measured(1000 - loss).trend("x")
    assert trend.best == shape
    mean, lower, upper = trend.band(AT)
    assert np.abs(mean - loss).max() < 3 and (lower < mean).all() and (mean < upper).all()


def test_evidence_agrees_with_plain_monte_carlo():
    rng, time = np.random.default_rng(0), np.linspace(0, 1, 6)
    value, sd = time**2 + 0.1 * rng.normal(size=6), 0.1
    data = Data(*(np.resize(c, 16) for c in (time, value, sd)), np.arange(16) < 6, np.float64(sd))
    start = np.maximum(rng.uniform(-2, 1, (40_000, 1)), 0)
    curve = np.maximum(time - start, 0) / (1 - start)
    noise = sd**2 * (1 + np.exp(2 * stats.logistic.rvs(-1, size=(40_000, 1, 1), random_state=rng)))
    covariance = 100 + curve[:, :, None] * curve[:, None] + noise * np.eye(6)
    squares = np.linalg.solve(covariance, value) @ value
    plain = logsumexp(-(squares + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2, b=1 / 40_000)
    with jax.enable_x64(True):
        # The error of 1,024 particles is about 0.05.
        assert evidence.posterior(1, data, rng)[0] == pytest.approx(plain, abs=0.2)


def test_scatter_beyond_the_error_bars_is_not_a_trend(measured):
    history = measured(950 + 8 * np.random.default_rng(1).normal(size=16))
    assert history.trend("k").best == "none"
    assert history.trend("k").scatter == pytest.approx(8, rel=0.6)


def test_another_inspection_compiles_nothing(measured):
    measured(1000 - AT[:4]).trend("k")
    programs = evidence._integrated._cache_size()
    measured(1000 - AT[:5]).trend("k")
    assert evidence._integrated._cache_size() == programs


def test_life_from_a_trend(linear):
    life = dt.remaining_life(linear, "k < 800")
    lower, upper = life.interval()
    assert 7 < lower < 9 < upper < 11 and life.survival < 0.01
    assert life.interval(0.5)[0] > lower and life.date is None
    assert linear.trend("k").rate == pytest.approx(-10, abs=0.5)
    for same in ("200 <= abs([x])", "[x in x] > 0.2*1000", "sqrt(k/m) < sqrt(800)"):
        assert dt.remaining_life(linear, same).median == pytest.approx(life.median, rel=0.02)
    assert json.loads(json.dumps(life.to_dict(), allow_nan=False))["interval"] == [lower, upper]
    assert not life.warnings
    assert [w.code for w in dt.remaining_life(linear, "k < 300").warnings] == ["far_extrapolation"]


def test_a_dated_life_ends_on_a_date(measured):
    start = datetime.date(2026, 1, 1)
    history = measured(1000 - 10 * AT, [start + datetime.timedelta(day) for day in AT])
    life = dt.remaining_life(history, "k < 795")
    assert life.date == datetime.date(2026, 1, 21) and "2026-01-21" in repr(life)
    trend = history.trend("k")
    np.testing.assert_array_equal(trend.band(["2026-01-21"]), trend.band([20]))


@pytest.mark.parametrize(
    ("loss", "limit", "horizon", "reason"),
    [
        (0 * AT, "k < 800", None, "no trend"),
        (30.0 * (AT > 5), "k < 800", None, "a step"),
        (10 * AT[:2], "k < 800", None, "at least 3"),
        (10 * AT, "k > 1100", None, "moves away"),
        (10 * AT, "k < 800", 2, "within the horizon"),
    ],
)
def test_no_number_without_a_trend_towards_the_limit(measured, loss, limit, horizon, reason):
    life = dt.remaining_life(measured(1000 - loss), limit, horizon=horizon)
    assert life.median is life.draws is life.interval() is life.to_dict()["median"] is None
    assert reason in life.reason and "no number" in repr(life)


@pytest.mark.parametrize("loss", [10 * AT, 100.0 * (AT > 5), np.array([100.0])])
def test_life_is_zero_past_the_limit(measured, loss):
    assert dt.remaining_life(measured(1000 - loss), "k < 950").median == 0


@pytest.mark.parametrize(
    ("limit", "options", "message"),
    [
        ("k", {}, "one > or <"),
        ("700 < k < 800", {}, "one > or <"),
        ("K < 800", {}, "Did you mean 'k'"),
        ("open(k) < 1", {}, "unknown function"),
        ("m > 2", {}, "Nothing in the limit"),
        ("x^3 > 2e5", {}, "not a damage state"),
        ("x*[x] > 1", {}, "mixes"),
        ("log(k - 2000) > 1", {}, "undefined"),
        ("k < 800", {"load": {"u": 0}}, "takes no load"),
        ("k < 800", {"horizon": -1}, "above 0"),
    ],
)
def test_bad_limits_are_refused(linear, limit, options, message):
    with pytest.raises(dt.InputError, match=message):
        dt.remaining_life(linear, limit, **options)


def test_intervals_cover_in_a_small_study():
    # Fewer than 2 of 4 has probability 0.004 at 90% coverage.
    runs = [wearing_life(seed, inspections=6) for seed in range(100, 104)]
    assert sum(covered(*run) for run in runs) >= 2
    assert np.median([abs(life.median / truth - 1) for life, truth in runs]) < 0.3


def wear_twin(growth):
    """Of a damage q that grows with the square of the load, and with itself."""
    nominal = dt.Model.from_equations({"q": "q' = 0"}, inputs=["u"])
    truth = dt.Model.from_equations({"q": f"q' = {growth}*q*u^2"}, inputs=["u"])
    time, rng = np.arange(1000) * 1e-3, np.random.default_rng(0)
    (record,) = dt.simulate(truth, time, rng.normal(size=1000), {"q": 1.0})
    noisy = dt.Record(time, {"u": record["u"], "q": record["q"] + 0.002 * rng.normal(size=1000)})
    library = dt.Library.custom(nominal, "q*u^2", "1")
    return dt.update(nominal, noisy, library=library, input_noise={"u": 0}, input_shape="held")


@pytest.fixture(scope="module")
def wearing():
    return wear_twin(1.0)


@pytest.mark.parametrize("sd", [1.0, 1e-3])
def test_life_from_a_damage_state_agrees_with_the_known_law(wearing, sd):
    """log q gains the integral of u², so the life is log(limit / q) / sd² on average."""
    life = dt.remaining_life(wearing, "q > 50", load={"u": dt.WhiteLoad(sd)})
    exact = np.log(50 / wearing._findings.final_state[0]) / sd**2
    assert life.median == pytest.approx(exact, rel=0.02)
    assert ("averaged over cycles" in life.reason) == (sd < 1)
    if sd == 1:  # a sum of n squared normals has the relative deviation √(2/n)
        assert life.draws.std() / exact == pytest.approx(np.sqrt(2e-3 / exact), rel=0.2)
    assert [w.code for w in life.warnings] == ["far_extrapolation"]


def test_a_recorded_load_repeats_and_a_history_gives_its_last_twin(wearing):
    time = np.arange(201) * 1e-3
    load = dt.Record(time, {"u": 0.1 * np.sin(20 * np.pi * time)})
    life = dt.remaining_life(dt.track(wearing.nominal, wearing), "q > 5", load=load)
    exact = np.log(5 / wearing._findings.final_state[0]) / 0.005
    assert life.median == pytest.approx(exact, rel=0.02)


def test_damage_gives_zero_or_no_number(wearing):
    load = {"u": dt.WhiteLoad(1.0)}
    assert dt.remaining_life(wearing, "q > 2", load=load).median == 0
    short = dt.remaining_life(wearing, "q > 50", load=load, horizon=1)
    assert short.median is None and short.survival == 1
    assert "moves away" in dt.remaining_life(wearing, "q < 1", load=load, horizon=5).reason
    idle = dt.remaining_life(wear_twin(0.0), "q > 2", load=load)
    assert idle.median is None and "No law of growth" in idle.reason
    with pytest.raises(dt.InputError, match="needs a load"):
        dt.remaining_life(wearing, "q > 50")


def test_one_twin_has_no_trend(linear):
    with pytest.raises(dt.InputError, match="one twin shows no trend"):
        dt.remaining_life(linear.inspections[0].twin, "k < 800")
