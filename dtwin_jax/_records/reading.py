"""The one entry point for records."""

from pathlib import Path
from typing import Any

from .record import Record
from .units import time_unit_of


def read(source: Any, *, rate: float | None = None, time: str | None = None) -> Record:
    """Read a CSV file with a header."""
    import pandas as pd

    frame = pd.read_csv(source, float_precision="round_trip")
    record = Record(None, dict(frame.items()), source=Path(source).name)
    time = time or next((name for name in record.channels if time_unit_of(name) is not None), None)
    record = record.with_time(time) if time else record
    return record.with_rate(rate) if rate else record
