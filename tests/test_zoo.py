"""The zoo's simulator, its measure of visibility, its scorer and its bookkeeping."""

import dataclasses
import pkgutil
import re

import numpy as np
import pytest
from scipy import signal

import dtwin_jax as dt
from experiments import zoo
from experiments.common import options
from experiments.zoo import chains, plants, store
from experiments.zoo.ablations import ABLATIONS, applied
from experiments.zoo.answers import Answer, Found, ask
from experiments.zoo.changes import CHANGES, Change, changed
from experiments.zoo.formulas import evaluate
from experiments.zoo.loads import wind
from experiments.zoo.scoring import Score, score
from experiments.zoo.simulator import Diverged, Trial, simulate
from experiments.zoo.systems import SHAPES, System, draw
from experiments.zoo.tables import Run, compared
from experiments.zoo.visibility import standard_errors

SPRING = plants.Plant(
    "masses",
    {"x": "m"},
    {"x": "u - c*x' - k*x"},
    {"m": 2.0, "c": 3.0, "k": 200.0},
    {"u": plants.Input(0.0, 100.0)},
    {"x": 0.0, "x'": 0.0},
    {"x": 1.0, "x'": 10.0},
    {"x": 100.0},
    [],
)
FAMILIES = {
    "masses": lambda rng: plants.masses(rng, 3),
    "ageing": plants.ageing,
    "thermal": lambda rng: plants.thermal(rng, 3),
    "tanks": lambda rng: plants.tanks(rng, 2),
    "reactions": plants.reactions,
}


def test_held_loads_give_the_exact_linear_response():
    force, push = 100 * np.random.default_rng(0).normal(size=(2, 200))
    trial = Trial(0.05, {"x": 1.0}, {"u": lambda sample, time: force[sample]}, {"x": push}, 200)
    motion = simulate(SPRING, trial)
    system = ([[0, 1], [-100, -1.5]], [[0], [0.5]], [[1, 0], [-100, -1.5]], [[0], [0.5]])
    exact = signal.lsim(system, force + push, motion["t"], [1, 0], interp=False)[1]
    np.testing.assert_allclose(np.c_[motion["x"], motion["x''"] / 100], exact / [1, 100], atol=1e-6)
    np.testing.assert_array_equal(motion["u"], force)


def test_a_smooth_load_acts_between_samples():
    trial = Trial(0.1, {}, {"u": lambda sample, time: 100 * np.cos(0.7 * time)}, {}, 300)
    motion = simulate(SPRING, trial)
    steady = np.real(100 * np.exp(7j * motion["t"]) / (200 - 2 * 49 + 21j))
    np.testing.assert_allclose(motion["x"][-30:], steady[-30:], atol=1e-6)


def test_dry_friction_loses_a_fixed_amplitude_each_swing_and_then_sticks():
    rubbing = Change(factors={"c": 0.0}, forces={"x": "-30*sign(x'/10)"})
    trial = Trial(np.pi / 10, {"x": 1.0}, {"u": lambda sample, time: 0.0}, {}, 6)
    turns = simulate(changed(SPRING, [rubbing]), trial)["x"]
    assert turns == pytest.approx([1, -0.7, 0.4, -0.1, -0.1, -0.1], abs=1e-3)
    with pytest.raises(Diverged):
        simulate(changed(SPRING, [Change(forces={"x": "900*x^3"})]), trial)


