"""Regroup a stream into chunks whose edges do not depend on the blocks in which it came."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._findings import Findings
from .._forecast.mending import Alignment
from .._inputs import SHAPES, InputSpectrum, polynomials
from .._kalman.arrays import Block
from .._kalman.segments import LONGEST_BRIDGE, block_of, cut, with_lost_rows

CHUNK = 128
_SLICE = 4096  # samples taken in at a time, so that a long block needs no long arrays


class Chunk(NamedTuple):
    block: Block
    fresh: bool  # it opens an unbroken stretch


@dataclass(frozen=True)
class InputLaw:
    """What the twin's record says of each input."""

    mean: Float[np.ndarray, " input"]
    variance: Float[np.ndarray, " input"]
    noise: Float[np.ndarray, " input"]  # a variance
    level: Float[np.ndarray, " input"]  # see InputSpectrum
    white: np.ndarray

    @classmethod
    def of(cls, found: Findings) -> "InputLaw":
        names, held = found.nominal.inputs, found.input_shape == "held"
        spectra = [InputSpectrum.of(found.points[name]) for name in names]
        noise = np.array([found.input_noise.get(name, 0.0) ** 2 for name in names])
        white = np.array([held and each.level < 4 * each.floor for each in spectra], bool)
        mean, variance = (np.array([f(found.points[n]) for n in names]) for f in (np.mean, np.var))
        return cls(mean, variance, noise, np.maximum([s.level for s in spectra], noise), white)


class Chunker:
    """Holds the samples of the chunk in progress, and a few before it for interpolation.

    A row is the time, the inputs and the sensors.
    """

    def __init__(self, found: Findings, law: InputLaw, sensors: Sequence[str], step: float) -> None:
        self.law, self.step, self.shape = law, step, found.input_shape
        self.feedback, self.aligned = found.feedback, Alignment(found, sensors, step)
        self.margin = SHAPES[self.shape] + 1
        self.before, self.after = (
            self.margin + self.aligned.before,
            self.margin + self.aligned.after,
        )
        self.rows = np.zeros((0, 0))
        self.done = 0  # leading rows that belong to chunks already given out

    def extend(self, rows: Float[np.ndarray, "sample column"]) -> Iterator[Chunk]:
        """The chunks that these rows complete."""
        last = self.rows[-1, 0] if len(self.rows) else -math.inf
        steps = rows[:, 0] - np.concatenate([[last], rows[:-1, 0]])
        waiting = len(self.rows) + len(rows) < self.done + CHUNK + self.after
        if waiting and steps.max() < 1.5 * self.step:  # as for most short blocks
            self.rows = np.concatenate([self.rows, rows])
            return
        breaks = steps > (LONGEST_BRIDGE + 0.5) * self.step
        edges = np.union1d(np.flatnonzero(breaks), np.arange(0, len(rows), _SLICE))
        for first, part in zip(edges, np.split(rows, edges[1:]), strict=True):
            if breaks[first]:
                yield from self.pending()
                self.rows, self.done = rows[:0], 0
            joined = np.concatenate([self.rows[-1:], part])
            counts = np.maximum(np.rint(np.diff(joined[:, 0]) / self.step), 1).astype(int)
            if (counts > 1).any():
                joined = np.column_stack(with_lost_rows(joined[:, 0], joined[:, 1:], counts)[1:])
            self.rows = np.concatenate([self.rows[:-1], joined])
            while len(self.rows) >= self.done + CHUNK + self.after:
                yield self._chunk(self.done)
                spent = max(self.done + CHUNK - self.before, 0)
                self.rows, self.done = self.rows[spent:], self.done + CHUNK - spent
        self.rows = self.rows.copy()

    def pending(self) -> list[Chunk]:
        """The samples that wait for more, as if the stream ended here."""
        return [self._chunk(first) for first in range(self.done, len(self.rows), CHUNK)]

    def _chunk(self, first: int) -> Chunk:
        earlier, before = min(first, self.before), min(first, self.margin)
        rows = self.rows[first - earlier : first + CHUNK + self.after]
        rows = np.column_stack([rows[:, 0], self.aligned(rows[:, 0], rows[:, 1:])])
        rows = rows[earlier - before : earlier + CHUNK + self.margin]
        time, recorded, values = np.split(rows, [1, 1 + len(self.law.mean)], axis=1)
        time = time[:, 0]
        inputs, gap = self._filled(time, recorded)
        shaped = polynomials(time, inputs, self.shape)
        # A stream has no spectrum yet, so the noise is taken off as if the input were white.
        whitened = (shaped - np.eye(shaped.shape[1], 1) * self.law.mean) / self.law.level
        return Chunk(cut(block_of(time, shaped, whitened, gap, values), before, CHUNK), first == 0)

    def _filled(self, time: np.ndarray, recorded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inputs with a guess where one is missing, and the variance of that guess's error."""
        inputs, gap, law = recorded.copy(), np.zeros_like(recorded), self.law
        for column in np.flatnonzero(np.isnan(recorded).any(axis=0)):
            lost = np.isnan(recorded[:, column])
            known = recorded[~lost, column]
            spread = np.sum((known - law.mean[column]) ** 2) / max(len(known), 1)
            gap[lost, column] = max(law.variance[column], spread)
            inputs[lost, column] = law.mean[column]
            if not law.white[column]:
                # Errors of neighbouring guesses add up instead of cancelling.
                gap[lost, column] *= lost.sum()
                if self.feedback:  # a later input holds the sensors' noise
                    latest = np.maximum.accumulate(np.where(lost, 0, np.arange(len(lost))))
                    inputs[:, column] = inputs[latest, column]
                elif len(known):
                    inputs[lost, column] = np.interp(time[lost], time[~lost], known)
        return inputs, gap
