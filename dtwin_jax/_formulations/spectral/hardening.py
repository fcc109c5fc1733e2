"""Whether one part's stiffness depends on its own strain, in a record without inputs.

A weak nonlinearity in one part moves no frequency visibly with amplitude, yet it changes the
part's mean stiffness. The score test for a cubic force in that part sees it about as well as the
spectra see that change. Under a normal strain, the cubic Hermite term of any law of force gives the
slope of the mean stiffness against the logarithm of the strain's variance.
"""

from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Complex, Float
from scipy import fft, interpolate, linalg

from .bands import Bands
from .fit import Point, Stage
from .likelihood import Estimators, estimators_of

_PIECES = 32  # of the record, whose scatter gives the error also under a load that comes in bursts


class Hardening(NamedTuple):
    """`slope` is a share of the part. Of a cubic spring, it is all that the spring adds."""

    slope: float
    error: float
    level: float  # the logarithm of the strain's variance, in a unit that all records share


def hardening_of(
    stage: Stage, point: Point, number: int, parts: Float[np.ndarray, " part"]
) -> Hardening:
    """Of these parts together in one visit, along the strain that holds most of their energy."""
    setting, bands = stage.setting, Bands.joined(stage.blocks[number])
    shapes, lines = point.modes[number].shapes, setting.visits[number].lines
    stiffness = shapes.T @ setting.reduced.part_stiffness.total(parts) @ shapes
    stiffness *= setting.level / setting.top**2
    size = np.sqrt(bands.lines @ point.fits[number].motion)
    strain = linalg.eigh(stiffness * np.outer(size, size))[1][:, -1] * size
    direction = stiffness @ strain / np.sqrt(strain @ stiffness @ strain)

    blocks = [estimators_of(point.modals[number], setting.sensing, b) for b in stage.blocks[number]]
    found = Estimators(*(np.concatenate(e)[: len(bands.lines)] for e in zip(*blocks, strict=True)))
    own = lines[lines.longest]
    places = np.round(own.frequency * setting.top * lines.duration / (2 * np.pi)).astype(int)
    length = cast(int, fft.next_fast_len(4 * places[-1] + 1, True))  # a cube then has no aliases

    def at_lines(by_band: np.ndarray) -> np.ndarray:
        middles = bands.nodes[:, 1]
        within = own.frequency.clip(middles[0], middles[-1])
        return interpolate.make_interp_spline(middles, by_band, k=1)(within)

    def in_time(by_line: Complex[np.ndarray, " line"]) -> Float[np.ndarray, " time"]:
        spectrum = np.zeros(length // 2 + 1, complex)
        spectrum[places] = by_line
        return np.asarray(fft.irfft(spectrum, length, norm="ortho"))

    strained, score = (
        in_time(np.sum(at_lines(direction @ filters) * own.sensors, axis=1))
        for filters in (found.motion, found.force)
    )
    variance = float(np.mean(strained**2))
    # Without their linear parts, neither an error of the fit nor a swelling load correlates them.
    cubic = _without(strained, strained**3 / (3 * variance))
    products = -cubic * _without(strained, score)
    weights = np.sum((direction @ found.force) * (found.response @ direction), axis=1).real
    heard = np.asarray(fft.rfft(cubic, norm="ortho"))[places] * np.sqrt(at_lines(weights).clip(0))
    information = in_time(heard) ** 2
    slope, error = _ratio(products, information)
    power = variance * length * lines.step / lines.duration
    return Hardening(slope, max(error, information.sum() ** -0.5), float(np.log(power)))


def _ratio(
    above: Float[np.ndarray, " time"], below: Float[np.ndarray, " time"]
) -> tuple[float, float]:
    """That of their sums, and its error by the jackknife."""
    starts = np.arange(_PIECES) * len(above) // _PIECES
    top, bottom = (each.sum() - np.add.reduceat(each, starts) for each in (above, below))
    return float(above.sum() / below.sum()), float(np.sqrt(_PIECES - 1) * np.std(top / bottom))


def _without(
    linear: Float[np.ndarray, " time"], values: Float[np.ndarray, " time"]
) -> Float[np.ndarray, " time"]:
    return values - linear * (linear @ values) / (linear @ linear)
