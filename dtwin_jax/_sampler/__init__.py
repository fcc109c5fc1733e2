"""Bayesian variable selection by a spike-and-slab Gibbs sampler on the Gram matrix."""

from .chains import Chains, run_chains
from .driver import sample
from .posterior import Posterior
from .prior import Preferences, Prior, checked_prior
from .regression import spike_and_slab

__all__ = [
    "Chains",
    "Posterior",
    "Preferences",
    "Prior",
    "checked_prior",
    "run_chains",
    "sample",
    "spike_and_slab",
]
