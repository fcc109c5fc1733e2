"""Small seeded versions of the accuracy and calibration studies, and each kind of sensor."""

import jax
import numpy as np
import pytest

import dtwin_jax as dt
from dtwin_jax._kalman import kernels
from experiments import accuracy, calibration
from experiments.common import flat, found

TIME = np.arange(1000) * 1e-3
CUBIC = {"x": {"x^3": -1e5}}


def assert_finds(twin, change):
    """Exactly the right terms, each within four of its own deviations."""
    truth = flat(change)
    assert found(twin).keys() == truth.keys()
    for estimate in twin.terms:
        equation = next(iter(estimate.equations))
        assert abs(estimate.mean - truth[equation, estimate.term]) < 4 * estimate.sd


def codes(result):
    return {caveat.code for caveat in result.warnings}


def edited(record, rows=slice(None), **channels):
    merged = {**record.channels, **channels}
    return dt.Record(record.time[rows], {name: values[rows] for name, values in merged.items()})


def oscillator(added, noise=0.05, seed=0, **options):
    force = 50 * np.random.default_rng(seed).normal(size=len(TIME))
    truth = calibration.oscillator(2, 1000, added)
    return dt.simulate(truth, TIME, force, {"x": 0.1}, noise=noise, seed=seed, **options)


@pytest.mark.parametrize(
    ("sensors", "noise", "precision"),
    [(None, 0.05, 0.01), (None, 0.45, 0.08), (["x"], 0.2, 0.06), (["x''"], 0.05, 0.02)],
)
def test_duffing_from_any_sensors(sensors, noise, precision):
    for seed in range(3):
        example = dt.examples.duffing(sensors=sensors, noise=noise, seed=seed)
        twin = dt.update(example.nominal, example.records)
        assert_finds(twin, CUBIC)
        assert twin.terms[0].sd < precision * 1e5


def test_noise_levels_are_estimated(duffing, duffing_twin):
    for name, level in duffing_twin.sensor_noise.items():
        assert level == pytest.approx(0.05 * duffing.records[0][name].std(), rel=4 / 2000**0.5)
    assert duffing_twin.diffusion == {"x": 0}
    assert duffing_twin.input_shape == "held"
    assert not duffing_twin.warnings


def test_output_only_finds_the_diffusion():
    example = dt.examples.duffing(output_only=True, noise=0.2)
    twin = dt.update(example.nominal, example.records)
    assert_finds(twin, CUBIC)
    assert twin.diffusion["x"] == pytest.approx(0.5, rel=0.12)


def test_state_dependent_diffusion_is_selected():
    example = dt.examples.duffing(output_only=True, paths=1)
    options = {"diffusion": {"x": "20*x"}, "paths": 8, "noise": 0.02}
    records = dt.simulate(example.truth, TIME, None, example.initial, **options)
    twin = dt.update(example.nominal, records)
    coefficient, term = twin.to_dict()["diffusion_matrix"]["x"]["x"].split("*")
    assert (float(coefficient), term) == (pytest.approx(400, rel=0.2), "x^2")


def test_two_masses_say_where():
    example = dt.examples.two_masses()
    twin = dt.update(example.nominal, example.records)
    assert_finds(twin, example.change)
    assert "link x1–x2: cubic stiffness" in str(twin)
    listed = [each["terms"] for each in twin.to_dict()["equations"].values()]
    first, second = (next(t["mean"] for t in each if t["term"] == "(x1 - x2)^3") for each in listed)
    assert first == -second < 0


@pytest.mark.long
def test_crack_is_not_taken_for_a_sensor_offset():
    example = dt.examples.crack()
    twin = dt.update(example.nominal, example.records)
    truth = {key: v for key, v in flat(example.change).items() if key not in accuracy.UNSEEN}
    assert found(twin) == pytest.approx(truth, rel=0.03)


def test_chain_names_the_link_and_its_parameter():
    example = dt.examples.chain(masses=4, link=2)
    twin = dt.update(example.nominal, example.records)
    assert_finds(twin, example.change)
    move = twin.to_dict()["parameters"]["k3"]
    assert move["change"] == pytest.approx(-400, abs=4 * move["sd"])


