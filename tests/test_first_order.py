"""First-order systems: stiff ones, short records, and their default library."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dtwin_jax as dt
from dtwin_jax._steppers import Implicit


def solved(rate, time, start):
    return solve_ivp(rate, time[[0, -1]], start, "Radau", time, rtol=1e-9, atol=1e-13).y


def noisy(time, columns, share, seed=0):
    rng = np.random.default_rng(seed)
    return dt.Record(time, {n: rng.normal(v, share * v.std()) for n, v in columns.items()})


def found(twin):
    return {(each.term, *each.equations): each.mean for each in twin.terms}


def test_the_implicit_method_and_its_sensitivities_are_of_fourth_order():
    def field(fraction, state):
        """x' = -p t x², at p = 2: x = 1 / (1 + p t² / 2)."""
        slope = -4 * fraction * state[None]
        return -2 * fraction * state**2, slope, (jnp.eye(1), -fraction * state[None] ** 2)

    with jax.enable_x64(True):
        start = jnp.ones(1), jnp.zeros((1, 1))
        run = jax.jit(lambda step: Implicit().linearised(field, start, jnp.ones(()), step))
        ends = np.array([np.concatenate(run(1 / count), axis=None) for count in (8, 16)])
    errors = np.abs(ends - [1 / 2, -1 / 8])
    assert np.log2(errors[0] / errors[1]) == pytest.approx([4, 4], abs=0.4)


def test_a_stiff_reaction_is_fitted_and_forecast():
    """A fast intermediate, which starts at 0 and is not measured."""
    equations = {"a": "a' = -k*a + u", "b": "b' = k*a - 4e8*b^2", "c": "c' = 4e8*b^2 - 0.05*c"}
    nominal = dt.Model.from_equations(equations, {"k": 0.1}, ["u"])

    def run(phase):
        def rate(t, z):
            made = 4e8 * z[1] ** 2
            return [feed(t) - 0.1 * z[0], 0.1 * z[0] - made, made - 0.07 * z[2]]

        def feed(t):
            return 0.1 + 0.06 * np.sin(0.2 * t + phase)

        time = np.arange(400) / 2
        a, b, c = solved(rate, time, [2, 0, 0])
        record = noisy(time, {"a": a, "c": c}, 0.01)
        return dt.Record(time, {**record.channels, "u": feed(time)}), b, c

    library = dt.Library.custom(nominal, "a", "c", "c^2").only("a", "c")
    twin = dt.update(nominal, run(0)[0], library=library)
    assert found(twin) == pytest.approx({("c", "c"): -0.02}, rel=0.01)
    record, b, c = run(2)
    forecast = twin.predict(record, draws=20)
    assert not forecast.diverged
    np.testing.assert_allclose(forecast.mean["c"], c, atol=0.01)
    np.testing.assert_allclose(forecast.mean["b"][1:], b[1:], rtol=0.01)


def test_many_short_records_count_together():
    nominal, rng = dt.Model.from_equations({"x": "x' = 0.8*x"}), np.random.default_rng(0)
    time = 0.3 * np.arange(6)
    curves = (2 / (1 + (2 / start - 1) * np.exp(-0.8 * time)) for start in np.linspace(0.1, 4, 12))
    records = [dt.Record(time, {"x": rng.normal(curve, 0.01)}) for curve in curves]
    assert found(dt.update(nominal, records)) == pytest.approx({("x^2", "x"): -0.4}, rel=0.01)
    with pytest.raises(dt.InputError, match="all together 20"):
        dt.update(nominal, records[:3])
    with pytest.raises(dt.InputError, match="20 in each record"):
        dt.update(nominal, records, method="derivative")


def test_an_angle_in_a_tilted_potential_gets_its_sine_and_cosine():
    time = np.arange(600) / 20
    (angle,) = solved(lambda t, x: 1 - 0.5 * np.sin(x) + 0.3 * np.cos(x), time, [0.0])
    twin = dt.update(dt.Model.from_equations({"x": "x' = 1"}), noisy(time, {"x": angle}, 0.003))
    assert found(twin) == pytest.approx({("sin(x)", "x"): -0.5, ("cos(x)", "x"): 0.3}, rel=0.03)


def test_coupled_states_get_mixed_cubics_and_saturations():
    equations = {"x": "x' = -x + y", "y": "y' = -y", "z": "z' = sin(z - w)", "w": "w' = 1"}
    library = dt.Library.default(dt.Model.from_equations(equations))
    assert {"x^2*y", "x*y^2", "y/(abs(y) + 1)"} <= set(library.only("x").names)
    assert "x^2*y" not in library.only("y").names
    crack = dt.Model.from_equations({"a": "a' = a/cos(0.02*a)"})
    assert "cos(a)" not in dt.Library.default(crack).names
    assert "cos(w - z)" in library.only("z").names


def test_a_term_gives_way_to_its_equal_on_the_record():
    nominal = dt.Model.from_equations({"x": "x' = -x - 0.5*x*abs(x)"})
    time = np.arange(300) / 100
    (falling,) = solved(lambda t, x: -1.3 * x - 0.5 * x**2, time, [4.0])

    def tested(record, library=None):
        twin = dt.update(nominal, record, library=library)
        return {each.term for each in twin.candidates if np.isfinite(each.sd)}, twin

    record = noisy(time, {"x": falling}, 0.001)
    terms, twin = tested(record)
    assert {"x", "x*abs(x)"} <= terms and not {"abs(x)", "x^2"} & terms
    assert found(twin) == pytest.approx({("x", "x"): -0.3}, rel=0.01)
    assert twin.terms[0].sd < 0.001
    both = [record, dt.Record(time, {"x": -record["x"]})]
    assert {"x", "x*abs(x)", "abs(x)", "x^2"} <= tested(both)[0]


