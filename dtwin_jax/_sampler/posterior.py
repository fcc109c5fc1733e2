"""The draws of one regression, with their summaries and diagnostics."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from .._errors import InputError

# Chains disagree when two differ by this much in a term's inclusion probability...
INCLUSION_GAP = 0.3
# ...or, for a term that all include, by this many standard deviations in its mean.
MEAN_GAP = 1.0


class Posterior:
    """The posterior of a spike-and-slab regression, in the units of its design and target.

    Means and standard deviations are over all draws, the zeros of an excluded term among them.
    """

    def __init__(
        self,
        terms: int,
        indices: Int[np.ndarray, "chains kept slots"],
        values: Float[np.ndarray, "chains kept slots"],
        noise_variance: Float[np.ndarray, "chains kept"],
    ) -> None:
        self.noise_variance = noise_variance
        self._terms = terms
        # Draws stay sparse: at thousands of terms the dense array takes hundreds of megabytes.
        filled = np.flatnonzero(indices < terms)
        self._draw = filled // indices.shape[-1]
        self._term = indices.ravel()[filled]
        self._value = values.ravel()[filled]

    def __repr__(self) -> str:
        lines = [f"Posterior of {self._terms} terms, {self.selected.sum()} selected"]
        lines += [
            f"  column {term}: {self.mean[term]:.6g} ± {self.sd[term]:.2g}, "
            f"probability {self.inclusion_probability[term]:.3f}"
            for term in np.flatnonzero(self.selected)
        ]
        if self.chains_disagree:
            lines.append("  The chains disagree: use more draws, or remove rival columns.")
        return "\n".join(lines)

    @cached_property
    def coefficients(self) -> Float[np.ndarray, "chains kept terms"]:
        """Every kept draw, with exact zeros for the terms it excludes."""
        return self._dense(np.arange(self._terms))

    @cached_property
    def inclusion_probability(self) -> Float[np.ndarray, " terms"]:
        return self._chain_average(np.ones_like(self._value)).mean(0)

    @cached_property
    def selected(self) -> Bool[np.ndarray, " terms"]:
        """The terms that are more likely included than not."""
        return self.inclusion_probability > 0.5

    @cached_property
    def mean(self) -> Float[np.ndarray, " terms"]:
        return self._chain_average(self._value).mean(0)

    @cached_property
    def sd(self) -> Float[np.ndarray, " terms"]:
        included = self._chain_average((self._value - self.mean[self._term]) ** 2).mean(0)
        return np.sqrt(included + (1 - self.inclusion_probability) * self.mean**2)

    @cached_property
    def r_hat(self) -> Float[np.ndarray, " terms"]:
        """Each coefficient's split R-hat; 1 for a term that is never included."""
        from numpyro.diagnostics import split_gelman_rubin

        return self._diagnose(split_gelman_rubin, constant=1.0)

    @cached_property
    def effective_sample_size(self) -> Float[np.ndarray, " terms"]:
        """Of each coefficient; the number of kept draws for a term that is never included."""
        from numpyro.diagnostics import effective_sample_size

        return self._diagnose(effective_sample_size, constant=self.noise_variance.size)

    @cached_property
    def chains_disagree(self) -> bool:
        """Whether the chains sit in different modes, so that the probabilities are unreliable.

        R-hat is not used, because one short visit to a rare term can make it large.
        """
        inclusion = self._chain_average(np.ones_like(self._value))
        shared = inclusion.min(0) > 0.5
        mean_gap = np.ptp(self._chain_average(self._value), axis=0)
        apart = shared & (mean_gap > MEAN_GAP * self.sd)
        return bool(np.any(apart | (np.ptp(inclusion, axis=0) > INCLUSION_GAP)))

    def predict(
        self, design: ArrayLike
    ) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, " rows"]]:
        """The mean and standard deviation of the target at new rows, noise included."""
        rows = np.asarray(design, dtype=float)
        if rows.ndim != 2 or rows.shape[1] != self._terms:
            raise InputError(
                f"The design must have shape (rows, {self._terms}), as the fitted one had, "
                f"not {rows.shape}."
            )
        visited = np.flatnonzero(self.inclusion_probability)
        draws = self._dense(visited).reshape(self.noise_variance.size, len(visited))
        # A square root of the covariance keeps the cancellation between collinear terms.
        root = np.linalg.qr((draws - self.mean[visited]) / np.sqrt(len(draws)), mode="r")
        rows = rows[:, visited]
        variance = np.sum((rows @ np.transpose(root)) ** 2, axis=1) + self.noise_variance.mean()
        return rows @ self.mean[visited], np.sqrt(variance)

    def _chain_average(self, entries: np.ndarray) -> Float[np.ndarray, "chains terms"]:
        chains, kept = self.noise_variance.shape
        cell = self._draw // kept * self._terms + self._term
        return np.bincount(cell, entries, chains * self._terms).reshape(chains, -1) / kept

    def _dense(self, terms: Int[np.ndarray, " some"]) -> Float[np.ndarray, "chains kept some"]:
        """The draws of some terms, in increasing order, that include all those ever visited."""
        dense = np.zeros((self.noise_variance.size, len(terms)))
        dense[self._draw, np.searchsorted(terms, self._term)] = self._value
        return dense.reshape(*self.noise_variance.shape, len(terms))

    def _diagnose(self, statistic: Callable, constant: float) -> Float[np.ndarray, " terms"]:
        result = np.full(self._terms, float(constant))
        visited = np.flatnonzero(self.inclusion_probability)
        if len(visited):
            standard = (self._dense(visited) - self.mean[visited]) / self.sd[visited]
            with np.errstate(invalid="ignore", divide="ignore"):
                values = statistic(standard)
            # NumPyro divides by each chain's variance, which is zero if it never saw the term.
            result[visited] = np.where(np.isnan(values), constant, values)
        return result