def test_lorenz_from_an_empty_model():
    equations = {"x": "x' = 10*(y - x)", "y": "y' = x*(28 - z) - y", "z": "z' = x*y - 8/3*z"}
    truth = dt.Model.from_equations(equations)
    records = dt.simulate(truth, 10 * TIME, None, [-8, 8, 27], noise=0.3, seed=1)
    empty = dt.Model.from_equations({name: f"{name}' = 0" for name in "xyz"})
    twin = dt.update(empty, records, library=dt.Library.polynomial(empty, 2))
    change = {"x": {"x": -10, "y": 10}, "y": {"x": 28, "y": -1, "x*z": -1}}
    assert_finds(twin, change | {"z": {"z": -8 / 3, "x*y": 1}})


@pytest.mark.parametrize("noise", [0.0, 0.05, 0.45])
def test_unchanged_system_raises_no_term(noise):
    for seed in range(3):
        example = accuracy.unchanged_linear(noise, seed)
        twin = dt.update(example.nominal, example.records)
        assert twin.perturbation == {"x": "0"}
        assert twin.changed < 0.5


def test_intervals_cover():
    scores = []
    for seed in range(24):
        twin = dt.update(calibration.oscillator(2, 1000), oscillator("100*x", 0.1, seed), draws=600)
        estimate = next(each for each in twin.candidates if each.term == "x")
        scores.append((estimate.mean - 100) / estimate.sd)
    # The mean square of 24 standard scores lies here in 999 of 1,000 cases.
    assert 0.31 < np.mean(np.square(scores)) < 2.23


def test_lost_actuator_gain_is_not_taken_for_input_noise():
    twin = dt.update(calibration.oscillator(2, 1000), oscillator("-0.3*u"))
    assert_finds(twin, {"x": {"u": -0.3}})


def test_input_noise_is_not_taken_for_lost_actuator_gain():
    for seed in range(6):
        example = dt.examples.duffing(sensors=["x", "x'", "x''"], noise=0.35, seed=seed)
        twin = dt.update(example.nominal, example.records, draws=600)
        assert_finds(twin, CUBIC)
        assert twin.input_noise["u"] == pytest.approx(0.35 * 50, rel=0.3)


def test_offset_and_an_expression_sensor(duffing):
    (record,) = oscillator("-1e5*x^3", sensors=["x'", "x + 20*x^3"])
    model = dt.Model.from_equations(
        duffing.nominal.equations, duffing.nominal.parameters, ["u"], {"gauge": "x + 20*x^3"}
    )
    channels = {"X'": record["x'"] + 0.3, "gauge": record["x + 20*x^3"], "u": record["u"]}
    twin = dt.update(model, dt.Record(TIME, channels))
    assert_finds(twin, CUBIC)
    assert twin.sensor_offsets == pytest.approx({"x'": 0.3}, abs=0.015)


def test_gaps_and_records_of_unequal_length(duffing):
    record, rng = duffing.records[0], np.random.default_rng(0)
    holes = np.where(rng.random(1000) < 0.2, np.nan, record["x"])
    kept = (rng.random(1000) > 0.05) & ((TIME < 0.4) | (TIME > 0.5))
    other = dt.examples.duffing(seed=1, duration=0.3, sensors=["x"]).records[0]
    twin = dt.update(duffing.nominal, [edited(record, kept, x=holes), other])
    assert_finds(twin, CUBIC)
    assert "missing_samples" in codes(twin)


def test_uneven_steps_and_a_smooth_input(duffing):
    fine = np.arange(20000) * 1e-4
    force = 30 * np.sin(31 * fine) + 20 * np.sin(57 * fine + 1) + 20 * np.sin(140 * fine)
    options = {"noise": 0.01, "input_shape": "smooth", "substeps": 1}
    (record,) = dt.simulate(duffing.truth, fine, force, duffing.initial, **options)
    rows = np.cumsum(np.random.default_rng(0).integers(15, 45, 600))
    twin = dt.update(duffing.nominal, edited(record, rows))
    assert_finds(twin, CUBIC)
    assert twin.input_shape != "held"


def test_input_shape_comes_from_the_data(duffing):
    twin = dt.update(duffing.nominal, oscillator("-1e5*x^3", 0.01, input_shape="linear"))
    assert_finds(twin, CUBIC)
    assert twin.input_shape != "held"
    assert not twin.measurement


def test_given_settings_are_kept(duffing):
    given = {"sensor_noise": {"x": 0.003}, "input_noise": {"u": 2.5}, "diffusion": {"x": 0.2}}
    twin = dt.update(duffing.nominal, duffing.records, input_shape="linear", substeps=2, **given)
    kept = (twin.sensor_noise["x"], twin.input_noise["u"], twin.diffusion["x"])
    assert kept == pytest.approx((0.003, 2.5, 0.2), rel=1e-3)
    assert twin.input_shape == "linear"


