"""Fleets: what they learn, what that does for one more machine, and their file."""

import json
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import dtwin_jax as dt
from dtwin_jax._cli import app
from dtwin_jax._tempering import tempered
from experiments import fleets
from experiments.service_life import covered, inspected, oscillator

FIXTURE = Path(__file__).parent / "fixtures" / "version1.fleet"
WEAR = dt.Model.from_equations({"q": "q' = 0"})


def readings(rate, end, seed):
    """q grows at `rate` up to 3, and then three times as fast, which no short record shows."""
    rng = np.random.default_rng(seed)
    q = np.sort([1, *rng.uniform(1, end, 28), end])
    cycles = np.round((np.minimum(q, 3) - 1 + np.maximum(q - 3, 0) / 3) / rate) + np.arange(30)
    return dt.Record(cycles, {"q": q + 0.01 * rng.normal(size=30)})


def wear_fleet():
    rates = 1e-5 * np.exp([-0.3, -0.2, -0.1, 0, 0.05, 0.1, 0.2, 0.3])
    return dt.fleet(WEAR, [readings(rate, (6, 6, 4)[k % 3], k) for k, rate in enumerate(rates)])


@pytest.fixture(scope="module")
def fleet():
    return wear_fleet()


def test_a_fleet_knows_a_knee_that_one_record_has_not_reached(fleet):
    assert fleet.courses["q"]["scatter"] == pytest.approx(0.2, abs=0.08)
    record, truth = readings(1.15e-5, 2, 99), (1 + 2.5 / 3) / 1.15e-5
    alone = dt.remaining_life(dt.update(WEAR, record), "q > 5.5")
    twin = dt.update(WEAR, record, fleet=fleet)
    life = dt.remaining_life(twin, "q > 5.5")
    assert alone.median > 1.5 * truth
    assert life.median == pytest.approx(truth, rel=0.05) and covered(life, truth)
    assert np.ptp(life.interval()) < 0.25 * truth and not life.warnings
    forecast = twin.predict(np.linspace(0, life.median, 50), initial={"q": 2})
    assert np.median(forecast.draws["q"][:, -1]) == pytest.approx(5.5, abs=0.1)
    risk = dt.failure_probability(twin, "q > 5.5", life.interval(0.6)[0], initial="final")
    assert risk.probability == pytest.approx(0.2, abs=0.06)
    assert [w.code for w in dt.remaining_life(twin, "q > 9").warnings] == ["far_extrapolation"]


def test_a_machine_unlike_its_fleet_is_named_and_judged_alone(fleet):
    life = dt.remaining_life(dt.update(WEAR, readings(1e-3, 2, 99), fleet=fleet), "q > 2.5")
    assert life.median == pytest.approx(500, rel=0.1)
    assert "unlike_fleet" in [w.code for w in life.warnings]


def test_the_scatter_of_a_parameter_is_the_prior_of_a_weak_record():
    rng = np.random.default_rng(0)
    stiffness = 950 + 10 * np.array([-1.5, -0.9, -0.5, -0.15, 0.15, 0.5, 0.9, 1.5])
    fleet = dt.fleet(oscillator(), [inspected(k, rng) for k in stiffness])
    assert fleet.scatter["k"]["mean"] == pytest.approx(950, abs=3)
    assert 8 < fleet.scatter["k"]["sd"] < 16 and fleet.scatter["k"]["share"] > 0.85
    time = np.arange(60) * 1e-3
    (weak,) = dt.simulate(oscillator(950), time, rng.normal(size=60), {"x": 0.1}, noise=0.6)
    alone, informed = (dt.update(oscillator(), weak, fleet=each) for each in (None, fleet))
    (term,), own = informed.terms, next(each for each in alone.candidates if each.term == "x")
    assert not alone.terms and term.term == "x"
    # The product of two normal densities.
    precisions = np.array([own.sd, fleet.scatter["k"]["sd"]]) ** -2.0
    mean = precisions @ [own.mean, 1000 - fleet.scatter["k"]["mean"]] / precisions.sum()
    assert term.mean == pytest.approx(mean, abs=2)
    assert term.sd == pytest.approx(precisions.sum() ** -0.5, rel=0.15)
    # What the fleet has never seen is still found.
    example = dt.examples.duffing()
    assert [t.term for t in dt.update(oscillator(), example.records, fleet=fleet).terms] == ["x^3"]


