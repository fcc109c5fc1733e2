"""The filter against a textbook one in SciPy, and its sensitivities against finite differences."""

from typing import NamedTuple

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import dtwin_jax as dt
from dtwin_jax._candidates import Flaw, Term, Unknown
from dtwin_jax._kalman.arrays import Belief, Noise, StateSpace
from dtwin_jax._kalman.noise import DIFFUSE, misfit_and_gradient
from dtwin_jax._kalman.passes import Filter
from dtwin_jax._kalman.regression import regression_of
from dtwin_jax._kalman.segments import segments_of
from dtwin_jax._loops import stacked
from dtwin_jax._observations import Series
from dtwin_jax._steppers import RungeKutta, Stepper
from dtwin_jax._system import DiffusionTerm, System
from dtwin_jax._terms import TIME, symbol

STEP = 0.01
SENSOR_VARIANCES, FORCE_VARIANCE = np.array([0.01, 0.8]) ** 2, 0.3
START = Belief(np.array([0.2, -0.5]), np.array([[0.01, 0.004], [0.004, 0.25]]))
X, V, A = map(symbol, ["x", "x'", "x''"])


class Values(NamedTuple):
    """In the order of the regression's columns."""

    cubic: float = 0.0
    drag: float = 0.0
    drift: float = 0.0
    mass: float = 2.0


LINEAR, NONLINEAR = Values(), Values(-900.0, -0.4, 0.02, 2.3)


class Midpoint(Stepper):
    def step(self, change, start):
        middle = jax.tree.map(lambda base, rise: base + rise / 2, start, change(0.0, start))
        return jax.tree.map(lambda base, rise: base + rise, start, change(0.5, middle))


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def acceleration(p, x, v, u):
    return (u - 1.5 * v - 120 * x + p.cubic * x**3 + p.drag * x**2 * v) / p.mass


def slopes(p, x, v):
    return np.array([-120 + 3 * p.cubic * x**2 + 2 * p.drag * x * v, p.drag * x**2 - 1.5]) / p.mass


def textbook(p, series, start=START, frozen=None):
    """The continuous-discrete extended filter, with all sensors taken in at once.

    With `frozen`, the rows of an earlier run, it keeps that run's gains and covariances.
    """

    def rates(_, packed, u):
        (x, v), covariance = packed[:2], packed[2:].reshape(2, 2)
        growth = np.array([[0, 1], slopes(p, x, v)]) @ covariance
        growth = growth + growth.T + np.diag([0, FORCE_VARIANCE / p.mass**2])
        return [v, acceleration(p, x, v, u), *growth.ravel()]

    (mean, covariance), rows = start, []
    for k, (t, (u,), y) in enumerate(zip(series.time, series.inputs, series.values, strict=True)):
        seen = np.isfinite(y)
        error = (y - [mean[0] + p.drift * t, acceleration(p, *mean, u)])[seen]
        observation = np.array([[1, 0], slopes(p, *mean)])[seen]
        spread = observation @ covariance @ observation.T + np.diag(SENSOR_VARIANCES[seen])
        gain = covariance @ observation.T @ np.linalg.inv(spread)
        if frozen:
            gain, spread = frozen[k]["gain"], frozen[k]["spread"]
        mean, covariance = mean + gain @ error, covariance - gain @ spread @ gain.T
        rows.append(
            {
                "mean": mean,
                "covariance": covariance,
                "gain": gain,
                "spread": spread,
                "white": np.linalg.solve(np.linalg.cholesky(spread), error),
                "log_density": stats.multivariate_normal.logpdf(error, cov=spread)
                if any(seen)
                else 0,
            }
        )
        if k + 1 < len(series):
            packed = np.append(mean, covariance)
            span, options = series.time[k : k + 2], {"rtol": 1e-11, "atol": 1e-14, "args": (u,)}
            packed = integrate.solve_ivp(rates, span, packed, "DOP853", **options).y[:, -1]
            mean, covariance = packed[:2], packed[2:].reshape(2, 2)
    return rows


def ours(p, series, stepper=None, substeps=4):
    model = dt.Model.from_equations({"x": "m*x'' + 1.5*x' + 120*x = u"}, {"m": 2}, ["u"])
    terms = [Term(each, (("x", 1.0),)) for each in (X**3, X**2 * V)]
    candidates, sensors = [*terms, Flaw(TIME, "x", "drift")], {"x": X, "x''": A}
    white = [DiffusionTerm("x", "x", X**0)]
    system = System.of(model, candidates, [Unknown("m", 1, 3)], sensors, white)
    noise = Noise(SENSOR_VARIANCES, *np.zeros((3, 1)), np.array([[FORCE_VARIANCE]]))
    longest, (segment,) = np.float64(STEP / substeps), segments_of([series])
    space = StateSpace(system, np.array(p[:3]), np.array(p[3:]), noise, longest)
    space = space._replace(stepper=stepper or RungeKutta())
    return Filter(space, stacked([START]), [segment.blocks("held")], (len(series),)).tracked()