def test_force_forbid_and_sign(duffing):
    library = dt.Library.default(duffing.nominal)

    def selected(library):
        twin = dt.update(duffing.nominal, duffing.records, library=library, draws=600)
        return {estimate.term: estimate.mean for estimate in twin.terms}

    assert selected(library.force("x'")).keys() == {"x^3", "x'"}
    assert "x^3" not in selected(library.forbid("x^3"))
    assert selected(library.with_sign("x^3", 1)).get("x^3", 0) >= 0
    assert selected(library.with_sign("x^3", -1)).keys() == {"x^3"}


def test_unknown_inside_a_term(duffing):
    own = dt.Library.custom(duffing.nominal, "max(x - gap, 0)", unknowns={"gap": (0.0, 0.09)})
    library = dt.Library.default(duffing.nominal) + own
    twin = dt.update(duffing.nominal, oscillator("-2000*max(x - 0.04, 0)"), library=library)
    assert_finds(twin, {"x": {"max(-gap + x, 0)": -2000}})
    gap = twin.unknowns["gap"]
    assert abs(gap["mean"] - 0.04) < 4 * gap["sd"] < 0.004
    assert "gap" not in twin.perturbation["x"]
    assert not twin.warnings


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("rippled spring", "library_incomplete"),
        ("fading stiffness", "library_incomplete"),
    ],
)
def test_change_outside_the_library_is_warned_of(name, code):
    assert code in calibration.outside_warnings(calibration.OUTSIDE[name], seed=0)


def test_rivals_are_named(duffing):
    library = dt.Library.custom(duffing.nominal, "x^3", "x^3*cos(x)", "x'")
    twin = dt.update(duffing.nominal, duffing.records, library=library)
    (caveat,) = twin.warnings
    assert caveat.code == "rival_terms"
    assert "x^3*cos(x)" in caveat.message
    assert len(twin.terms) == 1
    assert twin.changed == 1


def test_useless_terms_are_set_aside_by_name(duffing):
    library = dt.Library.custom(duffing.nominal, "x^3", "exp(1e4*x)", "log(x)", "sign(x + 5)")
    twin = dt.update(duffing.nominal, duffing.records, library=library)
    assert_finds(twin, CUBIC)
    messages = " ".join(each.message for each in twin.warnings if each.code == "terms_set_aside")
    assert all(name in messages for name in library.names[1:])


def test_unsettled_filter_says_so(duffing):
    # Friction that holds the mass still is no smooth term, and clean data show every misfit.
    library = dt.Library.default(duffing.nominal).only("x")
    records = oscillator("-60*sign(x')", noise=0, substeps=20)
    assert "no_convergence" in codes(
        dt.update(duffing.nominal, records, library=library, draws=300)
    )


def test_chains_that_disagree_say_so(duffing):
    # Either pair sums to x^3, and no single move of a chain leads from one pair to the other.
    library = dt.Library.custom(duffing.nominal, "x^3 + 3e-4*x'", "x'", "x^3 + 0.01*x", "x")
    twin = dt.update(duffing.nominal, duffing.records, library=library, draws=60, chains=64)
    assert "chains_disagree" in codes(twin)


def test_units_do_not_change_the_physics(duffing, duffing_twin):
    record = duffing.records[0]
    channels = {"x": 1e3 * record["x"], "x'": record["x'"], "u": 1e-3 * record["u"]}
    model = dt.Model.from_equations({"x": "x'' + 2e-3*x' + 1e-3*x = u"}, inputs=["u"])
    (estimate,) = dt.update(model, dt.Record(1e3 * record.time, channels)).terms
    (reference,) = duffing_twin.terms
    assert estimate.term == reference.term
    assert 1e12 * estimate.mean == pytest.approx(reference.mean, abs=0.2 * reference.sd)


def test_another_length_and_other_numbers_compile_nothing(duffing_twin, caplog):
    records = dt.examples.duffing(duration=2.3, seed=4).records
    model = dt.Model.from_equations({"x": "1.01*x'' + 2.1*x' + 990*x = u"}, inputs=["u"])

    def compiled(**options):
        caplog.clear()
        with jax.log_compiles():
            dt.update(model, records, **options)
        log = " ".join(each.message for each in caplog.records if "Compiling" in each.message)
        heavy = (kernels.track, kernels.whiten, kernels.likelihood_gradient)
        return [each for each in heavy if f"({each.inner.__name__})" in log]

    assert not compiled()
    assert compiled(library=dt.Library.custom(model, "x^3", "tanh(x)^5"))
