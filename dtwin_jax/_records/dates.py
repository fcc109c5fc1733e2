"""Dates and times of day written as text."""

import functools
import re
from datetime import datetime

import numpy as np
from jaxtyping import Float

from .._errors import InputError
from .clock import Samples
from .record import remedy

# Each stamp: its day if days come first, its day if months do, its second of the day, its
# nanosecond. They stay apart so that no digit is lost, and a day is 0 where there is no date.
Stamps = Float[np.ndarray, "samples 4"]
NO_STAMP = (np.nan,) * 4

_STAMP = re.compile(
    r"(\d{1,4}[-/.](?:\d\d?|[a-z]{3})[-/.]\d{1,4}(?!\d))?[t_, ]*"
    r"(?:(\d{1,4}):(\d\d)(?::(\d\d))?(?:([.,:])(\d{1,18}))? ?([ap]m)?"
    r" ?(?:z|utc|gmt)?(?:([+-])(\d\d):?(\d\d)?)?)?",
    re.IGNORECASE,
)


def is_stamp(text: str) -> bool:
    return parse_stamp(text) is not None


def parse_stamp(text: str) -> tuple[float, float, float, float] | None:
    match = _STAMP.fullmatch(text.strip())
    if match is None or not (match[1] or match[2]):
        return None
    date, hour, minute, second, mark, fraction, half, sign, zone_hour, zone_minute = match.groups()
    days = _days(date) if date else (0.0, 0.0)
    if days[0] != days[0] and days[1] != days[1]:
        return None
    if fraction and second is None:
        hour, minute, second = 0, hour, minute
    hours = int(hour or 0) % 12 + 12 * (half.lower() == "pm") if half else int(hour or 0)
    seconds = 3600 * hours + 60 * int(minute or 0) + int(second or 0)
    if sign:
        seconds -= int(sign + "1") * (3600 * int(zone_hour) + 60 * int(zone_minute or 0))
    # After a colon, loggers count milliseconds.
    digits = (fraction or "").rjust(3 if mark == ":" else 0, "0")
    return (*days, seconds, int(digits[:9].ljust(9, "0")))


@functools.lru_cache(maxsize=256)
def _days(date: str) -> tuple[float, float]:
    def ordinal(order: str) -> float:
        for form in ("%Y-%m-%d", f"{order}-%Y", f"{order}-%y", "%d-%b-%Y", "%d-%b-%y"):
            try:
                return datetime.strptime(re.sub("[/.]", "-", date), form).toordinal()
            except ValueError:
                continue
        return np.nan

    return ordinal("%d-%m"), ordinal("%m-%d")


def stamps_to_seconds(
    stamps: Stamps, day_first: bool | None, what: str, notes: list[str]
) -> tuple[Samples, float]:
    """Seconds from the first stamp, and that stamp in seconds since 1970 or since midnight.

    The order of day and month is asked for only if it changes the elapsed time.
    """
    known = ~np.isnan(stamps[:, 2])
    first = stamps[known.argmax()]
    orders = (0, 1) if day_first is None else (0 if day_first else 1,)
    orders = [n for n in orders if not np.isnan(stamps[known, n]).any()]
    days = [stamps[:, n] - first[n] for n in orders]
    if not days or not np.array_equal(days[0], days[-1], equal_nan=True):
        problem = "can be read with the day or the month first" if days else "do not fit one order"
        raise InputError(
            f"{what} has dates that {problem}. Write them as 2025-01-31, or "
            f"{remedy('day_first=true or day_first=false')}."
        )
    seconds = 86400 * days[0] + stamps[:, 2] - first[2]
    midnights = np.diff(seconds, prepend=0) < -82800
    if first[0] == 0 and midnights.any():
        seconds += 86400 * np.cumsum(midnights)
        notes.append("The time of day passes midnight, and is counted on into the next day.")
    day = first[orders[0]] and first[orders[0]] - datetime(1970, 1, 1).toordinal()
    origin = float(86400 * day + first[2] + first[3] / 1e9)
    return (seconds * 1e9 + (stamps[:, 3] - first[3])) / 1e9, origin
