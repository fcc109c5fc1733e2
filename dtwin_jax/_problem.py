"""The seam between formulations and the sampler: a regression reduced to its sums."""

import operator

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int


class RegressionProblem(eqx.Module):
    """`target = design @ coefficients + white noise`, in a size that does not grow with the rows.

    The sums are raw and unscaled. Dividing all four by one number tempers the likelihood.
    """

    gram: Float[Array | np.ndarray, "terms terms"]
    moment: Float[Array | np.ndarray, " terms"]
    energy: Float[Array | np.ndarray, ""] | float
    count: Float[Array | np.ndarray, ""] | float

    @classmethod
    def from_rows(
        cls,
        design: Float[Array | np.ndarray, "rows terms"],
        target: Float[Array | np.ndarray, " rows"],
    ) -> "RegressionProblem":
        """The problem of one block of rows. Traceable; NumPy arrays stay NumPy arrays."""
        count = np.asarray(float(design.shape[0]))
        return cls(design.T @ design, design.T @ target, target @ target, count)

    def __add__(self, other: "RegressionProblem") -> "RegressionProblem":
        """The problem of the rows of both."""
        return jax.tree.map(operator.add, self, other)

    def take(self, kept: Int[Array | np.ndarray, " kept"]) -> "RegressionProblem":
        """The problem of some columns, in the order given."""
        gram = self.gram[kept][:, kept]
        return RegressionProblem(gram, self.moment[kept], self.energy, self.count)
