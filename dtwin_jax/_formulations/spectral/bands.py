"""Cross-spectra averaged over narrow bands: all of a record that the likelihood sees."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from scipy.interpolate import BSpline

from .lines import Lines

BLOCK = 64  # bands in one call of a kernel, so that their number compiles nothing
KNOTS = 12
FILTERS = 6
# Gauss's rule of three nodes, in standard deviations of a band's frequencies.
_NODES = np.array([-1.0, 0.0, 1.0]) * np.sqrt(9 / 5)
NODE_WEIGHTS = np.array([5.0, 8.0, 5.0]) / 18
# A band's width over its distance from the nearest pole. Three nodes then follow a resonance to
# (width / 2)^3 / 4, or 0.2%.
_WIDTH = 0.4
_WIDEST = 0.06  # of its frequency, so that the colours are followed too


class Bands(NamedTuple):
    """`cross` is of the sensors, and of each input times each node's interpolating polynomial."""

    nodes: Float[Any, "band node"]
    lines: Float[Any, " band"]  # how many independent ones it averages; 0 for padding
    cross: Complex[Any, "band channel channel"]
    input_root: Complex[Any, "band input input"]  # times its adjoint, the inputs' spectrum
    splines: Float[Any, "band node knot"]
    filters: Complex[Any, "band node filter"]
    blur: Float[Any, ""]  # a damping ratio that stands for the width of coarse bands

    @classmethod
    def joined(cls, blocks: Sequence["Bands"]) -> "Bands":
        arrays = [np.concatenate(each) for each in zip(*(b[:-1] for b in blocks), strict=True)]
        used = arrays[1] > 0
        return cls._make([*(each[used] for each in arrays), blocks[0].blur])

    def power(self, sensors: int) -> Float[np.ndarray, "band sensor"]:
        """As measured."""
        return np.einsum("bss->bs", self.cross).real[:, :sensors]

    def blocks(self) -> list["Bands"]:
        count = len(self.lines)
        rows = np.arange(-(-count // BLOCK) * BLOCK).reshape(-1, BLOCK)
        blocks = []
        for own in rows:
            block = self._make(
                [*(each[np.minimum(own, count - 1)] for each in self[:-1]), self.blur]
            )
            blocks.append(block._replace(lines=block.lines * (own < count)))
        return blocks


def even_edges(low: float, width: float) -> Float[np.ndarray, " edge"]:
    """From `low` to 1, each band the same share of its frequency."""
    return np.geomspace(low, 1, 2 + int(-np.log(low) / width))


def resonant_edges(low: float, poles: Complex[np.ndarray, " mode"]) -> Float[np.ndarray, " edge"]:
    """From `low` to 1, narrow where a resonance is."""
    edges = [low]
    while edges[-1] < 1:
        distance = np.abs(1j * edges[-1] - poles).min()
        edges.append(edges[-1] + min(_WIDTH * distance + 1e-7, _WIDEST * edges[-1]))
    return np.array([*edges[:-1], 1.0])


def banded(lines: Lines, edges: Float[np.ndarray, " edge"], blur: float = 0.0) -> Bands:
    """Of `lines` whose frequencies are sorted, and in the units of `edges`."""
    limits = np.unique(np.searchsorted(lines.frequency, edges))
    nodes, cross, inputs = [], [], []
    for first, last in zip(limits[:-1].tolist(), limits[1:].tolist(), strict=True):
        frequency, channels = lines.frequency[first:last], lines.sensors[first:last]
        centre = frequency.mean()
        spread = max(np.sqrt(np.mean((frequency - centre) ** 2)), 1e-9 * centre)
        nodes.append(centre + spread * _NODES)
        driving = lines.inputs[first:last]
        if driving.size:
            x = (frequency - centre) / (spread * _NODES[-1])
            polynomials = (x * (x - 1) / 2, 1 - x**2, x * (x + 1) / 2)
            channels = np.hstack([channels, *(each[:, None] * driving for each in polynomials)])
        cross.append(channels.T @ channels.conj() / len(frequency))
        inputs.append(driving.T @ driving.conj() / len(frequency))
    powers, directions = np.linalg.eigh(np.array(inputs))
    root = directions * np.sqrt(np.maximum(powers, 0))[:, None]
    return bands_at(np.array(nodes), np.diff(limits) * lines.share, edges[0])._replace(
        cross=np.array(cross), input_root=root, blur=np.asarray(blur)
    )


def bands_at(
    nodes: Float[np.ndarray, "band node"], lines: Float[np.ndarray, " band"], low: float
) -> Bands:
    """Without measurements."""
    # Wind is smooth in the logarithm of frequency, and an anti-alias filter in frequency itself.
    place = np.clip((1 - np.log(nodes) / np.log(low) + nodes) / 2, 0, 1)
    knots = np.arange(-3, KNOTS + 1) / (KNOTS - 3)
    splines = BSpline(knots, np.eye(KNOTS), 3)(place)
    # The logarithm of a gain, a delay, a low-pass filter and AC coupling.
    filters = [nodes**0, -1j * nodes, nodes**2, 1j * nodes**3, nodes**4, 1j * low / nodes]
    nothing = np.zeros((len(lines), 0, 0), complex)
    return Bands(nodes, lines, nothing, nothing, splines, np.stack(filters, -1), np.asarray(0.0))
