"""A structure that is reduced to its modes runs in the filter, forecasts, and can fail."""

import numpy as np
import pytest
from scipy import integrate, linalg, signal, sparse

import dtwin_jax as dt
from dtwin_jax._model import physics_of, tables_of

ROWS, CUBIC = 6, 1e6
DRIFTS = np.eye(ROWS) - np.eye(ROWS, k=-1)
STIFFNESS, TIME = 1e4 * DRIFTS.T @ DRIFTS, np.arange(1000) / 100


def true_motion(force):
    """All six modes, with a hardening spring from row 4 to the ground."""
    squares, shapes = linalg.eigh(STIFFNESS)
    damping = shapes * 0.04 * np.sqrt(squares) @ shapes.T

    def rates(t, state):
        x, v = state[:ROWS], state[ROWS:]
        pushes = -STIFFNESS @ x - damping @ v
        pushes[5] += np.interp(t, TIME, force)
        pushes[3] -= CUBIC * x[3] ** 3
        return np.concatenate([v, pushes])

    return integrate.solve_ivp(rates, TIME[[0, -1]], np.zeros(2 * ROWS), t_eval=TIME, rtol=1e-6).y[
        :ROWS
    ]


def test_a_local_spring_is_found_at_its_point_and_forecast():
    rng = np.random.default_rng(0)
    forces = signal.sosfilt(
        signal.butter(6, 5, fs=100, output="sos"), rng.normal(0, 30, (2, len(TIME)))
    )
    linear = dt.Model.from_matrices(
        sparse.eye_array(ROWS),
        None,
        sparse.csr_array(STIFFNESS),
        np.eye(ROWS)[5],
        columns={"low": "x2", "high": "x4"},
    )
    tables = tables_of(linear)
    model = dt.Model(
        {**tables, "structure": {**tables["structure"], "modes": 2, "points": ["x2", "x4"]}}
    )
    motion = true_motion(forces[0])[[1, 3]]
    low, high = motion + rng.normal(0, 0.02 * motion.std(), motion.shape)
    twin = dt.update(model, dt.Record(TIME, {"u": forces[0], "low": low, "high": high}))
    local = [term for term in twin.terms if term.place.startswith("x")]
    assert twin.method == "filter" and [(t.place, t.meaning) for t in local] == [
        ("x4", "cubic stiffness")
    ]
    assert local[0].mean == pytest.approx(-CUBIC, rel=0.1)

    peak, load = np.abs(true_motion(forces[1])[3]).max(), dt.Record(TIME, {"u": forces[1]})
    result = dt.failure_probability(twin, f"abs(x4) > {0.97 * peak}", load=load, samples=200)
    assert result.probability > 0.95
    forecast = twin.predict(TIME, {"u": forces[1]}, draws=20)
    weights = physics_of(model).modal.site("x4")
    assert np.abs(
        weights @ [forecast.mean[name] for name in model.equations]
    ).max() == pytest.approx(peak, rel=0.03)
