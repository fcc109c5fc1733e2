"""Whether a mode's frequency moves with its amplitude, which no linear structure's does."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import fft

from .likelihood import Modal
from .lines import Lines

_MODES = 4  # the lowest, which move the most
_PIECES = 16  # of equal energy, whose scatter gives the error of the dependence
_CLEAR = 6.0  # standard errors; with 15 degrees of freedom, one mode in 40,000 by chance
_NEEDED = 0.5  # doubt of a power's logarithm, at which the power is two standard errors from 0
_SMALLEST = 0.003  # share of the frequency that is worth a word


class Dependence(NamedTuple):
    mode: int  # counted from 1
    shift: float  # of the frequency, as a share of it, from rest to twice the mean energy


def dependence_of(lines: Lines, modal: Modal, top: float) -> Dependence | None:
    """The largest that is clear.

    In a Gaussian signal the instantaneous frequency has the same mean at every amplitude,
    whatever the spectrum and however the load swells and fades.
    """
    own, found = lines[lines.longest], []
    natural, spacing = np.exp(modal.log_square / 2), 2 * np.pi / (lines.duration * top)
    for number, mode in enumerate(np.argsort(natural)[:_MODES], 1):
        near = np.abs(own.frequency / natural[mode] - 1) < max(
            0.1, 5 * np.exp(modal.log_damping[mode])
        )
        if near.sum() < 2 * _PIECES:
            continue
        places = np.round((own.frequency[near] - own.frequency[near][0]) / spacing).astype(int)
        spectrum = np.zeros((2, 4 * places[-1]), complex)
        spectrum[:, places] = own.sensors[near] @ modal.shapes[:, mode]
        spectrum[1, places] *= own.frequency[near] / natural[mode]
        signal, weighted = np.asarray(fft.ifft(spectrum))
        energy = np.abs(signal) ** 2
        turning = (signal.conj() * weighted).real  # the energy times the instantaneous frequency
        shift, error = _slope(energy / energy.mean(), turning / energy.mean())
        if abs(shift) > max(_CLEAR * error, _SMALLEST):
            found.append(Dependence(number, float(shift)))
    return max(found, key=lambda each: abs(each.shift), default=None)


def _slope(
    energy: Float[np.ndarray, " time"], turning: Float[np.ndarray, " time"]
) -> tuple[float, float]:
    """Twice that of the frequency against the energy, and its error by the jackknife."""
    pieces = (np.cumsum(energy) / energy.sum() * _PIECES).astype(int).clip(max=_PIECES - 1)
    products = energy, energy**2, energy**3, turning, turning * energy
    sums = np.array([np.bincount(pieces, each, _PIECES) for each in products])
    whole = sums.sum(axis=1, keepdims=True)
    first, second, third, mean, mixed = np.hstack([whole, whole - sums])
    slopes = 2 * (first * mixed - second * mean) / (first * third - second**2)
    return float(slopes[0]), float(np.sqrt(_PIECES - 1) * slopes[1:].std())


def distortion_of(modal: Modal, doubt: Float[np.ndarray, " mode"]) -> Dependence | None:
    """With inputs, from the load that follows the response; `doubt` is that of its logarithm.

    Under a cubic spring that load is half as large as the stiffness that the spring adds, so its
    share of the stiffness is about the shift of the frequency. Its sign is not known.
    """
    size = np.sqrt(np.mean(modal.shapes**2, axis=0) * np.exp(modal.log_wander))
    shifts = (size / np.exp(modal.log_square) * (doubt < _NEEDED))[np.argsort(modal.log_square)]
    worst = int(np.argmax(shifts[:_MODES]))
    return Dependence(worst + 1, float(shifts[worst])) if shifts[worst] > _SMALLEST else None
