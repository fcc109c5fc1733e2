import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp

import dtwin_jax as dt
from dtwin_jax._forecast.solver import Draw, Interval, Simulator
from dtwin_jax._steppers.ensemble import SOLVERS
from dtwin_jax._system import DiffusionTerm, System

TIME = np.arange(500) * 1e-3
PENDULUM = dt.Model.from_equations({"x": "x'' + 0.5*x' + 4*sin(x) = 0"})


def order(errors):
    """Of errors at steps that halve."""
    return -np.polyfit(np.arange(len(errors)), np.log2(errors), 1)[0]


@pytest.mark.parametrize(
    ("solver", "substeps", "expected"), [("runge-kutta", 8, 5), ("euler-maruyama", 64, 1)]
)
def test_solvers_converge_at_their_order(solver, substeps, expected):
    def field(t, z):
        return [z[1], -0.5 * z[1] - 4 * np.sin(z[0])]

    exact = solve_ivp(field, (0, 1), [1, 0], method="DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    errors = []
    for count in substeps * 2 ** np.arange(3):
        (run,) = dt.simulate(PENDULUM, [0, 1], None, [1, 0], solver=solver, substeps=int(count))
        errors.append(np.hypot(run["x"][-1] - exact[0], run["x'"][-1] - exact[1]))
    assert expected - 0.3 < order(errors) < expected + 0.9


@pytest.mark.parametrize(("solver", "expected"), [("runge-kutta", 2), ("euler-maruyama", 1)])
def test_stochastic_solvers_converge_at_their_strong_order(solver, expected):
    system = System.of(PENDULUM, diffusion=[DiffusionTerm("x", "x", sympy.S.One)])
    simulator = Simulator(system, SOLVERS[solver])
    draw = Draw(np.zeros(0), np.zeros(0), np.ones(1))

    @jax.jit
    @jax.vmap
    def end(normals):
        interval = Interval(jnp.zeros(()), jnp.ones(()), len(normals), jnp.zeros((1, 0)))

        def step(state, pair):
            return simulator.substep(draw, state, interval, *pair), None

        return jax.lax.scan(step, jnp.array([1.0, 0.0]), (jnp.arange(len(normals)), normals))[0]

    normals, ends = np.random.default_rng(0).normal(size=(200, 512, 2, 1)), {}
    with jax.enable_x64(True):
        while (count := normals.shape[1]) >= 16:
            if count in (512, 64, 32, 16):
                ends[count] = np.asarray(end(normals))
            # The same Brownian path's increment and ramp over steps twice as long.
            (first, first_ramp), (second, second_ramp) = (
                normals[:, half::2].transpose(2, 0, 1, 3) for half in (0, 1)
            )
            ramp = (first_ramp + second_ramp + np.sqrt(3) * (second - first)) / 2
            normals = np.stack([first + second, ramp], axis=2) / np.sqrt(2)
    errors = [np.sqrt(np.mean((ends[count] - ends[512]) ** 2)) for count in (16, 32, 64)]
    assert order(errors) == pytest.approx(expected, abs=0.2)


def test_state_dependent_noise_follows_ito():
    model = dt.Model.from_equations({"s": "s' = 0"})
    runs = dt.simulate(model, [0, 1], None, [1], diffusion={"s": "0.8*s"}, paths=400, substeps=20)
    logarithms = np.log([run["s"][-1] for run in runs])
    assert logarithms.mean() == pytest.approx(-0.32, abs=3.5 * 0.8 / 20)


def test_printed_equation_typed_back_simulates_the_same(duffing, duffing_twin):
    typed = {"x": f"m*x'' + c*x' + k*x = u + {duffing_twin.perturbation['x']}"}
    model = dt.Model.from_equations(typed, duffing.nominal.parameters, ["u"])
    (run,) = dt.simulate(model, TIME, 20.0, duffing.initial)
    function = duffing_twin.to_function()
    scipy = solve_ivp(
        function, TIME[[0, -1]], [0.1, 0], t_eval=TIME, args=([20.0],), rtol=1e-10, atol=1e-12
    )
    assert run["x"] == pytest.approx(scipy.y[0], abs=1e-8)
    term, start = diffrax.ODETerm(function), jnp.array([0.1, 0.0])
    solution = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, TIME[-1], 1e-3, start, {"u": 20.0})
    assert solution.ys[-1, 0] == pytest.approx(run["x"][-1], abs=1e-4)
    forecast = duffing_twin.predict(TIME, 20.0, duffing.initial)
    width = forecast.upper["x"] - forecast.lower["x"]
    assert np.all(np.abs(forecast.mean["x"] - run["x"]) <= width / 4 + 1e-9)
    assert width.mean() < 0.25 * run["x"].std()


