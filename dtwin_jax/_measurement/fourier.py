"""Filter a stretch of samples by a frequency response."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy import fft

from .channels import Channel

_PADDING = 256


def filtered(
    samples: Float[np.ndarray, " sample"], step: float, response: Callable[[np.ndarray], np.ndarray]
) -> Float[np.ndarray, " sample"]:
    """`response` takes radians per unit of time. Past its ends the signal is mirrored and fades."""
    count, mean = len(samples), samples.mean()
    padding = min(_PADDING, count - 1)
    wide = np.pad(samples - mean, padding, "reflect", reflect_type="odd")
    fade = np.sin(np.linspace(0, np.pi / 2, padding)) ** 2
    wide[:padding] *= fade
    wide[count + padding :] *= fade[::-1]
    length = fft.next_fast_len(len(wide), real=True) or len(wide)
    gains = response(2 * np.pi * fft.rfftfreq(length, step))
    result = np.asarray(fft.irfft(np.asarray(fft.rfft(wide, length)) * gains, length))
    return result[padding : padding + count] + mean * gains[0].real


def passband(channel: Channel, step: float, frequency: np.ndarray) -> np.ndarray:
    """1 where the channel holds a signal, falling to 0 where it holds only noise."""
    nyquist = np.pi / step
    corner = min(1.3 * channel.edge, 0.92 * nyquist)
    return (1 - (frequency / nyquist) ** 32) / (1 + (frequency / corner) ** 16)
