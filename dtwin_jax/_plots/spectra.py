"""The figure of measured, nominal and twin responses or spectra, and of the errors' spectrum."""

from typing import Any

import numpy as np
from jaxtyping import Complex, Float
from matplotlib.figure import Figure

from .._errors import InputError
from .._findings import Findings
from .._findings.channels import faults_in, response_of
from .._findings.spectrum import Spectrum
from .._model import layout_of, physics_of
from .._system.linear import Linear
from .style import BLUE, GREY, ORANGE, legend, panels, plain

_FINE = 8  # frequencies per line, over which a model is blurred as the estimate is
_LOBE = 2  # lines to each side that Hann's window takes in
_CHAIN = ("gain", "delay", "low_pass", "high_pass")


def spectra_figure(found: Findings) -> Figure:
    if not found.spectra:
        raise InputError(
            "This twin holds no spectra, as its records were very short or an earlier release "
            "made it. Update it again, from a longer record."
        )
    driven = bool(found.nominal.inputs)
    rows = 3 if driven else 2
    figure, axes = panels(rows * len(found.spectra), height=1.7, sharex=True)
    for (name, spectrum), own in zip(found.spectra.items(), axes.reshape(-1, rows), strict=True):
        _compared(found, name, spectrum, own[0])
        if driven:
            own[1].plot(spectrum.frequency, spectrum.coherence, color=GREY, linewidth=1)
            own[1].set(ylim=(0, 1.05), ylabel="coherence")
        own[-1].loglog(spectrum.frequency, spectrum.errors, color=GREY, linewidth=1)
        own[-1].axhline(1, color=BLUE, linestyle="--", linewidth=0.8)
        own[-1].set_ylabel("errors (white = 1)")
    legend(axes[0, 0])
    axes[-1, 0].set_xlabel("frequency (cycles per unit of time)")
    return figure


def _compared(found: Findings, name: str, spectrum: Spectrum, panel: Any) -> None:
    model, lines = found.nominal, spectrum.frequency
    sensor = physics_of(model).parse(spectrum.expression, "A sensor", layout_of(model).highest)
    fine = lines[0] * (np.arange(_FINE * (len(lines) + _LOBE)) + 0.5) / _FINE
    measured = np.abs(spectrum.response) if model.inputs else spectrum.power
    panel.loglog(lines, measured, color=GREY, linewidth=2.5, alpha=0.7, label="measured")
    reference = "nominal" if found.as_built is None else "baseline"
    for changed, label, style in ((False, reference, ORANGE), (True, "twin", BLUE)):
        terms = zip(found.terms, changed * found.coefficients, strict=True)
        response = Linear.of(model, found.points | found.inner, terms, [sensor]).response(fine)[
            :, 0
        ]
        if changed:
            response *= response_of(faults_in(found, name, *_CHAIN), fine)[:, None]
        if model.inputs:
            faults = faults_in(found, model.inputs[0], *_CHAIN) if changed else []
            curve = np.abs(_blurred(response[:, 0] / response_of(faults, fine)))
        else:
            floor = 2 * found.sample_step * found.sensor_noise.get(name, 0.0) ** 2
            curve = _blurred(_power(found, response, fine)) + floor
        panel.loglog(lines, curve, "-" if changed else "--", color=style, linewidth=1, label=label)
    panel.set_ylabel(plain(f"|{name} / {model.inputs[0]}|" if model.inputs else f"{name}: density"))


def _power(
    found: Findings, response: Complex[np.ndarray, "line equation"], fine: np.ndarray
) -> Float[np.ndarray, " line"]:
    """The one-sided density under the loads that were found."""
    equations, colour = list(found.nominal.equations), found.colour
    white = response * np.array([found.diffusion[name] for name in equations])
    resolvent = 2j * np.pi * fine[:, None, None] * np.eye(len(colour.drift)) - colour.drift
    coloured = ((response @ colour.forces)[:, None] @ np.linalg.inv(resolvent))[:, 0] * colour.noise
    power = 2 * (np.abs(np.hstack([white, coloured])) ** 2).sum(axis=1)
    for load in found.loads:
        if load.kind == "tone":
            line = np.argmin(np.abs(fine - load.values["frequency"]))
            amplitude = load.values["amplitude"] * response[line, equations.index(load.equation)]
            power[line] += abs(amplitude) ** 2 / 2 / (fine[1] - fine[0])
    return power


def _blurred(curve: np.ndarray) -> np.ndarray:
    """From the fine frequencies to the lines, by the power of Hann's window."""
    offsets = (np.arange(-_FINE * _LOBE, _FINE * _LOBE) + 0.5) / _FINE
    weights = (np.sinc(offsets) / (1 - offsets**2)) ** 2
    mirrored = np.concatenate([curve[: _FINE * (_LOBE - 1)][::-1].conj(), curve])
    return np.convolve(mirrored, weights / weights.sum(), "valid")[::_FINE]
