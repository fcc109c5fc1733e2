"""Bayesian variable selection by a spike-and-slab Gibbs sampler on the Gram matrix."""

from dtwin_jax._sampler.chains import Chains, best_subset, run_chains
from dtwin_jax._sampler.driver import sample
from dtwin_jax._sampler.posterior import Posterior
from dtwin_jax._sampler.prior import Preferences, Prior
from dtwin_jax._sampler.regression import spike_and_slab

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
