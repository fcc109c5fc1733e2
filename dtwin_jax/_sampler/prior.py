"""What is believed before the data: about all terms (`Prior`) and about each (`Preferences`)."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Real


class Prior(eqx.Module):
    """The hyperparameters of the spike-and-slab regression.

    Each term is included with a common probability, distributed as
    Beta(`inclusion_successes`, `inclusion_failures`). The noise variance is
    InverseGamma(`noise_shape`, `noise_rate`). An included coefficient is normal about zero, with
    the noise variance times a slab variance that is InverseGamma(`slab_shape`, `slab_rate`).

    With `standardize`, this holds for columns and target scaled to a root mean square of one, so
    that no result depends on units. `slab_start` is the chains' first slab variance; at 0 it is
    fitted to the terms they start from.
    """

    inclusion_successes: float = 0.1
    inclusion_failures: float = 1.0
    noise_shape: float = 1e-4
    noise_rate: float = 1e-4
    slab_shape: float = 0.5
    slab_rate: float = 0.5
    slab_start: float = 0.0
    standardize: bool = True

    @classmethod
    def paper(cls) -> "Prior":
        """The prior of arXiv:2212.09240: on the raw columns and target, so it depends on units."""
        return cls(slab_start=10.0, standardize=False)


class Preferences(eqx.Module):
    """What is known of each column.

    `log_weight` is added to the term's prior log odds. A `forced` term is always included and a
    term that is not `allowed` never is; neither counts towards the common inclusion probability.
    A `sign` of +1 or -1 truncates the term's slab to that side. A term that is not `counted` has
    the odds of a first term, however many others are in, and leaves their odds alone.
    """

    log_weight: Float[Array | np.ndarray, " terms"]
    forced: Bool[Array | np.ndarray, " terms"]
    allowed: Bool[Array | np.ndarray, " terms"]
    sign: Real[Array | np.ndarray, " terms"]
    counted: Bool[Array | np.ndarray, " terms"] | bool = True

    @classmethod
    def uniform(cls, terms: int) -> "Preferences":
        """No term is preferred, forced, forbidden or signed."""
        return cls(np.zeros(terms), np.zeros(terms, bool), np.ones(terms, bool), np.zeros(terms))
