"""The errors of a regression's coefficients."""

import numpy as np
from jaxtyping import Float

RIDGE = 1e-12  # on a Gram matrix with a unit diagonal, against rounding


def covariance_root(gram: Float[np.ndarray, "column column"]) -> Float[np.ndarray, "column column"]:
    """Standard normals times this are errors of the coefficients."""
    norms = np.sqrt(np.diag(gram))
    factor = np.linalg.cholesky(gram / np.outer(norms, norms) + RIDGE * np.eye(len(gram)))
    return np.linalg.inv(factor) / norms
