"""Bayesian variable selection by a spike-and-slab Gibbs sampler on the Gram matrix."""

from .chains import Chains, best_subset, run_chains
from .driver import sample
from .posterior import Posterior
from .prior import Preferences, Prior
from .regression import spike_and_slab

__all__ = [
    "Chains",
    "Posterior",
    "Preferences",
    "Prior",
    "best_subset",
    "run_chains",
    "sample",
    "spike_and_slab",
]
