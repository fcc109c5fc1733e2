import dataclasses
import json
import math

import jax
import numpy as np
import pytest
from scipy import signal, special

import dtwin_jax as dt
from dtwin_jax._reliability import parse_limit, resolve_load
from dtwin_jax._reliability.subset import SubsetSimulation, log_variance
from dtwin_jax._terms import evaluate
from experiments.reliability import barrier_for, duffing_peaks, oscillator_passage

WALK = dt.Model.from_equations({"q": "q' = u"}, inputs=["u"])
SPRING = dt.Model.from_equations({"x": "x'' + x = 0"})


@pytest.fixture(scope="module")
def example():
    return dt.examples.duffing()


@pytest.fixture(scope="module")
def twin(example):
    return dt.update(example.nominal, example.records)


def agrees(result, reference, slack=0.0):
    allowed = 3 * result.standard_error / result.probability + slack
    return abs(math.log(result.probability / reference)) < allowed


def codes(result):
    return [caveat.code for caveat in result.warnings]


def drawn(load, horizon, rate, count=1):
    with jax.enable_x64(True):
        loading = resolve_load(WALK, {"u": load}, horizon, rate)
        normals = np.random.default_rng(0).normal(size=(count, loading.dimension))
        return loading.time, np.asarray(jax.vmap(loading.polynomials)(normals))[..., 0]


@pytest.mark.parametrize(
    ("text", "margin"),
    [("abs(x) > 0.12", 0.18), ("x' >= 2", -1.0), ("x < −0.1", 0.2), ("2 ≤ x' - x", -0.7)],
)
def test_a_limit_is_positive_where_it_is_passed(text, margin):
    assert evaluate(parse_limit(SPRING, text), {"x": -0.3, "x'": 1.0}) == pytest.approx(margin)


def test_a_white_load_is_held_at_its_rate():
    time, (polynomial,) = drawn(dt.WhiteLoad(2.0, rate=10), 400.0, 30)
    held = polynomial[:-1, 0].reshape(-1, 3)
    assert np.diff(time) == pytest.approx(1 / 30)
    assert not np.ptp(held, axis=1).any()
    assert held.std() == pytest.approx(2.0, rel=3 / math.sqrt(2 * len(held)))


def test_a_spectrum_load_has_its_density_and_is_continuous():
    time, polynomials = drawn(dt.SpectrumLoad([1, 5], [4, 0]), 50.01, 10, count=20)
    frequencies, density = signal.welch(polynomials[:, :-1, 0], 1 / time[1], nperseg=200)
    found = np.interp([0.4, 2, 4, 6], frequencies, density.mean(axis=0))
    assert found == pytest.approx([0, 3, 1, 0], rel=0.2, abs=0.01)
    assert polynomials[:, :-2].sum(axis=2) == pytest.approx(polynomials[:, 1:-1, 0])


def test_the_stated_error_matches_the_scatter_over_seeds():
    def peaks(normals, rows):
        return normals.sum(axis=1) / math.sqrt(20) + special.ndtri(1e-5)

    runs = [SubsetSimulation(peaks, 20, 1, 100, np.random.default_rng(s)).run() for s in range(200)]
    values = np.array([math.prod(level.passed.mean() for level in run) for run in runs])
    assert values.mean() == pytest.approx(1e-5, abs=3 * values.std() / math.sqrt(len(runs)))
    stated = math.sqrt(np.mean([log_variance(run) for run in runs]))
    assert stated == pytest.approx(np.log(values).std(), rel=0.15)


@pytest.mark.parametrize("probability", [1e-2, 1e-6])
def test_a_linear_oscillator_agrees_with_vanmarcke(probability):
    # The formula is itself good to about a tenth.
    assert agrees(oscillator_passage(barrier_for(probability), 0), probability, slack=0.1)


@pytest.mark.parametrize("level", [1.0, 4.5])
def test_brownian_motion_is_caught_between_samples(level):
    result = dt.failure_probability(
        WALK, f"q > {level}", 1.0, load={"u": 0}, diffusion={"q": 1}, rate=2, samples=6000
    )
    # By reflection, the maximum passes a level twice as often as the end does.
    assert agrees(result, 2 * special.ndtr(-level))
    assert result.standard_error < 0.2 * result.probability


@pytest.mark.parametrize(("level", "probability"), [(0.999, 1.0), (1.001, 0.0)])
def test_a_smooth_peak_is_caught_between_samples(level, probability):
    # The samples of sin(t) stay below 0.985.
    result = dt.failure_probability(
        SPRING, f"x > {level}", 2.1, initial={"x'": 1}, rate=1 / 0.35, samples=200
    )
    assert result.probability == probability


def test_a_spectrum_load_drives_the_model():
    # The integral of a flat band's load has the variance ∫ psd (sin(πft) / πf)² df.
    band = np.linspace(0.1, 0.4, 301)
    deviation = math.sqrt(np.trapezoid(2 * np.sinc(band) ** 2, band))
    limit = f"q > {3 * deviation} + 100*(1 - t)"
    load = {"u": dt.SpectrumLoad([0.1, 0.4], 2.0)}
    result = dt.failure_probability(WALK, limit, 1.0, load=load, rate=4, samples=10_000)
    assert agrees(result, special.ndtr(-3))


