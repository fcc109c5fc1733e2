"""Unmeasured loads, feedback and baselines, and what the verdict then says."""

import dataclasses

import numpy as np
import pytest
from scipy import signal

import dtwin_jax as dt
from dtwin_jax._findings.baseline import judged_against
from dtwin_jax._findings.verdict import Evidence, verdict_of
from experiments.field import rigs

RIG = rigs.Rig(mass=3.0, hertz=7.0, damping=0.025, rate=220.0, noise=0.02, severity=1.0, sensor="x")


def updated(*flaws, change="", seed=0):
    case = rigs.case([seed], flaws, change, rig=RIG)
    return dt.update(case.nominal, case.record), case


def only_term(twin, name, size):
    (estimate,) = twin.terms
    assert (twin.verdict, estimate.term) == ("changed", name)
    assert estimate.mean == pytest.approx(size, abs=4 * estimate.sd)


@pytest.mark.parametrize("flaw", ["wind", "wind and shaker"])
def test_wind_is_a_coloured_load(flaw):
    twin, _ = updated(flaw)
    (load,) = (load for load in twin.loads if load["kind"] == "coloured")
    assert twin.verdict == "unchanged"
    assert load["rms"] == pytest.approx(0.5, rel=0.25)
    assert 0.1 < load["frequency"] / RIG.hertz < 0.7


def test_a_change_is_found_under_wind():
    twin, case = updated("wind and shaker", change="cubic")
    only_term(twin, "x^3", case.change["x^3"])


def test_an_unbalance_is_two_tones_beside_the_change():
    twin, case = updated("unbalance", change="softer")
    only_term(twin, "x", case.change["x"])
    tones = sorted((t["frequency"], t["amplitude"]) for t in twin.loads if t["kind"] == "tone")
    assert tones[1][0] == pytest.approx(2 * tones[0][0], rel=1e-3)
    assert [size for _, size in tones] == pytest.approx([0.4, 0.15], abs=0.06)


@pytest.mark.parametrize("change", ["", "softer"])
def test_one_sine_cannot_tell(change):
    twin, _ = updated("sine", change=change)
    assert twin.verdict == "undecided"
    assert str(twin).startswith("Verdict: undecided.")
    assert "sweep" in twin.advice


def balanced(gravity, seed, reference):
    """An upright mass that a sampled controller holds up, from noisy readings."""
    rng, plant = np.random.default_rng(seed), np.array([[0, 1], [gravity, -0.8]])
    step, push, *_ = signal.cont2discrete((plant, np.eye(2)[:, 1:], np.eye(2), 0), 0.008)
    state, rows = np.zeros(2), []
    for wish in np.repeat(rng.normal(0, reference, 40), 50):
        reading = state + rng.normal(0, [0.003, 0.01])
        force = 70 * (wish - reading[0]) - 9 * reading[1]
        rows.append([*reading, force])
        state = step @ state + push[:, 0] * (force + rng.normal(0, 0.25 / 0.008**0.5))
    channels = dict(zip(["x", "x'", "u"], np.transpose(rows), strict=True))
    return dt.Record(0.008 * np.arange(len(rows)), channels)


@pytest.mark.parametrize(("gravity", "reference"), [(25, 0.0), (25, 0.1), (33, 0.1)])
def test_feedback_gives_no_false_change(gravity, reference):
    model = dt.Model.from_equations({"x": "x'' = g*x - 0.8*x' + u"}, {"g": 25}, ["u"])
    twin = dt.update(model, balanced(gravity, 0, reference))
    if gravity == 25:
        assert (twin.verdict, twin.terms, twin.input_shape) == ("unchanged", (), "held")
    else:
        only_term(twin, "x", 8)