@pytest.mark.parametrize("family", CHANGES)
def test_the_product_reads_each_plant_as_the_zoo_does_and_each_change_acts(family):
    rng = np.random.default_rng(0)
    plant = FAMILIES[family](rng)
    points = {n: rest + plant.sizes[n] * rng.normal(size=50) for n, rest in plant.rest.items()}
    points |= {n: u.level + 0.3 * u.swing * rng.normal(size=50) for n, u in plant.inputs.items()}
    points |= {"t": np.zeros(50)}

    def highest(machine):
        texts = (f"({machine.forces[name]})/{machine.inertia[name]}" for name in plant.forces)
        at = points | {"z": np.ones(50)}
        return np.array([evaluate(text, at, machine.parameters) for text in texts])

    model = dt.Model.from_equations(plant.equations, plant.parameters, list(plant.inputs))
    assert model.states == tuple(plant.rest)
    texts = [f"({plant.forces[name]})/{plant.inertia[name]}" for name in plant.forces]
    read = dt.Library.custom(model, *texts).only(model.states[0]).design_matrix(points)
    np.testing.assert_allclose(read.T, highest(plant), rtol=1e-8)
    for name, kind in CHANGES[family].items():
        difference = highest(changed(plant, [kind(plant, points, rng)])) - highest(plant)
        assert np.max(np.abs(difference).max(axis=1) / highest(plant).std(axis=1)) > 1e-3, name


def test_a_seed_fixes_the_system():
    first, again, other = (draw("tanks-2-sensors", seed, plain=True) for seed in (1, 1, 4))
    assert first.digest == again.digest != other.digest
    assert not first.changes
    leaking = draw("tanks-2-sensors", 1, "leak", plain=True)
    assert (leaking.plant, list(leaking.changes)) == (first.plant, ["leak"])
    assert leaking.channels["h2"].mean() < first.channels["h2"].mean()


def test_visibility_is_the_generalised_least_squares_ratio():
    count, step, rng = 120, 0.05, np.random.default_rng(0)
    time, effects = step * np.arange(count), rng.normal(size=(2, count)).cumsum(axis=1)
    system = ([[0, 1], [-100, -1.5]], [[0], [0.5]], [[-100, -1.5]], [[0.5]])

    def response(force, start=(0, 0)):
        return signal.lsim(system, force, time, start, interp=False)[1]

    pushed = np.array([response(pulse) for pulse in np.eye(count)]).T
    covariance = 0.5**2 * np.eye(count) + (3**2 + 4**2) * pushed @ pushed.T
    free = [response(0 * time, start) for start in np.eye(2)]
    design = np.array([*effects, *free, np.ones(count)]).T
    exact = np.diag(np.linalg.inv(design.T @ np.linalg.solve(covariance, design)))[:2] ** -0.5
    point, noise = {"x": 0, "x'": 0, "u": 0}, {"x''": 0.5, "u": 3.0}
    sizes = standard_errors(SPRING, point, step, noise, {"x": 4.0}, [{"x''": e} for e in effects])
    assert sizes == pytest.approx(exact, rel=1e-3)


def case(ranges=(-1.0, 1.0), **changes):
    """The spring with these changes; one named `faint` is too small to see."""
    sizes = {name: 2.0 if name == "faint" else 50.0 for name in changes}
    spans = {"x": ranges, "x'": (-10.0, 10.0), "u": (-100.0, 100.0)}
    return System("spring", SPRING, changes, sizes, (), spans, np.zeros(0), {})


def answer(terms, warnings=()):
    """With deviations of 1%."""
    found = [
        Found(term, {"x": 1.0}, mean, sd, mean - 1.96 * sd, mean + 1.96 * sd)
        for term, mean in terms.items()
        for sd in [abs(mean) / 100]
    ]
    return Answer(found, warnings=warnings, verdict="changed" if found else "unchanged")


def force(text):
    return Change(forces={"x": text})


CUBIC, RUBBING = force("-40*x^3"), force("-5*sign(x'/7)")


