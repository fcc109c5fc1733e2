"""The spectra that a twin keeps, and their figure."""

import numpy as np
import pytest
import rig
from rig import DAMPING, MASS, RATE, STIFFNESS

import dtwin_jax as dt

LIBRARY = "x", "x'", "x^3", "u"


def curves(panel):
    frequency = panel.lines[0].get_xdata()
    return frequency, {line.get_label(): line.get_ydata() for line in panel.lines}


def compliance(frequency, stiffness):
    rate = 2 * np.pi * frequency
    return np.abs(1 / (stiffness - MASS * rate**2 + 1j * DAMPING * rate))


def test_responses_are_those_of_the_machine_and_of_the_nominal_model(tmp_path):
    record = rig.clean(0, 60, stiffness=0.8 * STIFFNESS)
    library = dt.Library.custom(rig.NOMINAL, *LIBRARY)
    dt.update(rig.NOMINAL, record, library=library).save(tmp_path / "a.twin")
    response, coherence, errors = dt.load(tmp_path / "a.twin").plot("spectra").axes
    frequency, shown = curves(response)
    band = (frequency > 2) & (frequency < 12)
    assert frequency[0] == pytest.approx(4 / 60)  # from the whole record
    for label, share in (("measured", 0.8), ("twin", 0.8), ("nominal", 1.0)):
        ratios = shown[label][band] / compliance(frequency[band], share * STIFFNESS)
        assert np.mean(np.abs(ratios - 1)) < 0.025, label
    values = coherence.lines[0].get_ydata()
    assert values[band].mean() > 0.98 and values[frequency > 60].mean() < 0.2
    assert errors.lines[0].get_ydata().mean() == pytest.approx(1, abs=0.05)


def test_without_an_input_the_densities_agree():
    model = dt.Model.from_equations({"x": "m*x'' + c*x' + k*x = 0"}, rig.NOMINAL.parameters)
    time = np.arange(6000) / RATE
    records = dt.simulate(model, time, sensors=["x"], diffusion={"x": 2.0}, noise=0.02)
    twin = dt.update(model, records, library=dt.Library.custom(model, *LIBRARY[:3]))
    frequency, shown = curves(twin.plot("spectra").axes[0])
    band = frequency < 15
    assert np.mean(shown["measured"] / shown["twin"]) == pytest.approx(1, abs=0.1)
    exact = 2 * 2.0**2 * compliance(frequency[band], STIFFNESS) ** 2
    assert np.median(shown["twin"][band] / exact) == pytest.approx(1, abs=0.15)


def test_a_twin_without_spectra_says_why(duffing_twin):
    with pytest.raises(dt.InputError, match="holds no spectra"):
        rig.knowing(duffing_twin, spectra={}).plot("spectra")
