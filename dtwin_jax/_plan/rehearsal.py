"""A test of the sound structure, with the records that its model would give."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import fft

from .._assessment.parts import detectable
from .._formulations.spectral import SLAB, dense_fit, hearing_of, settled
from .._formulations.spectral.setting import Recording, Sensors, guessed_damping, resolved
from .._formulations.spectral.task import Options
from .._observations import Series
from .._structure import Structure, lowest_modes


@dataclass(frozen=True)
class Rehearsal:
    """Accelerometers read `rows` under independent white loads on the modes."""

    structure: Structure
    rows: Float[np.ndarray, "sensor row"]
    top: float  # of the band, in rad/s
    rate: float
    duration: float
    noise: float  # as a share of the strongest sensor's reading

    def detectable(self, options: Options, seed: int) -> dict[str, float]:
        """The logarithm of the factor on each part that would be found."""
        rng, count = np.random.default_rng(seed), len(self.rows)
        names = tuple(f"a{number}" for number in range(count))
        sensors = Sensors(names, names, self.rows, np.full(count, 2), np.zeros((count, 0)))
        recordings = [Recording(self._record(rng), earlier, None) for earlier in (True, False)]
        hearing = hearing_of(self.structure, sensors, recordings, options.band)
        fit = settled(*dense_fit(hearing, options.temperature_effect))
        limits = SLAB * detectable(fit.part, np.zeros(len(fit.part.columns), bool))
        return dict(zip(fit.stage.changes.names, limits.tolist(), strict=False))

    def _record(self, rng: np.random.Generator) -> Series:
        squares, shapes = lowest_modes(self.structure)
        natural, damping = np.sqrt(squares), guessed_damping(self.structure)
        samples = int(self.duration * self.rate)
        rate = 2j * np.pi * fft.rfftfreq(samples, 1 / self.rate)
        spectra = np.zeros((len(rate), len(self.rows)), complex)
        for mode in range(resolved(natural, self.top, 2)):
            friction = 2 * damping[mode] * natural[mode] * rate
            load = np.asarray(fft.rfft(rng.normal(size=samples)))
            motion = load * rate**2 / (squares[mode] + friction + rate**2)
            spectra += np.outer(motion, self.rows @ shapes[:, mode])
        readings = np.asarray(fft.irfft(spectra, samples, axis=0))
        readings += rng.normal(0, self.noise * readings.std(axis=0).max(), readings.shape)
        time = np.arange(samples) / self.rate
        return Series("The rehearsal", time, np.zeros((samples, 0)), readings)