@pytest.mark.parametrize(
    ("system", "terms", "outcome"),
    [
        (case(), {}, "quiet"),
        (case(), {"x": 1}, "false alarm"),
        (case(a=CUBIC), {}, "missed"),
        (case(faint=CUBIC), {}, "quiet"),
        (case(a=CUBIC), {"x^3": -40}, "exact"),
        (case(a=CUBIC), {"x*(2*x)^2": -10}, "exact"),
        (case(a=CUBIC), {"x^3": -30}, "wrong"),
        (case(a=CUBIC), {"x*abs(x)": -35}, "wrong"),
        (case(a=CUBIC), {"x^3": -40, "x'": 1e-3}, "wrong"),
        (case(a=CUBIC, b=RUBBING), {"x^3": -40, "sign(x')": -5}, "exact"),
        (case(a=CUBIC, b=RUBBING), {"x^3": -40}, "missed"),
        (case(a=CUBIC, faint=RUBBING), {"x^3": -40}, "exact"),
        (case(a=force("max(x, 0)")), {"x": 0.5, "abs(x)": 0.5}, "exact"),
        (case(a=force("(x - 2)^2")), {"x^2": 1, "x": -4, "1": 4}, "exact"),
        (case(a=force("(x - 2)^2")), {"x^2": 1, "x": -4}, "wrong"),
        (case(a=Change({"m": 1.25})), {"x": 40, "x'": 0.6, "u": -0.2}, "exact"),
        (case(a=Change({"m": 1.25})), {"x": 40, "u": -0.2}, "wrong"),
        (case(a=Change({"k": 0.9})), {"abs(x)": 20}, "wrong"),
        (case((1.0, 2.0), a=Change({"k": 0.9})), {"abs(x)": 20}, "exact"),
        (case((-0.01, 0.01), a=Change({"k": 0.9})), {"sin(x)": 20}, "wrong"),
    ],
)
def test_an_answer_is_judged_as_a_function(system, terms, outcome):
    assert score(system, answer(terms)).outcome == outcome


def test_a_force_in_a_link_must_act_on_both_ends():
    plant = plants.masses(np.random.default_rng(0), 2)
    ranges = {n: (rest - plant.sizes[n], rest + plant.sizes[n]) for n, rest in plant.rest.items()}
    system = dataclasses.replace(
        case(a=Change({"c2": 2.0})), plant=plant, ranges=ranges | {"u": (0, 1)}
    )
    size = plant.parameters["c2"]
    for loads, outcome in [({"x1": -1, "x2": 1}, "exact"), ({"x1": -1}, "wrong")]:
        found = Found("x1' - x2'", loads, size, size / 100, 0.98 * size, 1.02 * size)
        assert score(system, Answer([found], verdict="changed")).outcome == outcome


def test_only_the_verdict_changed_states_a_change():
    for verdict, outcome in [("undecided",) * 2, ("unexplained",) * 2, ("unchanged", "quiet")]:
        scored = score(case(), dataclasses.replace(answer({"x": 1}), verdict=verdict))
        assert scored.outcome == outcome and not scored.misleading


