"""One update by the spectral method."""

import dataclasses
from collections.abc import Callable, Sequence

from .._errors import Caveat, InputError
from .._findings import Findings
from .._formulations.common import preferences_of
from .._formulations.spectral import SpectralTask, dense_fit, setting_of, settled
from .._sampler import Posterior, Prior
from .assemble import assemble

Sampler = Callable[..., Sequence[Posterior]]


def surveyed(
    task: SpectralTask, prior: Prior, sample: Sampler, seed: int, progress: Callable[[str], None]
) -> Findings:
    caveats = [*task.caveats]
    progress("finding the modes")
    setting = setting_of(task.structure, task.sensors, task.recordings, task.options.band, caveats)
    progress("fitting the spectra")
    fit = settled(*dense_fit(setting, task.options.temperature_effect))
    progress("sampling")
    # A change is a share of its part, so the slab has a physical width and is not standardised.
    prior = dataclasses.replace(prior, standardize=False)
    (posterior,) = sample([fit.part.problem], [preferences_of(fit.part.constraints, True)], prior)
    if posterior.chains_disagree:
        message = (
            "The sampler's chains settled on different parts, so the probabilities are rough. "
            "Take more draws, or join parts that lie side by side."
        )
        caveats.append(Caveat("chains_disagree", message))
    return assemble(task, fit, posterior, prior, caveats, seed)
