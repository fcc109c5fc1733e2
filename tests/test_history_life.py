"""Trends and remaining life."""

import dataclasses
import datetime
import json

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import dtwin_jax as dt
from dtwin_jax._service import evidence
from experiments.service_life import covered, inspected, oscillator, recorded_life, wearing_life
from experiments.wear import OTHERS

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
        ("runaway", 20 / (1 - AT / 12.5)),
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
    value, sd = (time > 0.5) + 0.1 * rng.normal(size=6), 0.1
    curve = 1.0 * (time > rng.random((40_000, 1)))
    noise = sd**2 * (1 + np.exp(2 * stats.logistic.rvs(-1, size=(40_000, 1, 1), random_state=rng)))
    covariance = 100 + curve[:, :, None] * curve[:, None] + noise * np.eye(6)
    squares = np.linalg.solve(covariance, value) @ value
    plain = logsumexp(-(squares + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2, b=1 / 40_000)
    data = evidence.Data.of(time, value, np.full(6, sd), np.zeros(6))
    # The error of 256 particles is about 0.1.
    assert evidence.posterior("step", data, rng)[0] == pytest.approx(plain, abs=0.3)


def test_scatter_beyond_the_error_bars_is_not_a_trend(measured):
    history = measured(950 + 8 * np.random.default_rng(1).normal(size=16))
    assert history.trend("k").best == "none"
    assert history.trend("k").scatter == pytest.approx(8, rel=0.6)


@pytest.mark.parametrize(("shape", "rate"), [("linear", -0.5), ("step", 0.0)])
def test_a_long_history_is_pooled_and_keeps_its_shape(measured, shape, rate):
    at = np.arange(200.0)
    trend = measured(1000 + (rate * at if rate else -30.0 * (at > 100))).trend("k")
    assert trend.best == shape
    assert trend.rate == pytest.approx(rate, abs=0.05)


def test_a_law_that_has_changed_is_followed_and_may_change_again(measured):
    """The rate trebled at 7, so 900 is left at 11, and 800 is reached 100/15 later."""
    life = dt.remaining_life(measured(1000 - 5 * AT - 10 * np.maximum(AT - 7, 0) - 5), "k < 800")
    assert life.median == pytest.approx(100 / 15, rel=0.3)
    assert life.interval()[0] < 0.75 * 100 / 15 < 100 / 15 < life.interval()[1]


def test_a_fleet_of_histories_knows_a_knee_that_this_one_has_not_reached(measured):
    def history(rate, end, seed):
        """The loss of stiffness trebles its pace at 100."""
        loss = np.linspace(0, end, 8 + seed)
        at = (np.minimum(loss, 100) + np.maximum(loss - 100, 0) / 3) / rate
        return measured(1000 - loss, at, seed)

    rates = enumerate([0.8, 0.95, 1.05, 1.25])
    fleet = dt.fleet(NOMINAL, [history(rate, 200, seed) for seed, rate in rates])
    assert [w.code for w in fleet.warnings] == ["small_fleet"]
    twins, at = zip(
        *((each.twin, each.at) for each in history(1.1, 80, 4).inspections), strict=True
    )
    informed, truth = dt.track(NOMINAL, twins, at, fleet=fleet), (20 + 100 / 3) / 1.1
    life = dt.remaining_life(informed, "k < 800")
    assert life.median == pytest.approx(truth, rel=0.1) and covered(life, truth)
    assert dt.remaining_life(informed, "[x] > 200").median == pytest.approx(life.median, rel=0.05)


def test_the_next_inspection_keeps_the_risk_and_is_in_the_report(linear, tmp_path):
    lives = [dt.remaining_life(linear, "k < 800", risk=risk) for risk in (0.001, 0.01, 0.1)]
    for life in lives:
        wait = life.to_dict()["next_inspection"]
        assert np.mean(life.draws < wait) < life.risk <= np.mean(life.draws <= wait) + 1 / 4000
    unresolved = dt.remaining_life(linear, "k < 800", risk=1e-6)
    assert unresolved.next_inspection is None and unresolved.median
    assert [w.code for w in unresolved.warnings] == ["risk_unresolved"]
    linear.report(tmp_path / "page.html", life=lives[1])
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "Remaining life until k &lt; 800" in page and "Probability of failure over time" in page
    assert f"Inspect again within {lives[1].next_inspection:.3g} " in page


def test_life_from_a_trend(linear):
    life = dt.remaining_life(linear, "k < 800")
    lower, upper = life.interval()
    assert 4 < lower < 9 < upper < 13 and life.survival < 0.01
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
    days = datetime.timedelta(11 + life.next_inspection)
    assert life.next_inspection_date == start + days and f"by {start + days}" in repr(life)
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
        ("3 > 2", {}, "Nothing in the limit"),
        ("x^3 > 2e5", {}, "not a damage state"),
        ("x*[x] > 1", {}, "mixes"),
        ("log(k - 2000) > 1", {}, "undefined"),
        ("k < 800", {"load": {"u": 0}}, "takes no load"),
        ("k < 800", {"horizon": -1}, "above 0"),
        ("k < 800", {"risk": 5}, "probability below 1"),
    ],
)
def test_bad_limits_are_refused(linear, limit, options, message):
    with pytest.raises(dt.InputError, match=message):
        dt.remaining_life(linear, limit, **options)


@pytest.mark.long
@pytest.mark.parametrize("life", [wearing_life, recorded_life])
def test_lives_whose_law_changes_or_wanders_are_covered(life):
    # Fewer than 4 of 7 has probability 0.003 at 90% coverage.
    runs = [life(100 + k, way) for k, way in enumerate(OTHERS.values())]
    assert sum(covered(*run) for run in runs) >= 4
    assert np.median([abs(life.median / truth - 1) for life, truth in runs if life.median]) < 0.5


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