def test_a_baseline_takes_the_place_of_the_drawings(tmp_path):
    """The machine was always stiffer than drawn, with a cubic spring, and then lost 4%."""
    time = np.arange(1000) * 1e-3

    def record(stiffness, seed):
        truth = dt.Model.from_equations(
            {"x": f"x'' + 2*x' + {stiffness}*x + 1e5*x^3 = u"}, inputs=["u"]
        )
        force = np.random.default_rng(seed).normal(0, 50, 1000)
        return dt.simulate(truth, time, force, {"x": 0.1}, noise=0.03, seed=seed)

    nominal = dt.Model.from_equations({"x": "x'' + 2*x' + k*x = u"}, {"k": 1000}, ["u"])
    same = dt.update(nominal, record(1200, 1), baseline=record(1200, 0))
    assert (same.verdict, same.parameters) == ("unchanged", {})
    assert same.as_built["k"]["change"] == pytest.approx(200, abs=4 * same.as_built["k"]["sd"])
    assert "x^3" in same.to_model().equations["x"]

    base = dt.update(nominal, record(1200, 0))
    dt.update(nominal, record(1152, 2), baseline=base).save(tmp_path / "worn.twin")
    worn = dt.load(tmp_path / "worn.twin")
    only_term(worn, "x", 48)
    assert worn.parameters["k"]["nominal"] == pytest.approx(1200, rel=0.01)
    assert worn.as_built == same.as_built
    assert "since the baseline" in str(worn)

    other = dt.Model.from_equations(nominal.equations, {"k": 900}, ["u"])
    with pytest.raises(dt.InputError, match="another model"):
        dt.update(other, record(1200, 1), baseline=base)


def test_a_twin_that_runs_worse_than_the_nominal_model_claims_no_sizes(duffing_twin):
    found = duffing_twin._findings
    verdicts = {}
    for twin_error, nominal_error in [(0.05, 0.6), (0.9, 0.3), (1.4, 1.0), (np.inf, 1.0)]:
        scored = dataclasses.replace(found, rung_scores=np.array([[1.0, twin_error]]))
        verdicts[twin_error] = verdict_of(scored, Evidence(nominal_error, False, ("", "")))
    kinds = [verdict for verdict, _ in verdicts.values()]
    assert kinds == ["changed", "unexplained", "changed", "unexplained"]
    text = str(dt.Twin(dataclasses.replace(found, verdict="unexplained", advice=verdicts[0.9][1])))
    assert "run free worse" in " ".join(text.split())
    assert "x^3" not in text


def test_a_change_must_explain_more_than_the_errors_leave(duffing_twin):
    found = duffing_twin._findings
    (cubic,) = duffing_twin.terms
    gain = (cubic.mean / cubic.sd) ** 2 / 2
    verdicts = [
        verdict_of(found, Evidence(np.nan, False, ("", ""), leftover=share * gain))[0]
        for share in (0.3, 3)
    ]
    assert verdicts == ["changed", "undecided"]


def test_a_record_that_shows_nothing_is_undecided(duffing):
    rng = np.random.default_rng(0)
    channels = {
        "x": rng.normal(0, 1, 1000),
        "x'": rng.normal(0, 30, 1000),
        "u": rng.normal(size=1000),
    }
    twin = dt.update(duffing.nominal, dt.Record(np.arange(1000) * 1e-3, channels))
    assert twin.verdict == "undecided"
    assert "would miss a change" in twin.advice


@pytest.mark.parametrize("name", ["closed-loop", "dead-time", "ambient-harmonic"])
def test_reported_situations_are_unchanged(data_folder, name):
    folder = data_folder.parent / "cases" / "models" / name
    if not folder.exists():
        pytest.skip("the reported situations are not beside the real measurements")
    twin = dt.update(dt.Model.from_file(folder / "model.toml"), folder / "record.csv")
    assert twin.verdict == "unchanged"
    if name == "dead-time":
        assert twin.measurement[0]["mean"] == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(("error", "verdict"), [(0.33, "undecided"), (0.9, "changed")])
def test_a_change_from_a_rough_baseline_must_show_in_a_free_run(duffing_twin, error, verdict):
    found = dataclasses.replace(duffing_twin._findings, rung_scores=np.array([[1.0, 0.3]]))
    rough = dataclasses.replace(found, caveats=(dt.Caveat("library_incomplete", ""),))
    assert judged_against(rough, found, lambda: error).verdict == verdict
    assert judged_against(found, found, lambda: error).verdict == "changed"
