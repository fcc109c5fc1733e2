"""Test the recent samples for a change in any one coefficient, over windows of many lengths.

The test is the likelihood ratio of the filter's regression, with the twin's own error integrated
out. An error within the posterior therefore gives the same statistic however long it is watched.
"""

import math

import numpy as np
from jaxtyping import Float
from scipy import special

from .baseline import Baseline
from .chunks import CHUNK

_LONGEST = 4  # in lengths of the twin's record; beyond it, the twin's error limits the test
_MOST_WINDOWS = 16


class Detector:
    """Window k holds sums over up to 2^k chunks, and then starts again."""

    def __init__(self, baseline: Baseline, twin_samples: int) -> None:
        self.baseline, self.count = baseline, 0
        doublings = math.ceil(math.log2(max(_LONGEST * twin_samples / CHUNK, 1)))
        self.lengths = 2 ** np.arange(min(doublings + 1, _MOST_WINDOWS))
        windows, watched, directions = map(len, (self.lengths, baseline.watched, baseline.root.T))
        self.information, self.score = np.zeros((2, windows, watched))
        # The twin's error against the innovations, the watched columns, and itself.
        self.shared = np.zeros((windows, directions, 1 + watched + directions))

    def threshold(self, false_alarms: float) -> float:
        """The level that all tests of one chunk together pass by chance this often at most."""
        return float(special.ndtri(min(false_alarms, 0.5) / self.score.size / 2) ** 2)

    def add(self, gram: Float[np.ndarray, "column column"]) -> tuple[float, str]:
        """The statistic and the suspect after a chunk; column 0 of `gram` is the innovations."""
        baseline, restart = self.baseline, self.count % self.lengths == 0
        self.count += 1
        root, columns = baseline.root, 1 + baseline.watched
        against = root.T @ gram[1:]
        shared = np.hstack([against[:, :1], against[:, columns], against[:, 1:] @ root])
        for total, part in (
            (self.information, gram[columns, columns]),
            (self.score, gram[0, columns]),
            (self.shared, shared),
        ):
            total[restart] = 0.0
            total += part
        cross, own = np.split(self.shared, [1 + len(columns)], axis=2)
        prior = np.eye(root.shape[1]) + 1e-12 * own * np.eye(root.shape[1])  # against rounding
        taken = np.linalg.inv(own + prior) @ cross
        score = self.score - (cross[:, :, 1:] * taken[:, :, :1]).sum(axis=1)
        information = self.information - (cross * taken)[:, :, 1:].sum(axis=1)
        information = np.maximum(information, 1e-10 * self.information)
        variance = information * (1 + information * baseline.slack)
        ratios = score**2 / np.where(variance > 0, variance, np.inf)
        # The slack would favour whichever look-alike the twin's record had ruled out best.
        window = ratios.max(axis=1).argmax()
        fits = score[window] ** 2 / np.where(variance[window] > 0, information[window], np.inf)
        return float(ratios.max()), baseline.names[np.argmax(fits - 2 * baseline.cost)]
