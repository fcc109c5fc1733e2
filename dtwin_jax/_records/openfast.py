"""OpenFAST's binary output: a short header, then a row of values for each instant."""

from pathlib import Path
from typing import Any

import numpy as np

from .options import Options, check_size
from .table import Column, Table

_PACKED_TIME, _UNPACKED, _STATED_WIDTH = 1, 3, 4  # the versions that differ from version 2


def read_openfast(path: Path, source: str, options: Options) -> Table:
    with path.open("rb") as file:

        def take(kind: str, count: int = 1) -> Any:
            size = np.dtype(kind).itemsize * count
            if not 0 <= size <= path.stat().st_size - file.tell():
                raise ValueError("it ends before its data do")
            return np.frombuffer(file.read(size), kind)

        (version,) = take("<i2")
        width = int(take("<i2")[0]) if version == _STATED_WIDTH else 10
        channels, samples = take("<i4", 2).tolist()
        check_size(source, values=channels * samples, columns=channels)
        timing = take("<f8", 2)
        slopes, offsets = (
            (1, 0) if version == _UNPACKED else take("<f4", 2 * channels).reshape(2, -1)
        )
        take("u1", int(take("<i4")[0]))  # the description
        names, units = take(f"S{width}", 2 * (channels + 1)).reshape(2, -1)[:, 1:]
        if version == _PACKED_TIME:
            time = (take("<i4", samples) - timing[1]) / timing[0]
        else:
            time = timing[0] + timing[1] * np.arange(samples)
        stored = take("<f8" if version == _UNPACKED else "<i2", samples * channels)
    values = (stored.reshape(samples, channels).astype(float) - offsets) / slopes
    columns = [
        Column(name.decode("latin-1").strip(), column.copy(), unit.decode("latin-1").strip(" ()"))
        for name, unit, column in zip(names, units, values.T, strict=True)
    ]
    if version != _PACKED_TIME:
        return Table(columns, time=time)
    # As a column, the time has its rounding undone.
    return Table([Column("Time", time, "s"), *columns])
