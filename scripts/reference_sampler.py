"""The spike-and-slab Gibbs sampler in plain NumPy: the baseline of `benchmark_sampler.py`.

It samples the same posterior as `dtwin_jax.spike_and_slab` with `standardize=False`. It works on
the Gram matrix and gets all conditional odds from one inverse, but has no swaps and no search.
"""

import numpy as np

from dtwin_jax import Prior


def inclusion_probability(
    design: np.ndarray, target: np.ndarray, prior: Prior, draws: int, burn_in: int, seed: int
) -> np.ndarray:
    """The share of one chain's kept sweeps that include each column."""
    rng = np.random.default_rng(seed)
    gram, moment, energy = design.T @ design, design.T @ target, target @ target
    terms, shape = len(moment), prior.noise_shape + len(target) / 2
    included, visits = np.zeros(terms, bool), np.zeros(terms)
    slab = prior.slab_rate / prior.slab_shape
    for draw in range(draws):
        threshold, cursor = rng.logistic(size=terms), 0
        while True:
            rows = gram[included]
            covariance = np.linalg.inv(rows[:, included] + np.eye(len(rows)) / slab)
            mean = covariance @ moment[included]
            misfit = 2 * prior.noise_rate + energy - mean @ moment[included]

            # Each term's precision and gain in fit, given all the other included terms.
            precision = gram.diagonal() + 1 / slab - np.sum(rows * (covariance @ rows), axis=0)
            precision[included] = 1 / covariance.diagonal()
            gain = (moment - mean @ rows) ** 2 / precision
            gain[included] = mean**2 * precision[included]
            others = len(rows) - included
            log_odds = (
                np.log(prior.inclusion_successes + others)
                - np.log(prior.inclusion_failures + terms - others - 1)
                - np.log(slab * precision) / 2
                - shape * np.log1p(-gain / (misfit + gain * included))
            )
            flips = np.flatnonzero(((log_odds > threshold) != included)[cursor:])
            if not len(flips):
                break
            cursor += flips[0] + 1
            included[cursor - 1] ^= True
        noise = misfit / 2 / rng.gamma(shape)
        coefficients = mean + np.linalg.cholesky(noise * covariance) @ rng.normal(size=len(mean))
        slab_rate = prior.slab_rate + coefficients @ coefficients / (2 * noise)
        slab = slab_rate / rng.gamma(prior.slab_shape + len(mean) / 2)
        visits += included * (draw >= burn_in)
    return visits / (draws - burn_in)
