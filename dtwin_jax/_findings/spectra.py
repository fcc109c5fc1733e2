"""Welch's estimates from the whole record, which a twin keeps for its figures."""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Complex, Float

from .._formulations.common import Formulated
from .._kalman.segments import segments_of
from .._observations import Observations
from .._terms import show
from .spectrum import Spectrum

_SENSORS = 5  # as many as a figure shows
_LONGEST = 4096  # samples in a frame
_PARTS = 4  # of the record: seven overlapping frames, so that chance gives a coherence near 1/7
_SHORTEST = 8


def spectra_of(observations: Observations, formulated: Formulated) -> dict[str, Spectrum]:
    """Of the first few sensors; of none where the records are too short."""
    series = [segment.series for segment in segments_of(observations.series)]
    step = float(np.median(np.concatenate([np.diff(each.time) for each in series])))
    edges = np.cumsum(formulated.lengths)[:-1]
    times, spectra = np.split(formulated.points["t"], edges), {}
    for column, (name, expression) in enumerate([*observations.sensors.items()][:_SENSORS]):
        tables = _even(
            ((s.time, np.column_stack([s.values[:, column], s.inputs])) for s in series), step
        )
        lengths = [len(table) for table in tables]
        length = min(max(lengths, default=0), sum(lengths) // _PARTS, _LONGEST)
        if length < _SHORTEST:
            continue
        cross = _cross_spectra(tables, length)
        power = np.real(cross[:, 0, 0])
        response, coherence = np.full((2, len(cross)), np.nan)
        if cross.shape[1] > 1:
            responses = (cross[:, :1, 1:] @ np.linalg.pinv(cross[:, 1:, 1:], hermitian=True))[:, 0]
            explained = (responses * cross[:, 1:, 0]).sum(axis=1).real
            response, coherence = responses[:, 0], explained / np.where(power > 0, power, np.inf)
        errors = np.full(len(cross), np.nan)
        if name in formulated.fit:
            parts = np.split(formulated.fit[name][2][:, None], edges)
            errors = _cross_spectra(_even(zip(times, parts, strict=True), step), length)[:, 0, 0]
        spectra[name] = Spectrum(
            show(expression),
            np.fft.rfftfreq(length, step)[1:],
            2 * step * power,
            np.real(errors).astype(np.float32),
            response.astype(np.complex64),
            coherence.astype(np.float32),
        )
    return spectra


def _even(
    stretches: Iterable[tuple[np.ndarray, np.ndarray]], step: float
) -> list[Float[np.ndarray, "sample channel"]]:
    """On an even clock, with lines across missing samples."""
    tables = []
    for time, table in stretches:
        known = np.isfinite(table)
        if known.any(axis=0).all():
            grid = time[0] + step * np.arange(round((time[-1] - time[0]) / step) + 1)
            columns = zip(table.T, known.T, strict=True)
            tables.append(np.column_stack([np.interp(grid, time[k], v[k]) for v, k in columns]))
    return tables


def _cross_spectra(
    tables: Sequence[Float[np.ndarray, "sample channel"]], length: int
) -> Complex[np.ndarray, "line channel channel"]:
    """Without the line at 0, and scaled so that white noise gives its variance."""
    window = np.hanning(length + 1)[:-1]
    total, count = np.zeros((length // 2, 1, 1)), 0
    for table in tables:
        for first in range(0, len(table) - length + 1, length // 2):
            frame = table[first : first + length]
            lines = np.fft.rfft(window[:, None] * (frame - frame.mean(axis=0)), axis=0)[1:]
            total, count = total + lines[:, :, None] * lines[:, None].conj(), count + 1
    return total / (count * window @ window) if count else np.nan * total
