"""What no change of the parts explains, by which the likelihood is tempered."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg

from .bands import Bands
from .fit import Linearised, Point, Stage, integrated
from .unknowns import flattened

_STRAY = 0.1  # how far a shape or an eigenvalue might stray; less informed ones are not counted


class Misfit(NamedTuple):
    """Two sums of squares that are 1 per degree of freedom if the model is true."""

    of_rows: float  # per degree of freedom; it also grows when the load comes in bursts
    of_modes: float  # of the frequencies and shapes, in the directions that no part can take
    freedom: float  # of the modes

    @property
    def dispersion(self) -> float:
        """The modes count only beyond one standard deviation of chance."""
        return max(1.0, self.of_rows, self.of_modes / self._usual(1))

    @property
    def excess(self) -> float:
        """Of the modes' sum of squares, beyond five of its standard deviations."""
        return max(self.of_modes - max(self.of_rows, 1.0) * self._usual(5), 0.0)

    def _usual(self, deviations: float) -> float:
        return self.freedom + deviations * float(np.sqrt(2 * max(self.freedom, 1.0)))


def misfit_of(
    stage: Stage, point: Point, visits: Sequence[Linearised], information: Sequence[np.ndarray]
) -> Misfit:
    """A score test for a further difference of the later records' modes.

    `stage` is untempered, and lets every part change.
    """
    unknowns = stage.unknowns
    entries = flattened([unknowns.places.shapes, unknowns.places.log_square])
    sizes = _STRAY * flattened([unknowns.shape_size, np.ones(len(unknowns.places.log_square))])
    gram, score = np.zeros((len(entries), len(entries))), np.zeros(len(entries))
    shared = np.zeros((len(point.values), len(entries)))
    for number, visit in enumerate(stage.setting.visits):
        if not visit.is_baseline:
            columns = information[number][:, entries] * sizes
            gram += sizes[:, None] * columns[entries]
            score += sizes * point.fits[number].gradient[entries]
            shared[visits[number].places] += visits[number].slopes.T @ columns
    taken, pulled = integrated(stage, point, visits, stage.moving, shared[stage.moving])
    strengths, directions = linalg.eigh(gram - taken)
    strengths = np.maximum(strengths, 0)
    squares = np.sum(((score - pulled) @ directions) ** 2 / (1 + strengths))
    rows = flattened(fit.misfit for fit in point.fits)
    return Misfit(float(rows.mean()), float(squares), float(np.sum(strengths / (1 + strengths))))


def chance_limit(lines: Float[np.ndarray, " band"], sensors: int) -> Float[np.ndarray, " band"]:
    """The misfit that about one band in 300 exceeds by chance. Few lines have long tails."""
    return 1 + (8 + 16 / np.maximum(lines, 1)) / sensors


def stray_bands(stage: Stage, point: Point, number: int) -> Bool[np.ndarray, " band"]:
    """Those of a visit in which the model is clearly wrong by more than the spectrum itself."""
    lines, fit = Bands.joined(stage.blocks[number]).lines, point.fits[number]
    return (fit.error > 1) & (fit.misfit > 0.8 * chance_limit(lines, len(stage.setting.rows)))
