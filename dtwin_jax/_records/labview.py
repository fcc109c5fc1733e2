"""LabVIEW's two formats, TDMS and LVM."""

from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .arrays import from_variables
from .clock import origin_of
from .encoding import decode_text
from .formats import require
from .options import Options
from .record import listing, remedy, to_seconds
from .table import Table
from .units import seconds_in
from .variables import Variable, escaped


def read_tdms(path: Path, source: str, options: Options) -> Table:
    with path.open("rb") as stream:
        file = require("nptdms", "labview", source).TdmsFile.read(stream)
    if file.file_status.incomplete_final_segment:
        raise ValueError("its last segment is incomplete")
    found, spectra = {}, []
    for channel in (channel for group in file.groups() for channel in group.channels()):
        about, time = channel.properties, None
        name = f"{escaped(channel.group_name)}/{escaped(channel.name)}"
        scale = seconds_in(options.time_unit or str(about.get("wf_xunit_string") or "s"))
        if "wf_increment" in about:
            if scale is None:
                spectra.append(name)
                continue
            steps = about["wf_increment"] * np.arange(len(channel))
            time = (about.get("wf_start_offset", 0.0) + steps) * float(scale)
        unit = str(about.get("unit_string", ""))
        found[name] = Variable(channel[:], unit, time, _start(about))
    if spectra and not found:
        raise InputError(
            f"{source} holds no channels over time: the axis of {listing(spectra)} has no unit of "
            "time. If it should, " + remedy('time_unit="UNIT"') + "."
        )
    table = from_variables(found, source, options)
    if spectra:
        table.notes.append(f"Left out, as their axis is not time: {listing(spectra)}.")
    return table


def _start(about: dict[str, Any]) -> float | None:
    """A waveform's start in seconds since 1970, or since the 1904 that stands for no date."""
    start = about.get("wf_start_time")
    if not isinstance(start, np.datetime64):
        return None
    undated = start < np.datetime64("1905")
    return origin_of(np.array([start - np.datetime64("1904-01-01") if undated else start]))


def read_lvm(path: Path, source: str, options: Options) -> Table:
    # The library's own `read` would load a pickle that lies beside the file.
    text = decode_text(path.read_bytes(), source, options.encoding)
    # LabVIEW ends every line, and the library would pad a broken one.
    if not text.endswith("\n"):
        raise ValueError(f"line {len(text.splitlines())}, the last, does not end")
    content = require("lvm_read", "labview", source).read_str(text.rstrip("\n") + "\n")
    found, count = {}, content["Segments"]
    layout = content.get("X_Columns", "One")
    for number in range(count):
        segment = content[number]
        data, names = segment["data"], segment["Channel names"]
        channels = [n for n, name in enumerate(names) if name not in ("X_Value", "Comment")]
        for order, n in enumerate(channels):
            # With a time column for each channel, the header too has two cells for each.
            cell = 2 * order if layout == "Multi" else order
            if layout == "No":
                time = segment["X0"][cell] + segment["Delta_X"][cell] * np.arange(len(data))
            else:
                time, _, _ = to_seconds(
                    data[:, n - 1 if layout == "Multi" else 0], "X_Value", "s", source
                )
            unit = "".join(segment.get("Y_Unit_Label", [])[cell : cell + 1])
            found.setdefault(escaped(names[n]), []).append(Variable(data[:, n], unit, time))
    variables = {}
    for name, parts in found.items():
        time = np.concatenate([part.time for part in parts])
        # Segments that follow on are one run, written in pieces.
        if len(parts) == 1 or (np.diff(time) > 0).all():
            values = np.concatenate([part.data for part in parts])
            variables[name] = Variable(values, parts[0].unit, time)
        else:
            variables |= {f"segment{n}/{name}": part for n, part in enumerate(parts, 1)}
    table = from_variables(variables, source, options)
    if any(np.isnan(variable.data).any() for variable in variables.values()):
        table.notes.append("Cells that are absent or hold no number are read as missing samples.")
    return table