def test_a_load_acts_between_samples_and_fine_points_lie_on_the_path():
    def load(sample, time):
        return 100 * np.cos(0.7 * time)

    motion = simulate(SPRING, Trial(0.1, {}, {"u": lambda *_: 0.0}, {}, 300, {"x": load}), fine=4)
    steady = np.real(100 * np.exp(7j * motion["t"]) / (200 - 2 * 49 + 21j))
    assert len(steady) == 1200
    np.testing.assert_allclose(motion["x''"][-90:], -49 * steady[-90:], atol=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_filters_lag_or_lead_and_keep_the_band(seed):
    rng, setting = np.random.default_rng(seed), chains.Setting((0.2, 0.8), None, 0)
    wave = np.exp(0.3j * np.arange(8000) / chains.FINE)
    for flaw, sign in [(chains.low_pass, -1), (chains.delay, -1), (chains.high_pass, 1)]:
        response = 2 * np.mean((flaw(wave.real, setting, rng) / wave)[4000:])
        assert sign * np.angle(response) > 0.01 and abs(response) == pytest.approx(1, abs=0.1)
    gusts = wind(setting.band, rng)[0]
    values = np.array([gusts(k, k) for k in range(1000)])
    assert values.std() == pytest.approx(1, abs=0.4) and np.diff(values).std() < 1


def test_flaws_leave_the_machine_and_the_sound_channels_as_they_were():
    flawed, plain = (draw("1-mass-2-sensors", 1, plain=each) for each in (False, True))
    assert flawed.surroundings and flawed.changes == plain.changes
    for name, values in plain.channels.items():
        spoilt = any(
            text.endswith(f" in {name}") for text in {*flawed.conditions} - {*plain.conditions}
        )
        assert np.array_equal(flawed.channels[name], values, equal_nan=True) != spoilt


def test_coverage_and_warnings_are_counted():
    both = case(a=CUBIC, b=RUBBING)
    assert score(both, answer({"x^3": -40.5, "sign(x')": -5.15})).covered == (True, False)
    assert score(both, answer({"x": 1}, ["terms_set_aside"])).misleading
    assert not score(both, answer({"x": 1}, ["rival_terms"])).misleading


def test_a_comparison_counts_the_pairs_that_differ():
    def run(outcome):
        return Run(case(), answer({"x": 1} if outcome == "wrong" else {}), Score(outcome, False))

    pairs = [("wrong", "quiet")] * 5 + [("quiet", "wrong"), ("quiet", "quiet")]
    cells = compared([(run(old), run(new)) for old, new in pairs])
    assert (cells["same terms"], cells["turned right"], cells["turned wrong"]) == (1, 5, 1)
    assert float(cells["p"]) == pytest.approx(2 * 7 / 64, abs=0.005)
    assert cells["no warning"] == "5 → 1"


def test_failures_are_answers(duffing, monkeypatch):
    record = duffing.records[0]
    system = dataclasses.replace(case(), time=record.time, channels=record.channels)
    assert ask(system, limit=0).failure == "timed out"
    assert ask(dataclasses.replace(system, channels={"x": record["x"]})).failure == "refused"
    monkeypatch.setattr(dt, "update", lambda *_, **__: 1 / 0)
    assert not score(system, crashed := ask(system)).right
    assert crashed.failure == "crashed"


def test_a_study_finds_a_change_and_resumes(tmp_path, monkeypatch):
    settings = options("", ["--quick", "--seeds", "2", "--out", str(tmp_path)])
    zoo.main(settings, plain=True)
    table = (tmp_path / "zoo-plain" / "defaults.md").read_text(encoding="utf-8")
    assert "| all | 2 | 0 of 1 | 1 of 1 |" in table
    asked = []
    monkeypatch.setattr(store, "ask", lambda system: asked.append(system.name[-1]) or Answer())
    zoo.main(settings, plain=True)
    assert (tmp_path / "zoo-plain" / "defaults.md").read_text(encoding="utf-8") == table
    assert asked == []
    monkeypatch.setattr(store, "_product", lambda: "another source")
    zoo.main(settings, plain=True)
    assert asked == ["0", "1"]


@pytest.mark.parametrize("name", ABLATIONS)
def test_an_ablation_replaces_what_exists_and_puts_it_back(name):
    def values():
        return [pkgutil.resolve_name(f"dtwin_jax.{each}") for each in ABLATIONS[name].patches]

    before = values()
    with applied(ABLATIONS[name]):
        assert all(new != old for new, old in zip(values(), before, strict=True))
    assert values() == before
    assert any(re.search(ABLATIONS[name].shapes, shape) for shape in SHAPES)


@pytest.mark.parametrize(
    ("name", "family", "altered", "left"),
    [
        ("flat-weights", "ageing", {"x1", "x1^4", "u^2"}, set()),
        ("decay-favoured", "ageing", {"x1*exp(-q)"}, {"x1'*exp(-q)", "q*x1"}),
        ("no-rare-terms", "ageing", {"u^2", "sin(x1)"}, {"u", "x1^3", "q*x1", "q^3"}),
        ("neighbours-only", "masses", {"x1 - x3"}, {"x1 - x2", "x3^3"}),
    ],
)
def test_an_ablation_alters_the_terms_that_it_names(name, family, altered, left):
    plant = FAMILIES[family](np.random.default_rng(0))
    model = dt.Model.from_equations(plant.equations, plant.parameters, list(plant.inputs))
    before = set(dt.Library.default(model)._terms)
    with applied(ABLATIONS[name]):
        differing = {term.name for term in before - set(dt.Library.default(model)._terms)}
    assert altered <= differing
    assert not left & differing
