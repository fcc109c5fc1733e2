"""Whether a mode's frequency moves with its amplitude, which no linear structure's does."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from .likelihood import Modal
from .lines import Lines

_MODES = 4  # the lowest, which move the most
_PIECES = 16  # of equal energy, whose scatter gives the error of the dependence
_CLEAR = 6.0  # standard errors; with 15 degrees of freedom, one mode in 40,000 by chance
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
        near = np.abs(own.frequency / natural[mode] - 1) < max(0.1, 5 * np.exp(modal.log_damping[mode]))
        if near.sum() < 2 * _PIECES:
            continue
        places = np.round((own.frequency[near] - own.frequency[near][0]) / spacing).astype(int)
        spectrum = np.zeros((2, 4 * places[-1]), complex)
        spectrum[:, places] = own.sensors[near] @ modal.shapes[:, mode]
        spectrum[1, places] *= own.frequency[near] / natural[mode]
        signal, weighted = np.asarray(fft.ifft(spectrum))
        energy = np.abs(signal) ** 2
        turning = (signal.conj() * weighted).real  # the energy times the instantaneous frequency
        energy, turning = energy / energy.mean(), turning / energy.mean()
        above = energy - np.mean(energy**2)
        products = above * (turning - turning.mean() * energy)
        pieces = (np.cumsum(energy) / energy.sum() * _PIECES).astype(int).clip(max=_PIECES - 1)
        sums = np.bincount(pieces, products, _PIECES)
        shift = 2 * products.sum() / np.sum(above**2 * energy)
        if abs(sums.mean()) > _CLEAR * sums.std(ddof=1) / np.sqrt(_PIECES) and abs(shift) > _SMALLEST:
            found.append(Dependence(number, float(shift)))
    return max(found, key=lambda each: abs(each.shift), default=None)
