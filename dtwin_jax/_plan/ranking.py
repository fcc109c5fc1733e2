"""Rank the places for sensors by what they tell of the parts, as if modes lay far apart."""

import numpy as np
from jaxtyping import Float, Int

from .._formulations.spectral.modes import Modes
from .._formulations.spectral.setting import guessed_damping, resolved
from .._structure import Structure, lowest_modes, reduced
from .._structure.structure import Sparse

_MOST_PLACES = 300
_PART_SD = 0.1


def ranked(
    structure: Structure, candidates: Sparse, top: float, duration: float, count: int
) -> Int[np.ndarray, " count"]:
    """Each next place is the one that shrinks the volume of the parts' joint doubt the most."""
    natural = np.sqrt(lowest_modes(structure)[0])
    small, seen = reduced(structure, resolved(natural, top, 2)), int(np.sum(natural < top))
    modes = Modes.of(small, np.zeros(len(structure.parts)), np.eye(len(small.mass), seen))
    damping, rows = guessed_damping(structure)[:seen], candidates @ small.basis
    lines = damping * natural[:seen] * duration / 2  # under each resonance
    shapes = rows @ modes.shapes
    shapes_sd = np.sqrt(np.mean(shapes**2, axis=0)) + 1e-300
    places = _shortlist(shapes / shapes_sd, count)
    by_square, by_shape = modes.slopes(rows[places])
    # At its resonance a mode stands about 1/(4 damping) above the tails of its neighbours.
    contrast = 1 / (4 * damping * shapes_sd)
    heights, slopes = shapes[places] * contrast, by_shape * contrast * np.sqrt(2 * lines)

    def volume(chosen: list[int]) -> float:
        height, slope = heights[chosen], slopes[:, chosen]
        power = np.sum(height**2, axis=0)
        # A mode's amplitude is not known, so only the ratios between its sensors count.
        across = slope - height * np.sum(slope * height, axis=1, keepdims=True) / (power + 1)
        by_frequency = by_square * np.sqrt(lines * power / (power + 1)) / (2 * damping)
        design = _PART_SD * np.hstack([across.reshape(len(across), -1), by_frequency])
        return float(np.linalg.slogdet(np.eye(len(design)) + design @ design.T)[1])

    chosen: list[int] = []
    for _ in range(count):
        others = (place for place in range(len(places)) if place not in chosen)
        chosen.append(max(others, key=lambda place: volume([*chosen, place])))
    return places[chosen]


def _shortlist(shapes: Float[np.ndarray, "place mode"], count: int) -> Int[np.ndarray, " kept"]:
    """Of a fine mesh, places whose readings lie as far apart as they can."""
    kept, distance = [], np.linalg.norm(shapes, axis=1)
    for _ in range(min(len(shapes), max(_MOST_PLACES, count))):
        kept.append(int(np.argmax(distance)))
        distance = np.minimum(distance, np.linalg.norm(shapes - shapes[kept[-1]], axis=1))
        distance[kept[-1]] = -1
    return np.sort(kept)
