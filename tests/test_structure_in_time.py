"""A structure that is reduced to its modes runs in the filter, forecasts, and can fail."""

import numpy as np
import pytest
from scipy import integrate, linalg, signal, sparse

import dtwin_jax as dt
from dtwin_jax._model import tables_of

ROWS, CUBIC = 12, 3e6
DRIFTS = np.eye(ROWS) - np.eye(ROWS, k=-1)
STIFFNESS, TIME = 1e4 * DRIFTS.T @ DRIFTS, np.arange(1500) / 100


def true_motion(force):
    """All twelve modes, with a hardening spring from row 9 to the ground."""
    squares, shapes = linalg.eigh(STIFFNESS)
    damping = shapes * 0.04 * np.sqrt(squares) @ shapes.T

    def rates(t, state):
        x, v = state[:ROWS], state[ROWS:]
        pushes = -STIFFNESS @ x - damping @ v
        pushes[11] += np.interp(t, TIME, force)
        pushes[8] -= CUBIC * x[8] ** 3
        return np.concatenate([v, pushes])

    return integrate.solve_ivp(rates, TIME[[0, -1]], np.zeros(2 * ROWS), t_eval=TIME, rtol=1e-6).y[
        :ROWS
    ]


def test_a_local_spring_is_found_at_its_point_and_forecast():
    rng = np.random.default_rng(0)
    forces = signal.sosfilt(
        signal.butter(6, 3.5, fs=100, output="sos"), rng.normal(0, 12, (2, len(TIME)))
    )
    linear = dt.Model.from_matrices(
        sparse.eye_array(ROWS),
        None,
        sparse.csr_array(STIFFNESS),
        np.eye(ROWS)[11],
        columns={"low": "x4", "high": "x9"},
    )
    tables = tables_of(linear)
    model = dt.Model(
        {**tables, "structure": {**tables["structure"], "modes": 4, "points": ["x3", "x9"]}}
    )
    motion = true_motion(forces[0])[[3, 8]]
    low, high = motion + rng.normal(0, 0.02 * motion.std(), motion.shape)
    twin = dt.update(model, dt.Record(TIME, {"u": forces[0], "low": low, "high": high}))
    local = [term for term in twin.terms if term.place.startswith("x")]
    assert twin.method == "filter" and [(t.place, t.meaning) for t in local] == [
        ("x9", "cubic stiffness")
    ]
    assert local[0].mean == pytest.approx(-CUBIC, rel=0.1)

    peak, load = np.abs(true_motion(forces[1])[8]).max(), dt.Record(TIME, {"u": forces[1]})
    chances = [
        dt.failure_probability(twin, f"abs(x9) > {peak * k}", load=load).probability
        for k in (0.9, 1.1)
    ]
    assert chances[0] > 0.95 and chances[1] < 0.05
