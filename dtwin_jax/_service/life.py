"""Remaining life as a distribution, or the reason why there is none."""

import dataclasses
import datetime
import math
import numbers
import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from .._errors import Caveat, InputError
from .._findings.meaning import number
from .._findings.printout import page_of
from .._findings.unexplained import with_warnings
from .times import At, date_after

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RISK = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class RemainingLife:
    """The time from the last inspection until `limit` is passed.

    A draw is infinite if it does not fail within `horizon`, and `survival` is the share of those.
    Where the data support no number, `draws` and `median` are None and `reason` says why.
    `next_inspection` is the longest wait over which the probability of failure stays under `risk`.
    """

    limit: str
    reason: str
    draws: Float[np.ndarray, " draw"] | None = None
    horizon: float | None = None
    survival: float | None = None
    warnings: tuple[Caveat, ...] = ()
    _unit: str = ""
    _last: At = 0
    risk: float = RISK
    next_inspection: float | None = None
    _lives: Float[np.ndarray, " draw"] | None = None  # the draws, even where most of them survive

    def _with_lives(self, lives: Float[np.ndarray, " draw"], horizon: float) -> "RemainingLife":
        # One more life falls short of the k-th shortest of n with probability k / (n + 1).
        rank, wait, caveats = math.floor(self.risk * (len(lives) + 1)), None, self.warnings
        if rank:
            wait = min(float(np.sort(lives)[rank - 1]), horizon)
        else:
            message = (
                f"{len(lives)} draws cannot resolve a risk of {self.risk:g}, so no next inspection "
                f"is given. Take a risk of {1.05 / len(lives):.2g} or more, or check a chosen wait "
                "with failure_probability."
            )
            caveats += (Caveat("risk_unresolved", message),)
        survival = float(np.isinf(lives).mean())
        known = {"draws": lives, "_lives": lives, "horizon": horizon, "survival": survival}
        return dataclasses.replace(self, **known, next_inspection=wait, warnings=caveats)

    def _passed(self, reason: str) -> "RemainingLife":
        known = dict.fromkeys(("draws", "_lives"), np.zeros(256))
        return dataclasses.replace(self, reason=reason, survival=0.0, next_inspection=0.0, **known)

    @property
    def next_inspection_date(self) -> datetime.date | None:
        """The last day for it, where the life follows from the trend of a dated history."""
        return date_after(self._last, self.next_inspection)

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
            "risk": self.risk,
            "next_inspection": self.next_inspection,
            "next_inspection_date": (day := self.next_inspection_date) and day.isoformat(),
            "horizon": self.horizon,
            "survival": self.survival,
            "reason": self.reason,
            "warnings": [vars(caveat).copy() for caveat in self.warnings],
        }

    def plot(self) -> "Figure":
        """The probability of failure over time, with the risk and the next inspection."""
        from .._plots.life import life_figure

        if self._lives is None:
            raise InputError(f"There is no life to plot. {self.reason}")
        return life_figure(self._lives, self.horizon, self.risk, self.next_inspection, self._unit)

    def __repr__(self) -> str:
        lines = [textwrap.fill(text, 100) for text in self._sentences()]
        return page_of([with_warnings(lines, self.warnings)])

    def _sentences(self) -> list[str]:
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
        if self.next_inspection is None:
            return [head, self.reason]
        advice = f"The risk of failure is above {100 * self.risk:g}% already: act now."
        if self.next_inspection:
            day = f", by {self.next_inspection_date}," if self.next_inspection_date else ""
            advice = (
                f"Inspect again within {number(self.next_inspection, 3)} {self._unit}{day} to keep "
                f"the risk of failure before then under {100 * self.risk:g}%."
            )
        return [head, advice, self.reason]

    @staticmethod
    def _quantile(draws: Float[np.ndarray, " draw"], share: float) -> float:
        return float(np.quantile(draws, share, method="inverted_cdf"))
