"""A failure probability with its Monte Carlo error."""

from dataclasses import dataclass
from typing import Any

from .._errors import Caveat
from .._findings.unexplained import with_warnings


@dataclass(frozen=True, repr=False)
class Reliability:
    """The probability that `limit` is passed within `horizon`.

    `standard_error` and the 95% interval from `lower` to `upper` are those of the simulation; the
    posterior's uncertainty is inside the probability. Where no path failed, the probability is 0
    and `upper` is the answer. `diverged` counts those of the `paths` that blew up, as failures.
    """

    limit: str
    horizon: float
    probability: float
    standard_error: float
    lower: float
    upper: float
    levels: int
    paths: int
    diverged: int
    warnings: tuple[Caveat, ...]

    def to_dict(self) -> dict[str, Any]:
        """The fields in plain types, ready for JSON."""
        return {**vars(self), "warnings": [dict(vars(caveat)) for caveat in self.warnings]}

    def __repr__(self) -> str:
        answer = f"below {self.upper:.2g} (95% bound; no path passed the limit)"
        if self.probability:
            interval = f"{self.lower:.3g} to {self.upper:.3g}"
            answer = f"{self.probability:.3g} (95% Monte Carlo interval {interval})"
        head = f"The probability that {self.limit} within {self.horizon:g} s is {answer}."
        return "\n".join(with_warnings([head], self.warnings))
