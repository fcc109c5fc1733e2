"""What a sweep found, judged against the truth."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from .._errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """The runs of `sweep`, by level, seed and term. A run that diverged holds NaN.

    Term `k` is `terms[k]`, acting in `equations[k]`. Its coefficient is 0 unless it was selected.
    """

    method: str
    protocol: str
    levels: Float[np.ndarray, " level"]
    terms: tuple[str, ...]
    equations: tuple[tuple[str, ...], ...]
    truth: Float[np.ndarray, " term"]
    pip: Float[np.ndarray, "level seed term"]
    coefficients: Float[np.ndarray, "level seed term"]

    @property
    def success_rate(self) -> Float[np.ndarray, " level"]:
        """The share of the seeds that selected all the true terms and no other."""
        right = np.where(self.truth != 0, np.abs(self.coefficients) > 0, self.coefficients == 0)
        return right.all(axis=2).mean(axis=1)

    @property
    def error(self) -> Float[np.ndarray, "level seed"]:
        """The largest relative error among the true coefficients; a missed term counts as 1."""
        true = self.truth != 0
        ratios = np.nan_to_num(self.coefficients[..., true]) / self.truth[true]
        return np.abs(ratios - 1).max(axis=2, initial=0.0)

    def plot(self, *others: "Sweep") -> "Figure":
        """Success rate and error against the noise level, with any `others` for comparison."""
        from .plot import plot_sweeps

        for sweep in others:
            if not isinstance(sweep, Sweep):
                raise InputError(f"plot takes other sweeps to compare, not {type(sweep).__name__}.")
        return plot_sweeps([self, *others])

    def __repr__(self) -> str:
        rows = zip(self.levels, self.success_rate, np.median(self.error, axis=1), strict=True)
        title = f"{self.method}, noise on the {self.protocol}, {self.pip.shape[1]} seeds"
        lines = (f"{level:7.1%}{rate:9.0%}{error:14.2%}" for level, rate, error in rows)
        return "\n".join([title, "  noise  success  median error", *lines])
