"""What a settled fit says of the modes, the sensors, the weather and the structure as built."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from .._findings import Z95
from .._formulations.spectral import Settled, SpectralTask
from .._formulations.spectral.bands import Bands
from .._surroundings import Fault

_USUAL_GAIN, _USUAL_DELAY = 0.05, 1.0  # the size of a flaw; of a delay, in samples


def modal_covariance(fit: Settled) -> Float[np.ndarray, "modal modal"]:
    """Of the last record."""
    last = fit.visits[-1]
    return last.slopes @ fit.covariance[np.ix_(last.places, last.places)] @ last.slopes.T


def in_band(fit: Settled) -> np.ndarray:
    """The modes of the last record that the band holds, from the lowest."""
    setting, log_square = fit.stage.setting, fit.point.modals[-1].log_square
    ranked = np.argsort(log_square)
    natural = np.exp(log_square[ranked] / setting.structure.order)
    return ranked[(natural < 1) & ((natural > setting.low) | (setting.structure.order == 1))]


def modes(task: SpectralTask, fit: Settled, covariance: np.ndarray) -> list[dict[str, Any]]:
    """Of first order, the frequency is the mode's corner, and it has no damping ratio."""
    setting, modal, places = fit.stage.setting, fit.point.modals[-1], fit.stage.unknowns.places
    sd, order, rows = np.sqrt(np.diag(covariance).clip(0)), task.structure.order, []
    scale = setting.sensor_scale / setting.top**task.sensors.derivative

    def interval(value: Any, spread: Any) -> dict[str, float]:
        lower, upper = (value * np.exp([-Z95 * spread, Z95 * spread])).tolist()
        return {"mean": float(value), "sd": float(value * spread), "lower": lower, "upper": upper}

    for mode in in_band(fit):
        hertz = np.exp(modal.log_square[mode] / order) * setting.top / (2 * np.pi)
        row: dict[str, Any] = {"frequency": interval(hertz, sd[places.log_square[mode]] / order)}
        if order == 2:
            row["damping"] = interval(np.exp(modal.log_damping[mode]), sd[places.log_damping[mode]])
        shape, own = scale * modal.shapes[:, mode], places.shapes[:, mode]
        peak = int(np.argmax(np.abs(shape)))
        slopes = (np.diag(scale) - np.outer(shape / shape[peak], np.diag(scale)[peak])) / shape[
            peak
        ]
        errors = np.sqrt(np.diag(slopes @ covariance[np.ix_(own, own)] @ slopes.T).clip(0))
        pairs = zip(
            task.sensors.channels, (shape / shape[peak]).tolist(), errors.tolist(), strict=True
        )
        rows.append(row | {"shape": {name: {"mean": m, "sd": s} for name, m, s in pairs}})
    return rows


def _chance(mean: Any, sd: Any, usual: Any) -> Any:
    """That a quantity is not 0, at even odds against a normal scatter of the `usual` size."""
    wider = sd**2 + usual**2
    return expit(mean**2 * (1 / sd**2 - 1 / wider) / 2 - np.log(wider / sd**2) / 2)


def faults(task: SpectralTask, fit: Settled, covariance: np.ndarray) -> list[Fault]:
    """Gains and delays that stand out from the median sensor's."""
    modal, places, setting = fit.point.modals[-1], fit.stage.unknowns.places, fit.stage.setting
    sensors, step, found = task.sensors, setting.visits[-1].lines.step, []
    for kind, values, own, usual in (
        ("gain", modal.log_gain, places.log_gain, _USUAL_GAIN),
        ("delay", modal.delay, places.delay, _USUAL_DELAY * step * setting.top),
    ):
        middle = np.argsort(values)[(len(values) - 1) // 2]
        for sensor in np.flatnonzero(np.arange(len(values)) != middle).tolist():
            pair, signs = own[[sensor, middle]], np.array([1, -1])
            mean = values[sensor] - values[middle]
            sd = np.sqrt(signs @ covariance[np.ix_(pair, pair)] @ signs)
            if (pip := float(_chance(mean, sd, usual))) > 0.95 and abs(mean) > usual / 5:
                size = (
                    (np.expm1(mean), sd) if kind == "gain" else np.divide((mean, sd), setting.top)
                )
                names = sensors.names[sensor], sensors.channels[sensor]
                found.append(Fault(*names, kind, pip, float(size[0]), float(size[1])))
    return found


def built_values(task: SpectralTask, fit: Settled) -> Float[np.ndarray, "2 part"]:
    """Each part's value in the baseline, and its standard deviation."""
    places, parts = fit.stage.unknowns.built, task.structure.parts
    growth, sd = np.zeros((2, len(parts)))
    if len(places):
        growth, sd = fit.point.values[places], np.sqrt(np.diag(fit.covariance)[places])
    level = np.array([1.0 if p.stiffness is None else fit.stage.setting.level for p in parts])
    nominal, unit = np.array([(part.nominal, part.unit) for part in parts]).T
    return level * np.array([nominal + unit * growth, np.abs(unit) * sd])


def as_built(task: SpectralTask, fit: Settled) -> dict[str, dict[str, float]]:
    rows = {}
    for part, value, sd in zip(
        task.structure.parts, *built_values(task, fit).tolist(), strict=True
    ):
        change = value - part.nominal
        pip = float(_chance(change, sd, 0.1 * part.unit))
        if part.nominal or pip > 0.5:
            rows[part.name] = {"nominal": part.nominal, "change": change, "sd": sd, "pip": pip}
    return rows


def weather(fit: Settled) -> dict[str, float]:
    """The common factor on stiffness that is put down to temperature, less 1."""
    unknowns, visits = fit.stage.unknowns, fit.stage.setting.visits
    baselines = np.array([visit.is_baseline for visit in visits])
    stiff = fit.stage.setting.structure.stiff
    weights, slope = np.zeros((2, len(fit.point.values)))
    weights[unknowns.warmth] = np.eye(len(visits))[-1] - baselines / max(baselines.sum(), 1)
    rows = {"effect": weights}
    if len(unknowns.per_degree):
        slope[unknowns.per_degree] = stiff / stiff.sum()
        rows = {"effect": weights + visits[-1].warmth * slope, "per_degree": slope}
    table = {"degrees": visits[-1].warmth} if len(unknowns.per_degree) else {}
    for name, row in rows.items():
        table[name] = float(row @ fit.point.values)
        table[f"{name}_sd"] = float(np.sqrt(row @ fit.covariance @ row))
    return table


def spectra(fit: Settled) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of the last record: frequencies in Hz, and the measured and fitted one-sided densities."""
    setting, bands = fit.stage.setting, Bands.joined(fit.stage.blocks[-1])
    frequency = bands.nodes[:, 1] * setting.top / (2 * np.pi)
    density = 2 * setting.visits[-1].lines.step * setting.sensor_scale**2
    return frequency, density * bands.power(len(density)), density * fit.point.fits[-1].power


def noise(fit: Settled) -> Float[np.ndarray, " sensor"]:
    """The standard deviation of a white noise at each sensor's median floor."""
    modal = fit.point.modals[-1]
    colour = np.median(Bands.joined(fit.stage.blocks[-1]).splines[:, 1] @ modal.noise_colour)
    return fit.stage.setting.sensor_scale * np.exp((modal.log_noise + colour) / 2)
