"""The one entry point for reading records."""

from typing import Any

from .record import Record


def read(source: Any, *, rate: float | None = None, time: str | None = None) -> Record:
    import pandas as pd

    frame = pd.read_csv(source, float_precision="round_trip")
    columns = {str(name): frame[name].to_numpy() for name in frame}
    return Record(columns.pop(time or "t", None), columns, rate=rate, source=str(source))
