"""Forecast, reliability and life carry the same doubt."""

import numpy as np
import pytest

import dtwin_jax as dt


def test_a_change_too_small_to_select_reaches_forecast_reliability_and_life():
    """The nominal system has come to rest at q = 1, so only a change can move it away."""
    nominal = dt.Model.from_equations({"q": "q' = u - q"}, inputs=["u"])
    time, rng = np.linspace(0, 14, 200), np.random.default_rng(0)
    readings = -np.expm1(-time) + rng.normal(0, 0.05, 200)
    record, load = dt.Record(time, {"u": 1 + 0 * time, "q": readings}), {"u": 1}
    twin = dt.update(nominal, record, diffusion={"q": 0}, input_noise={"u": 0})
    paths = twin.predict(time, load, {"q": 1}, draws=2000).draws["q"]
    share, limit = np.mean(np.abs(paths - 1).max(axis=1) > 1e-4), "abs(q - 1) > 1e-4"
    assert share > twin.draws.any(axis=1).mean() + 0.05
    risk = dt.failure_probability(twin, limit, 14, load=load, initial="final")
    assert risk.probability == pytest.approx(share, abs=0.03)
    life = dt.remaining_life(twin, limit, load=load, horizon=14)
    assert 1 - life.survival == pytest.approx(share, abs=2 * np.sqrt(share / 256))
