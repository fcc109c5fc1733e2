"""Any number of the nominal model can be what changed, however it enters."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dtwin_jax as dt
from dtwin_jax._candidates.parameters import offered
from dtwin_jax._formulations.filter.fit import begun
from dtwin_jax._formulations.filter.scale import rescaled
from dtwin_jax._formulations.task import task_of, with_parameters
from dtwin_jax._library import terms_of
from dtwin_jax._measurement.offers import Offers
from dtwin_jax._model import physics_of
from dtwin_jax._system import System, point_of
from experiments.faults import rigs

HOUSE = {
    "Ti": "Ci*Ti' = (Te - Ti)/Rie + P",
    "Te": "Ce*Te' = (Ti - Te)/Rie + (Ta - Te)/Rea",
}
BUILT = {"Ci": 3e6, "Ce": 2e7, "Rie": 0.003, "Rea": 0.008}


def numbers_of(model):
    return list(offered(physics_of(model), terms_of(dt.Library.default(model), model)))


def test_numbers_that_no_term_stands_for_are_offered():
    equations = {
        "x": "m*x'' + c*x' + k1*x + k2*(x - y) + c*(x' - y') = u",
        "y": "2*y'' + k2*(y - x) + c*(y' - x') = 0",
    }
    chain = dt.Model.from_equations(equations, {"m": 1, "c": 2, "k1": 30, "k2": 40}, ["u"])
    expected = ["m", "c", "coefficient of y''", "all stiffness", "all mass"]
    assert [each.name for each in numbers_of(chain)] == expected
    free = dt.Model.from_equations({"x": "m*x'' + w^2*x = 0"}, {"m": 2, "w": 3})
    assert not numbers_of(free)


@pytest.mark.parametrize(
    "equations",
    [
        {"x": "(m + a*x^2)*x'' + c*x'/(b + abs(x')) + x^n/r = u"},
        {"x": "m*(x'' + u) + a*y'' + b*x^n = 0", "y": "a*x'' + r*y'' + c*(y' - x') + y/m = 0"},
    ],
)
def test_a_change_of_numbers_is_the_model_with_those_numbers(equations):
    values = {"m": 2.0, "a": 0.3, "b": 1.5, "c": 0.7, "n": 3.0, "r": 4.0}
    model = dt.Model.from_equations(equations, values, ["u"])
    numbers = [each for each in numbers_of(model) if each.name in values]
    changes = 0.1 * np.arange(1, len(numbers) + 1)
    moved = values | {
        n.name: values[n.name] + size for n, size in zip(numbers, changes, strict=True)
    }
    assert {"m", "a", "n"} <= {each.name for each in numbers}
    state = np.linspace(0.4, 0.9, len(model.states))
    with jax.enable_x64(True):
        point = point_of(0.0, state, [1.3])
        rate = System.of(model, numbers).weighted(changes).rate(point)
        expected = System.of(dt.Model.from_equations(equations, moved, ["u"])).rate(point)
    np.testing.assert_allclose(rate, expected, rtol=1e-12)


@pytest.fixture(scope="module")
def heavier():
    test = rigs.case([5], "added mass", 1, "''")
    return test, dt.update(test.nominal, test.record)


def test_added_mass_is_one_line(heavier, tmp_path):
    test, twin = heavier
    (move,) = twin.parameters.values()
    assert list(twin.parameters) == ["m1"] == [each.term for each in twin.terms]
    assert abs(move["change"] - test.sizes["m1"]) < 4 * move["sd"] < 0.05 * test.sizes["m1"]
    size, shape = twin.perturbation["x1"].split("*")
    assert (float(size), shape) == (pytest.approx(-move["change"]), "x1''")
    assert str(twin).splitlines()[1].startswith("  m1: +")
    twin.save(tmp_path / "a.twin")
    assert dt.load(tmp_path / "a.twin").to_dict() == twin.to_dict()
    twin.report(tmp_path / "a.html")


def test_the_heavier_twin_is_the_next_nominal_model_or_a_baseline(heavier):
    test, twin = heavier
    assert dt.update(twin.to_model(), test.record).verdict == "unchanged"
    again = dt.update(test.nominal, test.record, baseline=twin)
    assert (again.verdict, list(again.as_built)) == ("unchanged", ["m1"])


def test_a_mass_is_followed_over_inspections(heavier):
    test, twin = heavier
    mass = dt.track(test.nominal, [twin], [0]).coefficient("m1")
    assert (
        mass.lower[0] < test.truth.masses[0] * 1.003
        and mass.upper[0] > test.truth.masses[0] * 0.997
    )


def test_a_fleet_keeps_the_scatter_of_a_mass(heavier, tmp_path):
    test, twin = heavier
    found = twin._findings
    twins = [
        dt.Twin(dataclasses.replace(found, moment=found.moment * (1 + k * 1e-9))) for k in range(3)
    ]
    dt.fleet(test.nominal, twins).save(tmp_path / "a.fleet")
    fleet = dt.load(tmp_path / "a.fleet")
    assert fleet.scatter["m1"]["mean"] == pytest.approx(test.truth.masses[0], rel=0.01)
    assert [each.term.name for each in fleet._scatters] == ["m1"]


def test_a_number_can_be_forbidden(heavier):
    test, _ = heavier
    library = dt.Library.default(test.nominal).forbid("m1")
    assert "m1" not in [
        each.term for each in dt.update(test.nominal, test.record, library=library).candidates
    ]


def test_a_constant_inside_a_fraction():
    time, rng = np.linspace(0, 6, 61), np.random.default_rng(0)
    (level,) = solve_ivp(
        lambda t, s: 0.4 - 2 * s / (0.9 + s), (0, 6), [4.0], t_eval=time, rtol=1e-9
    ).y
    model = dt.Model.from_equations({"s": "s' = F - V*s/(K + s)"}, {"F": 0.4, "V": 2, "K": 0.5})
    twin = dt.update(model, dt.Record(time, {"s": level + 0.01 * rng.normal(size=61)}))
    assert list(twin.parameters) == ["K"]
    assert abs(twin.parameters["K"]["change"] - 0.4) < 4 * twin.parameters["K"]["sd"] < 0.1
    assert twin.predict(time, initial=[4.0], draws=20).mean["s"] == pytest.approx(level, abs=0.02)


def house(zero, wall=0.008):
    """A room whose wall's temperature is not measured, on a scale with this zero."""
    rng, time = np.random.default_rng(1), 900.0 * np.arange(600)
    heat = np.repeat(rng.choice([0.0, 4000.0], 50), 12)
    air = np.repeat(5 + 4 * np.sin(np.arange(150) / 4), 4)
    true = dt.Model.from_equations(HOUSE, BUILT | {"Rea": wall}, ["P", "Ta"])
    (run,) = dt.simulate(true, time, {"P": heat, "Ta": air}, {"Ti": 24, "Te": 19})
    room = run["Ti"] + 0.05 * rng.normal(size=600)
    record = dt.Record(time, {"Ti": room + zero, "P": heat, "Ta": air + zero})
    return dt.update(dt.Model.from_equations(HOUSE, BUILT, ["P", "Ta"]), record)


