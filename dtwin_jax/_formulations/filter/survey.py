"""The order in which a record's flaws, loads and changes are sought."""

import numpy as np

from ..._measurement.offers import Offers
from ..._subsets import Constraints
from ..task import Task
from .colouring import with_colour
from .contests import PATIENCE, aligned, finished, from_either_start, unreversed
from .exploration import explored
from .fit import Fit, begun
from .mechanisms import unless_a_load
from .restarts import with_mechanisms
from .rounds import MOST_ROUNDS
from .scale import rescaled


def surveyed(task: Task) -> Fit:
    """Its misfit is infinite if the nominal model cannot follow the record."""
    offers = Offers.of(task.observations, task.physics, task.declared)
    with np.errstate(all="ignore"):
        chain = offers.first()
        if task.announce:
            task.announce(Constraints.of([*task.candidates, *chain.columns]))
        fit = begun(task, offers, chain)
        if not fit.followed:
            return fit
        fit = from_either_start(aligned(rescaled(fit)))
        return unless_a_load(_loaded(with_mechanisms(fit, task)), lambda: _loaded(fit))


def _loaded(fit: Fit) -> Fit:
    fit = unreversed(fit)
    # A load's colour may be what keeps the rounds from settling.
    if not fit.state.settled and (loaded := with_colour(fit)).hidden and loaded.state.settled:
        return loaded
    fit = fit if fit.state.settled else explored(fit, MOST_ROUNDS - PATIENCE)
    return with_colour(finished(fit))