def test_a_twin_agrees_with_brute_force_on_the_truth(twin):
    reference = np.mean(duffing_peaks(20_000, 0.25, 0) > 0.05)
    result = dt.failure_probability(twin, "abs(x) > 0.05", 0.25, load={"u": dt.WhiteLoad(50)})
    assert agrees(result, reference, slack=3 / math.sqrt(20_000 * reference))
    assert result.lower < result.probability < result.upper
    assert not result.warnings
    assert json.loads(json.dumps(result.to_dict()))["levels"] == result.levels > 1


def test_a_recorded_load_agrees_with_the_forecast(twin, example):
    record = example.records[0].between(0, 0.25)
    peaks = np.abs(twin.predict(record, initial={}, draws=2000).draws["x"]).max(axis=1)
    result = dt.failure_probability(twin, f"abs(x) > {np.quantile(peaks, 0.7)}", load=record)
    assert result.horizon == pytest.approx(0.249)
    assert agrees(result, 0.3, slack=0.1)


def test_the_posterior_alone_is_counted_draw_by_draw(twin):
    found = twin._findings
    draws = np.tile(found.coefficients, (len(found.draws), 1))
    draws[:5] *= -1  # a softening spring, which this start escapes from
    mixed = dt.Twin(dataclasses.replace(found, draws=draws))
    result = dt.failure_probability(mixed, "abs(x) > 1", 0.25, load={"u": 0}, initial={"x": 0.15})
    assert (result.probability, result.diverged) == (5 / len(draws), 5)
    assert codes(result) == ["extrapolation", "diverged", "few_draws"]


def test_the_final_estimate_is_a_start(twin):
    mean, sd = twin._findings.final_state[0], math.sqrt(twin._findings.final_covariance[0, 0])
    end = twin._findings.points["t"][-1]
    limit = f"x > {mean + sd} + 100*(t - {end})"
    result = dt.failure_probability(twin, limit, 0.01, load={"u": 0}, initial="final")
    assert agrees(result, special.ndtr(-1))


def test_a_limit_out_of_reach_gives_a_bound():
    rare = oscillator_passage(100.0, 0, samples=200)
    assert rare.probability == 0 < rare.upper < 1e-7
    assert codes(rare) == ["limit_not_reached"]
    assert "below" in repr(rare)
    # Where no path rises above its start, levels cannot be built.
    stuck = dt.failure_probability(WALK, "q > 1", 1.0, load={"u": -1}, rate=2)
    assert (stuck.levels, stuck.upper) == (1, pytest.approx(3.7 / 2000, rel=0.01))


def test_a_seed_repeats_its_result():
    first, again, other = (oscillator_passage(3.0, seed, 200).probability for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"twin": "pump.twin"}, "Twin or a Model"),
        ({"limit": "q"}, "one > or <"),
        ({"limit": "0 < q < 1"}, "one > or <"),
        ({"limit": "y > 1"}, "unknown name"),
        ({"limit": "t > 1"}, "no state"),
        ({"limit": "log(-1 - q^2) > 1"}, "undefined|not real"),
        ({"horizon": None}, "Give a horizon"),
        ({"horizon": -1}, "horizon must be"),
        ({"horizon": 1e9}, "shorten the horizon"),
        ({"horizon": 2e5, "load": {"u": dt.WhiteLoad(1)}}, "fewer samples"),
        ({"load": None}, "needs a load"),
        ({"load": dt.WhiteLoad(1)}, "mapping from inputs"),
        ({"load": {"u": [1, 2]}}, "as a record"),
        ({"load": {"U": 1}}, "Did you mean 'u'"),
        ({"load": dt.Record([0, 0.5], {"u": [1, 1]}), "horizon": 5}, "lasts 0.5 s"),
        ({"rate": None}, "Give rate"),
        ({"initial": "final"}, "for a twin"),
        ({"diffusion": 1}, "diffusion must map"),
        ({"samples": 10}, "samples must be"),
    ],
)
def test_bad_input_names_its_remedy(changes, message):
    good = {"twin": WALK, "limit": "q > 1", "horizon": 1.0, "load": {"u": 0}, "rate": 2}
    with pytest.raises(dt.InputError, match=message):
        dt.failure_probability(**good | changes)


@pytest.mark.parametrize(
    "make",
    [
        lambda: dt.WhiteLoad(-1),
        lambda: dt.WhiteLoad(1, rate=math.nan),
        lambda: dt.SpectrumLoad([2, 1], [1, 1]),
        lambda: dt.SpectrumLoad([1, 2], [-3, 1]),
        lambda: dt.SpectrumLoad([1, 2], [1, 1, 1]),
    ],
)
def test_a_bad_load_is_refused(make):
    with pytest.raises(dt.InputError, match="Load"):
        make()


def test_refining_the_steps_never_changes_the_load(twin):
    def risk(**options):
        load = {"u": dt.WhiteLoad(50)}
        return dt.failure_probability(twin, "abs(x) > 0.05", 0.25, load=load, **options)

    # Brute force on the true system gives 1.85e-3.
    assert agrees(risk(rate=4000), 1.85e-3, slack=0.2)
    assert risk(substeps=2).probability == pytest.approx(risk().probability, rel=0.05)


def test_a_plain_model_warns_that_its_rate_sets_a_white_load():
    def warned(load):
        return codes(dt.failure_probability(WALK, "q > 0.1", 1.0, load={"u": load}, rate=10))

    assert warned(dt.WhiteLoad(1)) == ["load_follows_rate"] and not warned(dt.WhiteLoad(1, 10))
