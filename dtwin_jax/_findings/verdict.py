"""Decide what may be claimed: unchanged, changed, undecided or unexplained."""

import itertools
import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from .._free_runs import ASTRAY, FOLLOWS, clearly_worse
from .._terms import affine_form
from .findings import Z95, Findings
from .meaning import nominal_size

VERDICTS = ("unchanged", "changed", "undecided", "unexplained")
_SURE, _UNLIKELY = 0.95, 0.25  # probabilities of a change
_BLURRED = 0.5  # a record that would miss such a change in every number says nothing
_SEEN = 25.0  # squared deviations of the noise, in all
_MOST_NUMBERS = 12  # that are tried for it


class Evidence(NamedTuple):
    nominal_error: float  # of its free run; NaN where that says nothing
    one_frequency: bool
    confusion: tuple[str, str]  # the likeliest change, and the flaw that it may be
    wanders: bool = False  # a free run strays even if the model is right
    leftover: float = 0.0  # the log-likelihood that the errors' colour still holds


def verdict_by_chance(changed: float, named: bool, codes: Collection[str]) -> tuple[str, str]:
    """The verdict and its advice, from the probability of a change and the warnings' codes."""
    if "no_convergence" in codes:
        return "unexplained", (
            "The fit did not settle. Check the model's units and signs, bring it closer to the "
            "machine, or add a sensor."
        )
    if changed >= _SURE and named:
        return "changed", ""
    if changed <= _UNLIKELY:
        return "unchanged", ""
    return "undecided", "A record four times as long, or with twice the motion, would tell."


def verdict_of(found: Findings, evidence: Evidence) -> tuple[str, str]:
    codes, terms = (
        {c.code for c in found.caveats},
        list(itertools.compress(found.terms, found.selected)),
    )
    verdict, advice = verdict_by_chance(found.changed, bool(terms), codes)
    if verdict == "unexplained":
        return verdict, advice
    if terms and _runs_worse(found.rung_scores[-1, 1], evidence):
        return "unexplained", (
            "The terms that fit each next sample run free worse than the nominal model does. Look "
            "for a missing state, input or kind of term."
        )
    if evidence.one_frequency and all(affine_form(term.expression) for term in terms):
        return "undecided", (
            "One frequency fixes two numbers, and a sensor's gain and delay can give any two. "
            "Shake it with a sweep or with noise."
        )
    sizes = found.coefficients
    if verdict == "changed" and sizes @ (found.moment - found.gram @ sizes / 2) < evidence.leftover:
        return "undecided", (
            "The errors still hold more pattern than the change explains, so it may be part of "
            "that. Measure the other loads too, and check the sensors."
        )
    if verdict == "undecided" and evidence.confusion[1]:
        term, flaw = evidence.confusion
        return verdict, (
            f"A change in {term} fits as well as {flaw}. Check that channel against a reference, "
            "and declare the result under [measurement]."
        )
    if verdict == "unchanged" and _blurred(found):
        return "undecided", (
            f"It would miss a change of {_BLURRED:.0%} in any of the model's numbers. Record for "
            "longer, with larger motion or with a better sensor."
        )
    return verdict, advice


def _runs_worse(twin: float, evidence: Evidence) -> bool:
    nominal = evidence.nominal_error
    if math.isnan(nominal):
        return False
    if nominal < FOLLOWS and not evidence.wanders:
        return clearly_worse(twin, nominal)
    return twin > max(ASTRAY, nominal)


def _motion_seen(found: Findings) -> float:
    """By how many variances of the errors the predictions lower their sum of squares."""
    gains = [
        np.nanvar(measured) / max(np.nanmean((measured - expected) ** 2), 1e-300) - 1
        for measured, expected, _ in found.fit.values()
        if np.isfinite(measured - expected).any()
    ]
    return found.sample_count * float(max(gains, default=math.inf))


def _blurred(found: Findings) -> bool:
    """Whether the model has numbers that the library could move, and none is pinned down.

    Nor is any where the sensors show only noise, to which an initial state was then fitted.
    """
    if _motion_seen(found) < _SEEN:
        return True
    information = np.diag(found.gram)
    tested = np.flatnonzero(np.isfinite(found.summary[1]) & (information > 0)).tolist()
    bounds = []
    for index in sorted(tested, key=lambda k: found.terms[k].cost)[:_MOST_NUMBERS]:
        if size := nominal_size(found.nominal, found.terms[index]):
            bounds.append(Z95 / math.sqrt(information[index]) / size)
            if bounds[-1] < _BLURRED:
                return False
    return bool(bounds)
