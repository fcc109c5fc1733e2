"""Which of a file's arrays form one record, what they are called, and which share a clock."""

import math
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .._errors import InputError, suggest
from .clocks import overlap
from .options import MAX_VALUES, Options
from .record import listing, remedy
from .units import time_unit_of
from .variables import GENERIC, SLASH, Variable, escaped, leaf_name

_RUN = re.compile(r"(?:run|test|trial|exp(?:eriment)?)_?\d+", re.IGNORECASE)


def chosen(
    arrays: dict[str, Variable], source: str, options: Options, notes: list[str]
) -> dict[str, Variable]:
    """The arrays that form one record, or a refusal that lists what there is to choose from."""
    if options.groups:
        every, arrays = arrays, {}
        for group in (group.strip("/") for group in options.groups):
            prefix = escaped(f"{group}/")
            members = {p: v for p, v in every.items() if escaped(f"{p}/").startswith(prefix)}
            if not members:
                raise _choice(f"there is no {group!r}", every, source, suggest(group, every))
            arrays |= members
    lengths = {p: max(v.shape) for p, v in arrays.items() if len(v.shape) <= 2 and all(v.shape)}
    if not lengths:
        raise InputError(
            f"{source} has no 1-D or 2-D arrays of samples. Save each channel as a plain numeric "
            "array (from a MATLAB table or timeseries too)."
        )
    times = [length for p, length in lengths.items() if time_unit_of(leaf_name(p)) is not None]
    length = max(times or lengths.values())
    # Much shorter arrays are settings, such as a filter's coefficients; square ones are matrices.
    kept = {
        path: arrays[path]
        for path, size in lengths.items()
        if arrays[path].time is not None
        or (size > length / 10 and (size == length or arrays[path].shape != (size, size)))
    }
    if len(kept) < len(arrays):
        others = listing(path for path in arrays if path not in kept)
        notes.append(f"Left out, as not series of {length} samples: {others}.")
    kept = _labelled(kept, options)
    if len({variable.label for variable in kept.values()}) < len(kept) and options.names is None:
        raise _choice("its arrays repeat their names, as separate runs do", kept, source)
    clocks = [keeper(clock) for clock in by_clock(kept)]
    if len(clocks) > 1:
        spans = [_span(clock) for clock in clocks]
        if None in spans:
            raise _choice("its arrays differ in length", kept, source)
        if not overlap([span for span in spans if span]):
            raise _choice("its arrays are sampled at times that do not overlap", kept, source)
    return kept


def _span(variable: Variable) -> tuple[float, float] | None:
    origin = variable.origin or 0.0
    return (
        None if variable.time is None else (origin + variable.time[0], origin + variable.time[-1])
    )


def _labelled(arrays: dict[str, Variable], options: Options) -> dict[str, Variable]:
    """The arrays with their channels' names as `label`. Signals that share a name get another."""
    uses = Counter(map(leaf_name, arrays))
    signals = [path for path in arrays if leaf_name(path).casefold() in GENERIC]
    if options.names is not None or not any(uses[leaf_name(path)] > 1 for path in signals):
        signals = []
    if any(_RUN.fullmatch(_owner(path)) and not arrays[path].label for path in signals):
        signals = []
    labelled: dict[str, Variable] = {}
    firsts: dict[str, Variable] = {}
    for path, variable in arrays.items():
        name = (variable.label or _owner(path)) if path in signals else leaf_name(path)
        # A link, or each structure's copy of the time, repeats an array under its own name.
        if options.names is not None or name not in firsts or not _equal(variable, firsts[name]):
            labelled[path] = replace(variable, label=name)
        firsts.setdefault(name, variable)
    return _with_own_times(labelled, arrays, signals)


def _owner(path: str) -> str:
    """The name of the structure that holds a signal, with its number if that holds several."""
    parts = [part for part in path.split("/") if part.casefold() not in GENERIC]
    named = [n for n, part in enumerate(parts) if not part.isdigit()]
    return "_".join(parts[named[-1] if named else 0 :] or [path]).replace(SLASH, "/")


def _equal(one: Variable, other: Variable) -> bool:
    if one.shape != other.shape or math.prod(one.shape) > MAX_VALUES or not _together(one, other):
        return False
    first, second = np.asarray(one.data), np.asarray(other.data)
    return np.array_equal(first, second, equal_nan=first.dtype.kind == second.dtype.kind == "f")


def _with_own_times(
    labelled: dict[str, Variable], arrays: dict[str, Variable], signals: list[str]
) -> dict[str, Variable]:
    """If each signal's structure holds a time, the signals with those times and without them."""
    times = {
        p.rpartition("/")[0]: p for p in arrays if leaf_name(p).casefold() == "time" and "/" in p
    }
    timed = {}
    for path in (path for path in signals if path in labelled):
        owner = max((o for o in times if path.startswith(f"{o}/")), key=len, default=None)
        if owner is None or arrays[times[owner]].shape != (max(arrays[path].shape),):
            return labelled
        time = np.asarray(arrays[times[owner]].data, float).ravel()
        timed[path] = replace(labelled[path], time=time)
    if not timed:
        return labelled
    rest = {p: v for p, v in labelled.items() if time_unit_of(v.label) is None}
    return rest | timed


def _choice(
    problem: str, arrays: Mapping[str, Variable], source: str, hint: str = ""
) -> InputError:
    held = [f"{path} ({'×'.join(map(str, variable.shape))})" for path, variable in arrays.items()]
    more = f" and {len(held) - 30} more" if len(held) > 30 else ""
    return InputError(
        f"{source}: {problem}. It holds {', '.join(held[:30])}{more}. To choose, "
        + remedy('group="NAME" or group=["NAME", ...]')
        + f".{hint}"
    )


def by_clock(arrays: Mapping[str, Variable]) -> list[dict[str, Variable]]:
    """The arrays that share their instants. One without a time joins the first of its length."""
    clocks: list[dict[str, Variable]] = []
    for path, variable in arrays.items():
        for clock in clocks:
            if _together(variable, keeper(clock)):
                clock[path] = variable
                break
        else:
            clocks.append({path: variable})
    return clocks


def keeper(clock: dict[str, Variable]) -> Variable:
    """The array that has the time of all these, if any has."""
    return min(clock.values(), key=lambda variable: variable.time is None)


def _together(one: Variable, other: Variable) -> bool:
    if max(one.shape) != max(other.shape):
        return False
    if one.time is None or other.time is None:
        return True
    lead = 0.0 if one.origin is None or other.origin is None else one.origin - other.origin
    slack = 1e-3 * np.ptp(one.time) / len(one.time)
    return bool(np.allclose(one.time + lead, other.time, rtol=0, atol=slack))
