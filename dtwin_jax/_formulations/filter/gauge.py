"""An unmeasured state has no scale or origin, so terms that move those would fit without end."""

import numpy as np
from jaxtyping import Bool

from ..._candidates.parameters import parameter_terms
from ..._model import variation
from ..task import Task


def gauges(task: Task) -> Bool[np.ndarray, " term"]:
    """The terms to leave out, so that the first equation that feels such a state defines it.

    They are the state itself in that equation, and a constant in its own. A named parameter, and
    whatever the user has asked for, stays.
    """
    physics, layout, barred = task.physics, task.layout, set()
    hidden = [name for name in task.unseen if layout.orders[name] == 1]
    if not (hidden and task.searching):
        return np.zeros(len(task.terms), bool)
    slopes = dict(
        zip(layout.coordinates, map(variation.linear_slopes, physics.forces), strict=True)
    )
    for name in hidden:
        if feeling := [e for e, own in slopes.items() if e != name and own.get(name)]:
            barred |= {(name, (feeling[0],)), ("1", (name,))}
    named = {term.identity for term in parameter_terms(physics)}
    return np.array(
        [
            (t.name, t.equations) in barred
            and t.is_change
            and not (t.forced or t.sign or t.identity in named)
            for t in task.terms
        ]
    )
