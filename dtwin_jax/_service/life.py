"""Remaining life as a distribution, or the reason why there is none."""

import datetime
import math
import numbers
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from .._errors import Caveat, InputError
from .._findings.meaning import number
from .._findings.printout import warning_lines
from .times import At, date_after


@dataclass(frozen=True, eq=False, repr=False)
class RemainingLife:
    """The time from the last inspection until `limit` is passed.

    A draw is infinite if it does not fail within `horizon`, and `survival` is the share of those.
    Where the data support no number, `draws` and `median` are None and `reason` says why.
    """

    limit: str
    reason: str
    draws: Float[np.ndarray, " draw"] | None = None
    horizon: float | None = None
    survival: float | None = None
    warnings: tuple[Caveat, ...] = ()
    _unit: str = ""
    _last: At = 0

    @property
    def median(self) -> float | None:
        return None if self.draws is None else self._quantile(self.draws, 0.5)

    @property
    def date(self) -> datetime.date | None:
        """The day of the median, where the life follows from the trend of a dated history."""
        return date_after(self._last, self.median)

    def interval(self, level: float = 0.9) -> tuple[float, float] | None:
        """The central interval. Its upper end is infinite where that lies beyond the horizon."""
        if not isinstance(level, numbers.Real) or not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.9, not {level!r}.")
        if self.draws is None:
            return None
        tail = (1 - float(level)) / 2
        return self._quantile(self.draws, tail), self._quantile(self.draws, 1 - tail)

    def to_dict(self) -> dict[str, Any]:
        """Plain data. The interval is that of 90%, and an end beyond the horizon is None."""
        ends = self.interval()
        days = [date_after(self._last, end) for end in ends or ()]
        return {
            "limit": self.limit,
            "median": self.median,
            "interval": ends and [end if end < math.inf else None for end in ends],
            "date": self.date and self.date.isoformat(),
            "date_interval": self.date and [day and day.isoformat() for day in days],
            "horizon": self.horizon,
            "survival": self.survival,
            "reason": self.reason,
            "warnings": [vars(caveat).copy() for caveat in self.warnings],
        }

    def __repr__(self) -> str:
        head, median, ends = f"Remaining life until {self.limit}: ", self.median, self.interval()
        if median is None or ends is None:
            head += "no number can be given."
        elif median == 0:
            head += "0."
        else:
            upper = number(ends[1], 3)
            if self.horizon and ends[1] == math.inf:
                upper = f"more than {number(self.horizon, 3)}"
            head += f"{number(median, 3)} {self._unit} (90%: {number(ends[0], 3)} to {upper})"
            head += f", that is until {self.date}." if self.date else "."
        lines = [textwrap.fill(text, 100) for text in (head, self.reason)]
        return "\n".join([*lines, *warning_lines(self.warnings)])

    @staticmethod
    def _quantile(draws: Float[np.ndarray, " draw"], share: float) -> float:
        return float(np.quantile(draws, share, method="inverted_cdf"))
