"""Bayesian variable selection by a spike-and-slab Gibbs sampler on the Gram matrix."""

from .chains import Chains, run_chains
from .driver import checked_prior, expect, sample
from .posterior import Posterior
from .prior import Preferences, Prior
from .regression import spike_and_slab