@pytest.mark.long
def test_virklers_panels_with_a_fleet_and_alone(data_folder):
    records = fleets.panels(data_folder)
    fleet = dt.fleet(fleets.PARIS, records[:8])
    runs = [fleets.panel_life(record, fleet) for record in records[8:14]]
    alone = [fleets.panel_life(record, None) for record in records[8:12]]
    # Fewer has a probability under 0.02 at 90% coverage.
    assert sum(covered(*run) for run in runs) >= 4 and sum(covered(*run) for run in alone) >= 2
    assert np.median([np.ptp(life.interval()) / truth for life, truth in runs]) < 0.35
    assert np.median([abs(life.median / truth - 1) for life, truth in runs]) < 0.08


def test_a_fleet_and_its_twin_survive_saving(fleet, tmp_path):
    fleet.save(tmp_path / "f")
    assert dt.load(tmp_path / "f").to_dict() == fleet.to_dict()
    twin = dt.update(WEAR, readings(1e-5, 2, 99), fleet=tmp_path / "f")
    twin.save(tmp_path / "t")
    lives = [dt.remaining_life(each, "q > 5").draws for each in (twin, dt.load(tmp_path / "t"))]
    np.testing.assert_array_equal(*lives)


def test_a_file_of_version_1_opens_whole():
    fleet = dt.load(FIXTURE)
    assert fleet.machines == fleet.courses["q"]["machines"] == 8
    life = dt.remaining_life(dt.update(WEAR, readings(1e-5, 2, 99), fleet=fleet), "q > 6")
    assert life.median == pytest.approx(2e5, rel=0.05)


def test_bad_fleets_are_refused(fleet, tmp_path):
    record, other = readings(1e-5, 2, 0), dt.Model.from_equations({"q": "q' = 1e-5"})
    twin = dt.update(WEAR, record)
    twin.save(tmp_path / "t")
    for call, message in [
        (lambda: dt.fleet(WEAR, [record]), "at least 2"),
        (lambda: dt.fleet(WEAR, [twin, tmp_path / "t"]), "same data as Entry 1"),
        (lambda: dt.fleet(WEAR, [twin, tmp_path / "absent.csv"]), "absent.csv cannot join"),
        (lambda: dt.fleet(other, [twin, twin]), "another nominal model"),
        (lambda: dt.update(other, record, fleet=fleet), "another nominal model"),
        (lambda: dt.update(WEAR, record, fleet=tmp_path / "t"), "is not a fleet"),
        (lambda: dt.track(WEAR, record, fleet=[twin]), "is not a fleet"),
    ]:
        with pytest.raises(dt.InputError, match=message):
            call()


def test_the_commands_take_records_that_count_cycles(tmp_path, monkeypatch):
    def run(line):
        result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
        return json.loads(result.stdout) if "--json" in line else result.stdout

    monkeypatch.chdir(tmp_path)
    Path("m.toml").write_text('[equations]\nq = "q\' = 0"\n')
    for k, end in enumerate([6, 6, 6, 2]):
        record = readings(1e-5 * 1.05**k, end, k)
        rows = (f"{n:.0f},{q:.3f}" for n, q in zip(record.time, record["q"], strict=True))
        Path(f"{k}.csv").write_text("\n".join(["cycles,q", *rows]))
    assert "seconds" not in run("update m.toml 1.csv -o 1.twin")
    run("track m.toml 2.csv -o 2.history")
    assert run("fleet m.toml 0.csv 1.twin 2.history -o f --json")["machines"] == 3
    assert "A fleet of 3 machines" in run("show f")
    for command in ("update", "track"):
        run(f"{command} m.toml 3.csv --fleet f -o {command}")
        life = run(f"life {command} q>6 --risk 0.05 --report life.html --json")
        assert life["median"] == pytest.approx(2e5 / 1.05**3, rel=0.1)
        assert life["next_inspection"] == pytest.approx(life["interval"][0], rel=0.01)
    assert "under 5%" in Path("life.html").read_text(encoding="utf-8")
    with pytest.raises(dt.InputError, match="holds a fleet"):
        run("life f q>6")


def test_a_vague_scale_is_sampled_well_beside_sharp_ones():
    sizes = np.array([0.08, 0.08, *[0.001] * 3])

    def error(sharp):
        def log_likelihood(cube):
            bent = cube[:, 2:5] - 0.5 * cube[:, 5:8] ** 2
            return -((np.hstack([cube[:, :2], bent]) - 0.4) ** 2 / sizes**2).sum(axis=1) / 2

        rngs = map(np.random.default_rng, range(20))
        means = [tempered(log_likelihood, 96, 9, rng, sharp)[1].mean(axis=0) for rng in rngs]
        return np.sqrt(np.mean((np.array(means)[:, :2] - 0.4) ** 2))

    assert error(True) < 0.75 * error(False)  # about 0.5, with a Monte Carlo error of 0.08
