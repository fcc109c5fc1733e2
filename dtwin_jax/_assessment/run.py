"""One update by the spectral method."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from .._errors import Caveat
from .._findings import Findings
from .._formulations.spectral import Settled, SpectralTask, dense_fit, settled
from .._sampler import Posterior, Preferences, Prior
from .._tempering import resampled
from .assemble import assemble

Sampler = Callable[..., Sequence[Posterior]]

# The costs set the odds of a first change. With these, a second is 1.5 times as likely. The
# default prior would make it 11 times, and add a sound part to one true loss in fifteen.
_SUCCESSES, _FAILURES_PER_COLUMN = 2.0, 2.0
_LOSSES = 0.9  # of the changes in service; cracks, corrosion and loose joints all soften


def assessed(
    task: SpectralTask, sample: Sampler, seed: int, progress: Callable[[str], None]
) -> Findings:
    progress("finding the modes")
    caveats = [*task.caveats, *task.hearing.caveats]
    progress("fitting the spectra")
    fit = settled(*dense_fit(task.hearing, task.options.temperature_effect))
    progress("sampling")
    # A change is a share of its part, so the slab has a physical width and is not standardised.
    cost = fit.part.constraints.cost
    failures = _SUCCESSES * _FAILURES_PER_COLUMN * len(cost)
    prior = Prior(_SUCCESSES, failures, standardize=False)
    first_odds = _SUCCESSES / (failures + len(cost) - 1)
    preferences = dataclasses.replace(
        Preferences.uniform(len(cost)), log_weight=-cost - np.log(first_odds)
    )
    (posterior,) = sample([fit.part.problem], [preferences], prior)
    if posterior.chains_disagree:
        message = (
            "The sampler's chains settled on different parts, so the probabilities are rough. "
            "Take more draws, or join parts that lie side by side."
        )
        caveats.append(Caveat("chains_disagree", message))
    draws = np.concatenate(posterior.coefficients)
    if fit.stage.setting.has_baseline:
        draws = _mostly_losses(fit, draws, seed)
    return assemble(task, fit, draws, caveats, seed)


def _mostly_losses(fit: Settled, draws: np.ndarray, seed: int) -> np.ndarray:
    """Draws under a slab that leans to losses of stiffness, from those under a symmetric one."""
    columns = np.flatnonzero(fit.stage.setting.structure.stiff @ fit.stage.changes.growth)
    weights = (1 - (2 * _LOSSES - 1) * np.sign(draws[:, columns])).prod(axis=1)
    return draws[resampled(weights, len(draws), np.random.default_rng(seed))]
