"""Write an example's true change in the terms of a library."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from jaxtyping import Float

from .._candidates import Term
from .._errors import InputError, check_keys
from .._model import Model, physics_of
from .._problem import RegressionProblem
from .._subsets import Constraints, best_of_each_size
from .._terms import show

_EXACT = 1e-9


def true_coefficients(
    model: Model, terms: Sequence[Term], change: Mapping[str, Mapping[str, float]]
) -> Float[np.ndarray, " term"]:
    """The fewest terms that sum to the change: a link's cube is one element or eight monomials."""
    check_keys(change, list(model.equations), "The example's change")
    parse = functools.partial(physics_of(model).parse, where="The term")
    added = {name: [c * parse(text) for text, c in own.items()] for name, own in change.items()}
    wanted = _summands({name: sympy.Add(*parts) for name, parts in added.items()})
    if not wanted:
        return np.zeros(len(terms))
    design = np.zeros((len(wanted), len(terms)))
    for column, term in enumerate(terms):
        parts = _summands({name: load * term.expression for name, load in term.loads})
        if parts.keys() <= wanted.keys():
            design[:, column] = [parts.get(key, 0.0) / value for key, value in wanted.items()]
    problem = RegressionProblem.from_rows(design, np.ones(len(wanted)))
    unconstrained = [Term(term.expression, term.loads, term.cost) for term in terms]
    best = best_of_each_size(
        problem,
        Constraints.of(unconstrained, np.abs(design).sum(axis=0) > 0),
        lambda explained: -np.log(np.maximum(len(wanted) - explained, _EXACT)) / _EXACT,
    )
    exact = best.explained > len(wanted) - _EXACT
    if exact.any():
        return best.coefficients[np.argmax(exact)]
    misses = np.abs(design @ best.coefficients[np.argmax(best.explained)] - 1)
    name, shape = list(wanted)[int(np.argmax(misses))]
    raise InputError(
        f"The library cannot express the true change: it lacks {show(shape)} in the equation of "
        f"{name}, so no run could succeed. Add the term with Library.custom."
    )


def _summands(forces: Mapping[str, Any]) -> dict[tuple[str, Any], float]:
    return {
        (name, shape): float(weight)
        for name, force in forces.items()
        for shape, weight in sympy.expand(force).as_coefficients_dict().items()
        if weight
    }
