"""One update by the spectral method."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from .._errors import Caveat
from .._findings import Findings
from .._formulations.spectral import SpectralTask, dense_fit, setting_of, settled
from .._sampler import Posterior, Preferences, Prior
from .assemble import assemble

Sampler = Callable[..., Sequence[Posterior]]

# The costs set the odds of a first change. With these, a second is 1.5 times as likely. The
# default prior would make it 11 times, and add a sound part to one true loss in fifteen.
_SUCCESSES, _FAILURES_PER_COLUMN = 2.0, 2.0


def surveyed(
    task: SpectralTask, sample: Sampler, seed: int, progress: Callable[[str], None]
) -> Findings:
    caveats = [*task.caveats]
    progress("finding the modes")
    setting = setting_of(task.structure, task.sensors, task.recordings, task.options.band, caveats)
    progress("fitting the spectra")
    fit = settled(*dense_fit(setting, task.options.temperature_effect))
    progress("sampling")
    # A change is a share of its part, so the slab has a physical width and is not standardised.
    cost = fit.part.constraints.cost
    failures = _SUCCESSES * _FAILURES_PER_COLUMN * len(cost)
    prior = Prior(_SUCCESSES, failures, standardize=False)
    first_odds = _SUCCESSES / (failures + len(cost) - 1)
    preferences = dataclasses.replace(Preferences.uniform(len(cost)), log_weight=-cost - np.log(first_odds))
    (posterior,) = sample([fit.part.problem], [preferences], prior)
    if posterior.chains_disagree:
        message = (
            "The sampler's chains settled on different parts, so the probabilities are rough. "
            "Take more draws, or join parts that lie side by side."
        )
        caveats.append(Caveat("chains_disagree", message))
    return assemble(task, fit, posterior, caveats, seed)
