"""The terms of a structure that is reduced to its modes, and has named points."""

from collections.abc import Iterator

from .._candidates import Term
from .._candidates.elements import DAMPING, STIFFNESS
from .._model import Model
from .._model.modal import Modal
from .._terms import primed, symbol
from .families import element

_COUPLING = 2.0  # the cost of a link that the nominal model lacks


def point_terms(model: Model, modal: Modal) -> Iterator[Term]:
    """Springs and dampers at each point, and what a linear change elsewhere does to the modes."""
    for site in modal.sites:
        weights = modal.site(site)
        for expression, cost, meaning in element(modal.motion(weights), modal.motion(weights, 1)):
            yield Term(expression, modal.loads(weights), cost, site, meaning)
    for name in modal.coordinates:
        own = ((name, 1.0),)
        yield Term(symbol(primed(name, 1)), own, 0.0, name, DAMPING)
        yield Term(symbol(name), own, 0.0, name, STIFFNESS)
        others = [*(other for other in modal.coordinates if other != name), *model.inputs]
        yield from (Term(symbol(other), own, _COUPLING) for other in others)