def test_forecast_from_a_record_covers_the_truth(duffing_twin):
    inside, errors, widths = [], [], []
    for seed in range(1, 7):
        noisy, clean = (dt.examples.duffing(seed=seed, noise=n).records[0] for n in (0.05, 0))
        forecast = duffing_twin.predict(noisy)
        inside.append((forecast.lower["x"] <= clean["x"]) & (clean["x"] <= forecast.upper["x"]))
        errors.append(forecast.mean["x"] - clean["x"])
        widths.append(forecast.upper["x"] - forecast.lower["x"])
        assert np.std(errors[-1]) < 0.15 * clean["x"].std()
    assert np.mean(inside) > 0.8
    # A true band is 3.92 errors wide. Six runs know the error's size to within a factor of two.
    assert np.mean(widths) < 2 * 3.92 * np.sqrt(np.mean(np.square(errors)))


def test_forecast_uses_only_the_first_samples_of_sensors(duffing, duffing_twin):
    record = duffing.records[0]
    later = {name: np.where(record.time < 0.0495, record[name], 9.0) for name in ("x", "x'")}
    spoiled = dt.Record(record.time, {**later, "u": record["u"]})
    assert np.array_equal(*(duffing_twin.predict(each).mean["x"] for each in (record, spoiled)))
    mirrored = dt.Record(record.time, {name: -values for name, values in record.channels.items()})
    starts = [duffing_twin.predict(each).mean["x"][0] for each in (record, mirrored)]
    assert starts == pytest.approx([0.1, -0.1], abs=0.003)


def test_each_source_of_doubt_widens_the_band(duffing):
    twin = dt.update(duffing.nominal, duffing.records, diffusion={"x": 0.5})

    def width(**options):
        forecast = twin.predict(TIME, 0.0, {"x": 0.05}, **options)
        return np.mean(forecast.upper["x"] - forecast.lower["x"])

    coefficients = width(diffusion=False)
    assert 0 < 2 * coefficients < min(width(), width(diffusion=False, initial_sd={"x": 0.01}))


def test_diverging_draws_are_counted(duffing):
    softening = dt.Model.from_equations({"x": "x'' + 2*x' + 1000*x - 4e4*x^3 = u"}, inputs=["u"])
    records = dt.simulate(softening, TIME, duffing.records[0]["u"][:500], {"x": 0.1}, noise=0.05)
    twin = dt.update(duffing.nominal, records)
    forecast = twin.predict(TIME, 0.0, {"x": 0.158}, initial_sd={"x": 0.01})
    assert 0 < forecast.diverged == np.isnan(forecast.draws["x"][:, -1]).sum() < 400
    assert np.isfinite(forecast.mean["x"]).all()
    assert {caveat.code for caveat in forecast.warnings} == {"diverged", "extrapolation"}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((TIME,), "needs the input 'u'"),
        ((TIME[::-1], 0.0), "increase"),
        ((TIME, np.zeros(7)), "500 numbers"),
        ((TIME, np.nan), "NaN"),
        ((TIME, 0.0, {"y": 1}), "no entry 'y'"),
        ((TIME, 0.0, [1, 2, 3]), "initial must give"),
        ((1e9 * TIME, 0.0), "unit of time"),
    ],
)
def test_bad_scenario_names_the_cause(duffing_twin, arguments, cause):
    with pytest.raises(dt.InputError, match=cause):
        duffing_twin.predict(*arguments)
