"""One inspection, and what its likelihood says about a chosen set of terms."""

import functools
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import expit, logsumexp

from .._candidates import Term
from .._errors import Caveat
from .._findings import Findings, schema
from .._findings.assessment import Assessment
from .._storage import archived
from .times import At

_PRIOR_ODDS = 0.1  # of a change between two inspections
_SHIFTS = np.array([3.0, 10.0, 30.0, 100.0])  # its possible sizes, in standard errors


class Brief(NamedTuple):
    """The part of a twin's findings that a history needs from every inspection."""

    terms: tuple[Term, ...]
    gram: Float[np.ndarray, "term term"]
    moment: Float[np.ndarray, " term"]
    selected: Bool[np.ndarray, " term"]
    pip: Float[np.ndarray, " term"]
    caveats: tuple[Caveat, ...]
    degrees: float = 0.0  # above the baselines, where the temperature was measured

    @classmethod
    def of_assessment(cls, assessment: Assessment, caveats: tuple[Caveat, ...]) -> "Brief":
        return cls(
            assessment.as_terms,
            assessment.gram,
            assessment.moment,
            assessment.selected,
            assessment.pip,
            caveats,
            assessment.weather.get("degrees", 0.0),
        )


class Likelihood:
    """The Gaussian likelihood of one inspection, with terms known by their identity.

    An unexplained inspection says nothing of any term.
    """

    def __init__(self, findings: Findings | Brief, verdict: str) -> None:
        if isinstance(findings, Findings) and findings.assessment:
            findings = Brief.of_assessment(findings.assessment, findings.caveats)
        self.findings, self.explained = findings, verdict != "unexplained"
        self.degrees = findings.degrees if isinstance(findings, Brief) else 0.0

    @functools.cached_property
    def columns(self) -> dict[Any, int]:
        informed = (np.diag(self.findings.gram) > 0) & self.explained
        return {t.identity: k for k, t in enumerate(self.findings.terms) if informed[k]}

    @functools.cached_property
    def selected(self) -> list[Any]:
        return [term for term, k in self.columns.items() if self.findings.selected[k]]

    def among(self, terms: Collection[Any]) -> list[Any]:
        """Those of `terms` of which this inspection says something."""
        return [term for term in terms if term in self.columns]

    def fit(
        self, terms: Sequence[Any]
    ) -> tuple[Float[np.ndarray, " term"], Float[np.ndarray, "term term"]]:
        """Mean and covariance of these coefficients, with all others held at zero."""
        columns = [self.columns[term] for term in terms]
        gram = self.findings.gram[np.ix_(columns, columns)]
        scale = np.outer(*2 * [np.sqrt(np.diag(gram))])
        covariance = _inverse(gram / scale) / scale
        return covariance @ self.findings.moment[columns], covariance


def _inverse(correlation: Float[np.ndarray, "term term"]) -> Float[np.ndarray, "term term"]:
    """Terms that cannot be told apart get a very large variance, never a negative one."""
    sizes, directions = np.linalg.eigh(correlation)
    return directions / np.maximum(sizes, 1e-13) @ directions.T


class Kept(Protocol):
    """An inspection's twin, in memory or in a file from which it is unpacked when needed."""

    changed: float
    verdict: str
    findings: Findings
    likelihood: Likelihood

    def archive(self) -> bytes: ...


class InMemory:
    def __init__(self, findings: Findings) -> None:
        self.findings, self.changed, self.verdict = findings, findings.changed, findings.verdict
        self.likelihood = Likelihood(findings, findings.verdict)

    def archive(self) -> bytes:
        return archived(schema.TWIN, schema.packed(self.findings))


@dataclass(frozen=True, repr=False, eq=False)
class Entry:
    """An inspection. `digest` identifies its records; a timeline sets `time` and `previous`.

    `previous` is the last inspection before it that was explained.
    """

    at: At
    kept: Kept
    digest: str
    time: float = 0.0
    previous: Kept | None = None

    @property
    def findings(self) -> Findings:
        return self.kept.findings

    @property
    def likelihood(self) -> Likelihood:
        return self.kept.likelihood

    @functools.cached_property
    def changed_since_previous(self) -> float | None:
        if self.previous is None or not self.explained:
            return None
        return _difference(self.previous.likelihood, self.likelihood)

    @property
    def explained(self) -> bool:
        return self.kept.verdict != "unexplained"

    @property
    def alarm(self) -> bool:
        return self.kept.verdict == "changed"


def _difference(before: Likelihood, after: Likelihood) -> float:
    """Weighs no shift against a shift of any one coefficient, or of all the selected ones."""
    common = before.among(after.columns)
    held = [term for term in common if term in before.selected or term in after.selected]

    def gap(terms: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
        (first, spread), (second, other) = before.fit(terms), after.fit(terms)
        sd = np.sqrt(np.diag(spread + other))
        return (second - first) / sd, _inverse((spread + other) / np.outer(sd, sd))

    def log_factor(squares: Any, count: int) -> float:
        variance = 1 + _SHIFTS**2
        each = squares * (1 - 1 / variance) / 2 - count * np.log(variance) / 2
        return np.logaddexp.reduce(each) - np.log(len(each))

    factors, costs = [], []
    for term in common:
        shift, precision = gap([term, *(other for other in held if other != term)])
        factors.append(log_factor((precision[0] @ shift) ** 2 / precision[0, 0], 1))
        costs.append(0.0 if term in held else after.findings.terms[after.columns[term]].cost)
    if len(held) > 1:
        shift, precision = gap(held)
        factors.append(log_factor(shift @ precision @ shift, len(held)))
        costs.append(0.0)
    weights = -np.array(costs)
    evidence = np.subtract(logsumexp(weights + factors), logsumexp(weights)) if factors else 0.0
    return float(expit(evidence + np.log(_PRIOR_ODDS)))
