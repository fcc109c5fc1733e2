"""Cut records into unbroken segments, and those into blocks of one length.

Every kernel sees blocks of `BLOCK` samples, so a record of another length compiles nothing.
"""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._inputs import InputSpectrum, polynomials
from .._observations import Series
from .arrays import Block

BLOCK = 1024
LONGEST_BRIDGE = 20  # in typical steps; after a longer gap the state is taken as unknown


@dataclass(frozen=True)
class Segment:
    series: Series
    input_gap: Float[np.ndarray, "sample input"]

    @functools.cached_property
    def spectra(self) -> list[InputSpectrum]:
        return [InputSpectrum.of(samples) for samples in self.series.inputs.T]

    @property
    def whitened(self) -> Float[np.ndarray, "sample input"]:
        rows = np.array([spectrum.whitened for spectrum in self.spectra])
        return rows.reshape(-1, len(self.series)).T

    def blocks(self, shape: str, length: int = BLOCK) -> list[Block]:
        """With inputs of this shape between samples."""
        series = self.series
        whitened = polynomials(series.time, self.whitened, shape)
        inputs = polynomials(series.time, series.inputs, shape)
        whole = block_of(series.time, inputs, whitened, self.input_gap, series.values)
        return blocks_of(whole, length)


def blocks_of(whole: Block, length: int = BLOCK) -> list[Block]:
    return jax.device_put([cut(whole, k, length) for k in range(0, len(whole.time), length)])


def block_of(time: np.ndarray, inputs: Any, whitened: Any, gap: Any, values: np.ndarray) -> Block:
    seen, step = np.isfinite(values), np.diff(time, append=time[-1])
    return Block(time, step, inputs, whitened, gap, np.where(seen, values, 0.0), seen)


def cut(whole: Block, start: int, length: int) -> Block:
    """Past the end, it is filled with samples that take no time and show nothing."""
    count = len(whole.time) - start
    rows = start + np.minimum(np.arange(length), count - 1)
    block = jax.tree.map(lambda array: array[rows], whole)
    block.step[count:] = block.seen[count:] = 0
    return block


def segments_of(records: Sequence[Series]) -> list[Segment]:
    segments = []
    for series in records:
        steps = np.diff(series.time)
        typical = float(np.median(steps))
        edges = [0, *(np.flatnonzero(steps > LONGEST_BRIDGE * typical) + 1), len(series)]
        segments += [_bridged(series[a:b], typical) for a, b in itertools.pairwise(edges)]
    return segments


def with_lost_rows(time: np.ndarray, values: np.ndarray, steps: np.ndarray) -> list[np.ndarray]:
    """For rows that are `steps` apart: their places, all times, and the values with NaN between."""
    kept = np.cumsum([0, *steps])
    whole = np.full((kept[-1] + 1, values.shape[1]), np.nan)
    whole[kept] = values
    return [kept, np.interp(np.arange(len(whole)), kept, time), whole]


def _bridged(series: Series, typical: float) -> Segment:
    """Put back the rows that an evenly sampled record has lost, as unmeasured samples."""
    ratios = np.diff(series.time) / typical
    counts = np.rint(ratios).astype(int)
    if not (np.any(counts > 1) and counts.min() > 0 and np.abs(ratios - counts).max() < 0.05):
        return Segment(series, np.zeros_like(series.inputs))
    kept, time, values = with_lost_rows(series.time, series.values, counts)
    rows = np.arange(len(time))
    inputs = np.zeros((len(rows), series.inputs.shape[1]))
    gap = np.zeros_like(inputs)
    spans = np.where(np.isin(rows, kept), 0, np.repeat([*counts, 0], [*counts, 1]))
    for column, samples in enumerate(series.inputs.T):
        centred = samples - samples.mean()
        inputs[:, column] = line = np.interp(rows, kept, samples)
        for span in np.unique(spans[spans > 0]):
            # How well would interpolation across such a span do where the input is known?
            reach = min((span + 1) // 2, (len(samples) - 1) // 2)
            ends = (centred[: len(centred) - 2 * reach] + centred[2 * reach :]) / 2
            middle = centred[reach : len(centred) - reach]
            trust = np.clip(ends @ middle / max(ends @ ends, 1e-300), 0.0, 1.0)
            lost = spans == span
            inputs[lost, column] = samples.mean() + trust * (line[lost] - samples.mean())
            gap[lost, column] = np.mean((middle - trust * ends) ** 2) * (1 + trust * (span - 2))
    return Segment(Series(series.source, time, inputs, values), gap)
