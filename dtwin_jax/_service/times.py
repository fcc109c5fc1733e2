"""When an inspection was made: a number or a date."""

import math
import numbers
from collections.abc import Iterable, Mapping
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np

from .._errors import InputError

At = float | date | str  # text is an ISO date

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def checked_times(given: Any) -> list[At]:
    """From one time or several. Numeric text becomes a number, and a datetime64 a date."""
    if isinstance(given, np.ndarray):
        given = np.atleast_1d(given)
    several = isinstance(given, Iterable) and not isinstance(given, (str, bytes, Mapping))
    return [_checked(value) for value in (given if several else [given])]


def _checked(given: Any) -> At:
    value = given
    if isinstance(value, np.datetime64):
        by_day = np.datetime_data(value.dtype)[0] in ("Y", "M", "W", "D")
        value = value.astype("datetime64[D]" if by_day else "datetime64[us]").item()
    elif isinstance(value, str):
        value = _from_text(value.strip())
    if isinstance(value, numbers.Real) and not isinstance(value, (bool, np.timedelta64)):
        if abs(float(value)) < 1e300:
            return int(value) if isinstance(value, numbers.Integral) else float(value)
    elif isinstance(value, (date, str)) and value == value:  # pandas' NaT is a datetime
        return value
    raise InputError(
        f"{given!r} is not a service time. Give a finite number, or a date such as 2026-03-01 "
        "or 2026-03-01T14:30."
    )


def _from_text(text: str) -> At | None:
    try:
        number = float(text)
        return int(number) if number.is_integer() else number
    except ValueError:
        try:
            datetime.fromisoformat(text)
        except ValueError:
            return None
        return text


def is_date(at: At) -> bool:
    return isinstance(at, (date, str))


def _instant(at: date | str) -> datetime:
    moment = datetime.fromisoformat(at if isinstance(at, str) else at.isoformat())
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def elapsed(at: At, origin: At | None = None) -> float:
    """A number as it is; a date as days since `origin`, or since 1970."""
    if not isinstance(at, (date, str)):
        return float(at)
    start = _instant(origin) if isinstance(origin, (date, str)) else _EPOCH
    return (_instant(at) - start) / timedelta(days=1)


def date_after(at: At, days: float | None) -> date | None:
    """None unless `at` is a date and the calendar reaches that far."""
    if days is None or not math.isfinite(days) or not isinstance(at, (date, str)):
        return None
    try:
        return (_instant(at) + timedelta(days=days)).date()
    except OverflowError:
        return None


def plain(at: At) -> float | str:
    return at.isoformat() if isinstance(at, date) else at


def shown(at: At) -> str:
    return str(plain(at)) if is_date(at) else f"{at:.10g}"


def packed(at: At) -> Any:
    return {"date": at.isoformat()} if isinstance(at, date) else at


def unpacked(stored: Any) -> At:
    if not isinstance(stored, dict):
        return _checked(stored)
    return (datetime if "T" in stored["date"] else date).fromisoformat(stored["date"])