def test_a_large_offset_is_no_soft_spring():
    test = rigs.case([5], "added mass", 1, "")
    force, positions, _ = rigs.shaken(test.truth, test.force, np.random.default_rng(0))
    noise = 0.02 * np.random.default_rng(1).normal(size=len(force))
    record = dt.Record(
        test.record.time, {"u": force, "x1": positions[:, 0] + positions.std() * (100 + noise)}
    )
    task = with_parameters(task_of(test.nominal, record, None, None, {}, lambda stage: None))
    offers = Offers.of(task.observations, task.physics, task.declared)
    with jax.enable_x64(True):
        assert not rescaled(begun(task, offers, offers.first())).task.start


def test_kelvin_and_celsius_give_the_same():
    assert [house(zero).verdict for zero in (0.0, 273.15)] == ["unchanged"] * 2
    celsius, kelvin = (house(zero, 0.006).parameters for zero in (0.0, 273.15))
    assert list(celsius) == list(kelvin) == ["Rea"]
    sd = celsius["Rea"]["sd"]
    assert kelvin["Rea"]["change"] == pytest.approx(celsius["Rea"]["change"], abs=sd / 2)
    assert celsius["Rea"]["change"] == pytest.approx(-0.002, abs=4 * sd)


@pytest.mark.parametrize("factor", [0.1, 10])
def test_a_large_change_of_all_stiffness(factor):
    rng = np.random.default_rng(2)
    true = rigs.Rig(np.array([1.0, 1.5]), np.array([2.0, 3.0]), np.array([3e3, 2e3]), 0.005)
    force, _, accelerations = rigs.shaken(true, 10.0, rng)
    clean = {"u": force, "x1''": accelerations[:, 0], "x2''": accelerations[:, 1]}
    noisy = {n: v[:1000] + 0.02 * v.std() * rng.normal(size=1000) for n, v in clean.items()}
    nominal = rigs.nominal_of(true._replace(springs=true.springs / factor))
    twin = dt.update(nominal, dt.Record(0.005 * np.arange(1000), noisy))
    assert [each.term for each in twin.terms] == ["all stiffness"]
    assert twin.parameters["all stiffness"]["change"] == pytest.approx(factor - 1, rel=0.01)
    assert "all stiffness" in str(dt.track(nominal, [twin], [0]))
    link = twin.parameters["k2"]
    assert link["nominal"] + link["change"] == pytest.approx(2e3, rel=0.01)