def test_the_updated_model_forgets_the_span_of_its_record(duffing, tmp_path):
    equation = "x = \"x'' + 2*x' + 1000*x = u\""
    text = f'inputs = ["u"]\n[equations]\n{equation}\n[record]\nstart = 0.1\nstop = 0.8\n'
    (tmp_path / "model.toml").write_text(text)
    twin = dt.update(dt.Model.from_file(tmp_path / "model.toml"), duffing.records)
    assert "700 samples" in repr(twin)
    assert "1,000 samples" in repr(dt.update(twin.to_model(), duffing.records))


def test_a_network_gets_new_paths_and_curved_ones():
    equations = {"A": "A' = u - (A - B)/R1", "B": "2*B' = (A - B)/R1 - (B - w)/R2"}
    nominal = dt.Model.from_equations(equations, {"R1": 2, "R2": 1}, ["u", "w"])
    leaky = equations | {"A": equations["A"] + " - 0.1*(A - w)"}
    truth = dt.Model.from_equations(leaky, nominal.parameters, ["u", "w"])
    time = np.arange(600) / 10
    inputs = {"u": 5 + 4 * np.sign(np.sin(time / 2)), "w": 290 + 3 * np.sin(time / 3)}
    twin = dt.update(nominal, dt.simulate(truth, time, inputs, {"A": 300, "B": 295}, noise=0.01))
    assert found(twin) == pytest.approx({("A - w", "A"): -0.1}, rel=0.02)
    assert "(B - w)*abs(B - w)^0.25" in dt.Library.default(nominal).names


def test_a_reaction_may_run_backwards():
    equations = {"A": "A' = 1 - A - k*A*B", "B": "B' = 2 - B - k*A*B", "C": "C' = k*A*B - C"}
    time = np.arange(400) / 50

    def rate(t, z):
        net = 3 * z[0] * z[1] - 0.5 * z[2]
        return [1 - z[0] - net, 2 - z[1] - net, net - z[2]]

    record = noisy(time, dict(zip("ABC", solved(rate, time, [2.0, 0.2, 3.0]), strict=True)), 0.01)
    (term,) = dt.update(dt.Model.from_equations(equations, {"k": 3}), record).terms
    assert (term.term, term.mean * term.equations["A"]) == ("C", pytest.approx(0.5, rel=0.02))


@pytest.mark.long
def test_an_overflow_of_a_tank_that_no_sensor_shows():
    equations = {"a": "a' = g*u - k1*sqrt(a)", "b": "b' = k1*sqrt(a) - k2*sqrt(b)"}
    numbers = {"g": 0.05, "k1": 0.05, "k2": 0.06}
    spilling = equations | {"a": equations["a"] + " - 0.05*max(a - 9, 0)"}
    truth = dt.Model.from_equations(spilling, numbers, ["u"])
    pump = np.repeat(np.random.default_rng(0).uniform(1.5, 5, 20), 50)
    (true,) = dt.simulate(truth, 4.0 * np.arange(1000), pump, {"a": 5, "b": 4}, sensors=["b"])
    record = dt.Record(true.time, {**noisy(true.time, {"b": true["b"]}, 0.01).channels, "u": pump})
    twin = dt.update(dt.Model.from_equations(equations, numbers, ["u"]), record)
    (element,) = twin.elements
    assert (len(twin.terms), element["place"]) == (1, "a")
    sizes = {name: each["mean"] for name, each in element["values"].items()}
    assert sizes == pytest.approx({"slope": 0.05, "limit": 9}, rel=0.05)


def test_a_hard_overflow_reaches_the_tank_below():
    """The model names the two ends of the flow apart, and two of its numbers are off."""
    equations = {"a": "a' = g*u - k1*sqrt(a)", "b": "b' = k2*sqrt(a) - k3*sqrt(b)"}
    numbers = {"g": 0.05, "k1": 0.05, "k2": 0.05, "k3": 0.06}

    def run(seed):
        pump, a, b, levels = (
            np.repeat(np.random.default_rng(seed).uniform(1.5, 5, 20), 50),
            5,
            4,
            [],
        )
        for flow in np.repeat(pump, 40):
            levels.append(b)
            a, b = a + 0.005 * flow - 0.0045 * a**0.5, b + 0.005 * a**0.5 - 0.0066 * b**0.5
            a, b = min(a, 9), b + 0.5 * max(a - 9, 0)
        time = 4.0 * np.arange(1000)
        return dt.Record(
            time, {**noisy(time, {"b": np.array(levels[::40])}, 0.01).channels, "u": pump}
        )

    twin = dt.update(dt.Model.from_equations(equations, numbers, ["u"]), run(0))
    assert twin.verdict == "changed"
    assert {(e["kind"], e["place"]) for e in twin.elements} == {
        ("saturation", p) for p in ("a", "link a–b")
    }
    forecast = twin.predict(later := run(1), draws=20)
    assert not forecast.diverged
    assert np.std(forecast.mean["b"] - later["b"]) < 0.1 * later["b"].std()
