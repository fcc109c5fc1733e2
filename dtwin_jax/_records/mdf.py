"""ASAM MDF, versions 3 and 4, in which each group of channels has its own clock."""

import gc
import sys
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from .arrays import from_variables
from .formats import require
from .options import Options, check_size
from .table import Table
from .variables import Variable, escaped

_TIME = 1  # of the things that a group may be sampled by, such as angle or distance


def read_mdf(path: Path, source: str, options: Options) -> Table:
    asammdf = require("asammdf", "mdf", source)
    found, skipped = {}, []
    with path.open("rb") as stream, _opened(asammdf, stream) as file:
        sizes = (len(group.channels) * group.channel_group.cycles_nr for group in file.groups)
        check_size(source, values=sum(sizes))
        origin = file.header.start_time.timestamp()
        for number, group in enumerate(file.groups):
            master = file.masters_db.get(number)
            timed = master is not None and getattr(group.channels[master], "sync_type", 1) == _TIME
            others = [
                (None, number, n) for n in range(len(group.channels)) if n != master or not timed
            ]
            for signal in file.select(others, ignore_value2text_conversions=True) if others else ():
                name = f"group{number + 1}/{escaped(signal.name)}"
                if signal.samples.dtype.kind not in "biuf" or signal.samples.ndim != 1:
                    skipped.append(name)
                    continue
                if len(signal.samples) < group.channel_group.cycles_nr:
                    raise ValueError(f"{signal.name} has fewer samples than it states")
                values = signal.samples.astype(float)
                if signal.invalidation_bits is not None:
                    values[np.asarray(signal.invalidation_bits, bool)] = np.nan
                time = np.array(signal.timestamps, float) if timed else None
                found[name] = Variable(values, signal.unit, time, origin)
    return from_variables(found, source, options, skipped)


def _opened(asammdf: Any, stream: BinaryIO) -> Any:
    hook, sys.unraisablehook = sys.unraisablehook, lambda _: None
    try:
        try:
            return asammdf.MDF(stream)
        except Exception as error:
            problem = str(error)
        # What the library has half built prints a traceback when it is collected.
        gc.collect()
        raise ValueError(problem)
    finally:
        sys.unraisablehook = hook
