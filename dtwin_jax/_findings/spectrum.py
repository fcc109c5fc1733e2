"""The spectra of one sensor, as a twin keeps them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float


class Spectrum(NamedTuple):
    """Of one sensor. Densities are one-sided, and frequencies are in cycles per unit of time."""

    expression: str
    frequency: Float[np.ndarray, " line"]
    power: Float[np.ndarray, " line"]
    errors: Float[np.ndarray, " line"]  # of the standardised residuals: 1 where they are white
    # These two are NaN without an input.
    response: Complex[np.ndarray, " line"]  # to the first input, with the others allowed for
    coherence: Float[np.ndarray, " line"]  # with all inputs

    @classmethod
    def unpacked(cls, content: Mapping[str, Any]) -> "Spectrum":
        spectrum = cls(**content)
        if {part.shape for part in spectrum[1:]} != {(len(spectrum.frequency),)}:
            raise ValueError("a spectrum has the wrong shape")
        return spectrum
