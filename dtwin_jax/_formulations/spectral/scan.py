"""The common factor on stiffness at which a model's modes meet the peaks of a record."""

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from .lines import Lines

_STEP = 0.01  # in the logarithm of frequency
_FARTHEST = 5.0  # factor on frequency, so 25 on stiffness
_TOLERANCE = 0.03  # of a frequency, for the parts that differ from their drawings
_BACKGROUND = 0.25  # the stretch of log frequency against which a peak stands out
CAPTURE = 0.1  # in log frequency, from where the coarsest fit finds its way
_RIVALS = 3
_SHAPE_ERROR = 0.05  # share of the power that may lie outside a mode's nominal shape


def stiffness_factors(
    lines: Lines, squares: Float[np.ndarray, " mode"], shapes: Float[np.ndarray, "sensor mode"]
) -> list[float]:
    """The best, and those that only a fit can rule out.

    `shapes` are what the sensors read of each mode at its frequency.
    """
    logarithms = np.log(lines.frequency)
    grid = np.arange(logarithms[0], logarithms[-1] + _STEP, _STEP)
    contrast = _contrast(_smoothed(lines, grid), shapes)
    shifts = np.arange(-np.log(_FARTHEST), np.log(_FARTHEST), _STEP / 2)
    # Higher modes are less sure in the model, and so dense that any factor finds them a peak.
    scores = sum(
        np.interp(np.log(square) / 2 + shifts, grid, own, left=0, right=0) / np.sqrt(number)
        for number, (square, own) in enumerate(zip(squares, contrast.T, strict=True), 1)
    )
    # Among factors that fit alike, as for a single mode, the one nearest the model wins.
    scores = scores - np.abs(shifts) / 2
    peaks = np.flatnonzero(scores == ndimage.maximum_filter1d(scores, int(4 * CAPTURE / _STEP)))
    ranked = peaks[np.argsort(-scores[peaks])]
    chosen = [ranked[0]]
    if abs(shifts[ranked[0]]) > CAPTURE:  # the model is more often near the truth than not
        near = np.flatnonzero(np.abs(shifts) <= CAPTURE)
        chosen += [*ranked[1:_RIVALS], near[np.argmax(scores[near])]]
    else:
        chosen += [peak for peak in ranked[1:_RIVALS] if scores[peak] > 0.8 * scores[ranked[0]]]
    return np.exp(2 * shifts[list(dict.fromkeys(chosen))]).tolist()


def _smoothed(lines: Lines, grid: Float[np.ndarray, " point"]) -> np.ndarray:
    """The real part of the cross-spectrum about each point, per unit power of the inputs."""
    first = np.searchsorted(lines.frequency, np.exp(grid - _TOLERANCE))
    last = np.searchsorted(lines.frequency, np.exp(grid + _TOLERANCE))
    # At least five lines, so that no single one stands out by chance.
    middle = (first + last) // 2
    first, last = np.maximum(np.minimum(first, middle - 2), 0), np.maximum(last, middle + 3)
    channels = np.stack([np.real(lines.sensors), np.imag(lines.sensors)], axis=1)
    power = np.sum(np.abs(lines.inputs) ** 2, axis=1) + (not lines.inputs.size)
    spectra = []
    for own in map(slice, first, last):
        rows = channels[own].reshape(-1, channels.shape[-1])
        spectra.append(rows.T @ rows / power[own].sum())
    return np.array(spectra)


def _contrast(spectra: np.ndarray, shapes: np.ndarray) -> Float[np.ndarray, "point mode"]:
    """The logarithm of the power in each shape alone (Capon's), over that at nearby frequencies."""
    total = np.trace(spectra, axis1=1, axis2=2)[:, None, None] + 1e-300
    inverses = np.linalg.inv(spectra / total + _SHAPE_ERROR * np.eye(len(shapes)) / len(shapes))
    power = np.log(total[:, 0]) - np.log(np.sum(shapes * (inverses @ shapes), axis=1) + 1e-300)
    return power - ndimage.gaussian_filter1d(power, _BACKGROUND / _STEP / 2, axis=0, mode="nearest")
