"""miniSEED, versions 2 and 3, in which each trace is a list of evenly sampled segments."""

from pathlib import Path

import numpy as np

from .arrays import from_variables
from .formats import require
from .options import Options, check_size
from .table import Table
from .variables import Variable, escaped


def read_mseed(path: Path, source: str, options: Options) -> Table:
    pymseed = require("pymseed", "mseed", source)
    content = path.read_bytes()
    sizes = [(each.reclen, each.samplecnt) for each in pymseed.MS3Record.from_buffer(content)]
    if sum(length for length, _ in sizes) < len(content.rstrip(b"\0")):
        raise ValueError("its last record is incomplete")
    check_size(source, values=sum(count for _, count in sizes))
    traces = pymseed.MS3TraceList.from_buffer(content, unpack_data=True)
    codes = [pymseed.sourceid2nslc(trace.sourceid) for trace in traces]
    # The channel's code is name enough, unless several stations or sensors share it.
    short = len({code[-1] for code in codes}) == len(codes)
    found, skipped = {}, []
    for trace, code in zip(traces, codes, strict=True):
        name = escaped(code[-1] if short else "_".join(filter(None, code)))
        segments = [segment for segment in trace if segment.sampletype != "t" and segment.samprate]
        if not segments:
            skipped.append(name)
            continue
        start = segments[0].starttime
        times = [
            (s.starttime - start) / 1e9 + np.arange(s.numsamples) / s.samprate for s in segments
        ]
        values = np.concatenate([segment.np_datasamples for segment in segments])
        found[name] = Variable(values, "", np.concatenate(times), start / 1e9)
    return from_variables(found, source, options, skipped)
