"""Set aside the terms that overflow, are constant or equal others on the data."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from .._candidates import Term
from .._errors import Caveat
from .._loops import namespace
from .._subsets import Constraints
from .._system import load_matrix
from .._terms import Basis

_FAULTS = {1: "are constant", 2: "overflow or are undefined", 3: "equal likelier ones"}
# The share of a term's variance that its double may leave. |x| is that near to x where x is below
# 0 for 2% of its range, which noise does to a quantity that rests at 0.
_EQUAL = 1e-4


def faults_of(
    basis: Basis,
    points: Float[Any, "sample variable"],
    loads: Float[Any, "equation term"],
    given: Constraints,
) -> Int[Any, " term"]:
    """0 for a term that can be used; one without variables always can."""
    xp, faults = namespace(points), []
    spread = xp.arange(0, len(points), max(1, len(points) // 2000))
    rows = xp.concatenate([spread, xp.argmin(points, axis=0), xp.argmax(points, axis=0)])
    with np.errstate(all="ignore"):
        grouped = basis.grouped(points[rows].T, xp)
        for (template, *_), values in zip(basis.groups, grouped, strict=True):
            largest = xp.abs(values).max(axis=1)
            broken = ~(largest < 1e100)
            if "exp" in str(template):  # a spike at one sample is as bad as an overflow
                broken |= largest > 1e12 * xp.maximum(xp.median(xp.abs(values), axis=1), 1)
            faults.append(xp.where(broken, 2, xp.ptp(values, axis=1) <= 1e-13 * largest))
        back = xp.argsort(basis.order)
        faults = xp.concatenate(faults)[back] * basis.varies
        given = given.only(xp.pad(faults, (0, len(given.cost) - len(faults))) == 0)
        doubles = _doubles(basis, xp.concatenate(grouped), loads, given)
    return xp.where(doubles[back], 3, faults)


def _doubles(
    basis: Basis, values: Float[Any, "term sample"], loads: Any, given: Constraints
) -> Bool[Any, " term"]:
    """Where an absolute value's argument keeps its sign, the less likely of the two equal terms.

    The values and the result are in the order of the basis.
    """
    xp, order = namespace(values), basis.order
    kinked = np.array(["abs" in str(t) for t, _, count in basis.groups for _ in range(count)])
    alike = 1.0
    for table in (values, xp.asarray(loads).T[order]):
        table = table / xp.linalg.norm(table, axis=1, keepdims=True)
        alike = alike * (table[kinked] @ table[~kinked].T) ** 2
    # A term that the user has constrained neither gives way nor stands in.
    free = xp.asarray(given.allowed & ~given.forced & (given.sign == 0))[order]
    cost = xp.asarray(given.cost)[order]
    varying = (values.var(axis=1) / (values**2).mean(axis=1))[kinked]
    equal = (1 - alike < _EQUAL * varying[:, None]) & xp.outer(free[kinked], free[~kinked])
    likelier = cost[kinked][:, None] < cost[~kinked][None]
    both = xp.concatenate([(equal & ~likelier).any(axis=1), (equal & likelier).any(axis=0)])
    return both[np.argsort(np.argsort(~kinked, kind="stable"))]


def fault_caveats(terms: Sequence[Term], faults: Int[np.ndarray, " term"]) -> list[Caveat]:
    caveats = []
    for code, fault in _FAULTS.items():
        if names := dict.fromkeys(terms[k].name for k in np.flatnonzero(faults == code).tolist()):
            message = (
                f"These terms {fault} on the record and were set aside: {', '.join(names)}. "
                "To test them, use a record or units in which they vary moderately."
            )
            caveats.append(Caveat("terms_set_aside", message))
    return caveats


def screen(
    terms: Sequence[Term], points: Mapping[str, np.ndarray]
) -> tuple[Bool[np.ndarray, " term"], list[Caveat]]:
    """Which terms can be used on these data, and caveats that name the others."""
    basis = Basis.of([term.expression for term in terms], list(points))
    equations = list(dict.fromkeys(name for term in terms for name in term.equations))
    table, loads = np.column_stack(list(points.values())), load_matrix(terms, equations)
    faults = faults_of(basis, table, loads, Constraints.of(terms))
    return faults == 0, fault_caveats(terms, faults)
