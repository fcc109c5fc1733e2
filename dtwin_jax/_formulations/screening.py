"""Set aside the terms that overflow or are constant on the data."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from .._candidates import Term
from .._errors import Caveat
from .._loops import namespace
from .._terms import Basis

_FAULTS = {1: "are constant", 2: "overflow or are undefined"}


def faults_of(basis: Basis, points: Float[Any, "sample variable"]) -> Int[Any, " expression"]:
    """0 for an expression that can be used; one without variables always can."""
    xp, faults = namespace(points), []
    spread = xp.arange(0, len(points), max(1, len(points) // 2000))
    rows = xp.concatenate([spread, xp.argmin(points, axis=0), xp.argmax(points, axis=0)])
    with np.errstate(all="ignore"):
        for (template, *_), values in zip(
            basis.groups, basis.grouped(points[rows].T, xp), strict=True
        ):
            largest = xp.abs(values).max(axis=1)
            broken = ~(largest < 1e100)
            if "exp" in str(template):  # a spike at one sample is as bad as an overflow
                broken |= largest > 1e12 * xp.maximum(xp.median(xp.abs(values), axis=1), 1)
            faults.append(xp.where(broken, 2, xp.ptp(values, axis=1) <= 1e-13 * largest))
    return xp.concatenate(faults)[xp.argsort(basis.order)] * basis.varies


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
    faults = faults_of(basis, np.column_stack(list(points.values())))
    return faults == 0, fault_caveats(terms, faults)
