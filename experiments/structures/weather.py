"""Accelerations of a linear structure in wind, by NumPy and SciPy alone."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, linalg, signal, sparse
from scipy.sparse.linalg import eigsh

MODES = 50


@dataclass(frozen=True)
class Modes:
    """Of unit mass, in rad/s."""

    natural: np.ndarray
    shapes: np.ndarray

    @classmethod
    def of(cls, mass: sparse.sparray, stiffness: sparse.sparray) -> "Modes":
        if mass.shape[0] <= 500:
            squares, shapes = linalg.eigh(stiffness.toarray(), mass.toarray())
        else:
            start = np.ones(mass.shape[0])
            squares, shapes = eigsh(stiffness.tocsc(), MODES, mass.tocsc(), sigma=0, v0=start)
        return cls(np.sqrt(squares[:MODES]), shapes[:, :MODES])


def accelerations(
    rng: np.random.Generator,
    modes: Modes,
    rows: list[int],
    gust: np.ndarray,
    seconds: float,
    rate: float,
) -> np.ndarray:
    """Under eddies that reach each mode alone, and a gust that pushes with the pattern `gust`.

    The gust is the stronger, and falls off faster with frequency. Each call draws the damping
    anew, about 2%. The logger has a filter against aliases.
    """
    count = round(seconds * rate)
    length = fft.next_fast_len(count + count // 2)
    omega = 2 * np.pi * fft.rfftfreq(length, 1 / rate)
    kept = modes.natural < 2 * np.pi * rate
    natural, shapes = modes.natural[kept], modes.shapes[:, kept]

    def turbulence(corner: float) -> np.ndarray:
        return fft.rfft(rng.normal(size=length)) / (1 + (omega / corner) ** 2) ** (5 / 12)

    pushes, common = gust @ shapes, turbulence(0.5 * natural[0])
    pushes *= 6 / np.abs(pushes).max()
    spectra = np.zeros((len(omega), len(rows)), complex)
    for frequency, shape, push in zip(natural, shapes.T, pushes, strict=True):
        ratio = 0.02 * rng.lognormal(0, 0.3)
        response = -(omega**2) / (frequency**2 - omega**2 + 2j * ratio * frequency * omega)
        load = turbulence(1.5 * natural[0]) + push * common
        spectra += np.outer(response * load, shape[rows])
    logger = signal.freqs(*signal.butter(6, 0.8 * np.pi * rate, analog=True), omega)[1]
    return fft.irfft(spectra * logger[:, None], length, axis=0)[:count]