def record(p, count, gaps=False):
    """Any data would do to compare two filters; these keep the innovations near their size."""
    rng = np.random.default_rng(0)
    time = STEP * np.cumsum(rng.uniform(0.4, 1.6, count) if gaps else np.ones(count))
    force, (x, v), values = 30 * rng.normal(size=count), START.mean, []
    for t, step, u in zip(time, np.diff(time, append=time[-1]), force, strict=True):
        values.append([x + p.drift * t, acceleration(p, x, v, u)])
        for _ in range(10):
            v += step / 10 * acceleration(p, x, v, u)
            x += step / 10 * v
    values = values + np.sqrt(SENSOR_VARIANCES) * rng.normal(size=(count, 2))
    if gaps:
        values[rng.random(values.shape) < 0.3] = values[40:70] = np.nan
    return Series("", time, force[:, None], values)


def column(rows, key):
    return np.array([row[key] for row in rows])


@pytest.mark.parametrize(
    ("p", "count", "gaps"),
    [(LINEAR, 1100, False), (LINEAR, 150, True), (NONLINEAR, 150, False), (NONLINEAR, 150, True)],
    ids=["linear, two blocks", "linear with gaps", "nonlinear", "nonlinear with gaps"],
)
def test_likelihood_states_and_covariances(p, count, gaps):
    series = record(p, count, gaps)
    rows, fitted = textbook(p, series), ours(p, series)
    # Ours takes white noise over a step as a constant plus a ramp, which errs by (ωh)⁴ or so.
    constant = np.isfinite(series.values).sum() * np.log(2 * np.pi) / 2
    assert fitted.misfit + constant == pytest.approx(-column(rows, "log_density").sum(), abs=2e-3)
    deviations = np.sqrt(np.diagonal(column(rows, "covariance"), axis1=1, axis2=2))
    assert np.abs((fitted.points[:, 1:3] - column(rows, "mean")) / deviations).max() < 1e-3
    for last in (1, 30, 69, count - 1):
        covariance = ours(p, series[: last + 1]).final.covariance
        scale = np.outer(deviations[last], deviations[last])
        np.testing.assert_allclose(covariance / scale, rows[last]["covariance"] / scale, atol=1e-4)


def test_the_comparison_notices_one_percent_of_mass():
    series = record(LINEAR, 150)
    assert abs(ours(LINEAR._replace(mass=2.02), series).misfit - ours(LINEAR, series).misfit) > 0.2


@pytest.mark.parametrize(("stepper", "substeps"), [(RungeKutta(), 4), (Midpoint(), 40)])
def test_sensitivities_are_the_slopes_of_the_innovations(stepper, substeps):
    series = record(NONLINEAR, 120, gaps=True)
    frozen = textbook(NONLINEAR, series)

    def white(shift):
        rows = textbook(Values(*(NONLINEAR + shift)), series, frozen=frozen)
        return np.concatenate([row["white"] for row in rows])

    shifts = 1e-4 * np.diag(np.abs(NONLINEAR))
    differences = [(white(-shift) - white(shift)) / (2 * shift.sum()) for shift in shifts]
    design = np.column_stack([white(np.zeros(4)), *differences])
    # So narrow a prior holds the initial state where it is.
    held = stacked([Belief(START.mean, 1e-20 * np.eye(2))])
    fitted = ours(NONLINEAR, series, stepper, substeps)
    gram = regression_of(fitted, np.ones(2, bool), held).grams.total[:5, :5]
    scale = np.outer(*2 * [np.linalg.norm(design, axis=0)])
    np.testing.assert_allclose(gram / scale, design.T @ design / scale, atol=2e-4)


def test_the_noise_fit_has_the_right_likelihood_and_gradient():
    series = record(LINEAR, 1100)
    fitted = ours(LINEAR, series)
    noise = fitted.space.noise
    misfit, gradient = misfit_and_gradient(fitted, noise)
    rows = textbook(LINEAR, series, START._replace(covariance=DIFFUSE * START.covariance))
    constant = series.values.size * np.log(2 * np.pi) / 2
    assert misfit + constant == pytest.approx(-column(rows, "log_density").sum(), abs=2e-3)
    for name in ("sensor", "diffusion"):
        value = getattr(noise, name)
        up, down = (
            misfit_and_gradient(fitted, noise._replace(**{name: share * value}))[0]
            for share in (1.0001, 0.9999)
        )
        assert np.sum(getattr(gradient, name) * value) == pytest.approx((up - down) / 2e-4, 1e-4)
