"""The arrays of a binary file or a mapping, each under its path, such as `run1/x`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .clock import Samples

SLASH = "\N{DIVISION SLASH}"
# Parts of a path that say nothing about what an array holds.
GENERIC = {"values", "value", "data", "signals", "y_values"}


@dataclass(frozen=True)
class Variable:
    """An array of a file, not necessarily loaded yet, with the time that the format gives it."""

    data: Any
    unit: str = ""
    time: Samples | None = None
    origin: float | None = None
    label: str = ""  # the name that its structure gives it, as Simulink's signals have

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(size for size in self.data.shape if size != 1)


def flatten(value: Any, path: str, found: dict[str, Variable]) -> dict[str, Variable]:
    """Add the arrays in nested mappings, structures and MATLAB cells to `found`."""
    prefix = f"{path}/" if path else ""
    if isinstance(value, Mapping):
        children = value.items()
    else:
        value = np.asanyarray(value)
        # MATLAB's objects come as structures of numbers that only point to their content.
        if type(value).__name__ == "MatlabOpaque":
            value = np.array(None)
        nested = value.dtype == object and value.size and isinstance(value.flat[0], np.ndarray)
        if value.dtype.names:
            children = ((name, value[name]) for name in value.dtype.names)
        elif nested and value.size == 1:
            return flatten(value.flat[0], path, found)
        elif nested:
            children = enumerate(value.ravel(order="F"), 1)
        else:
            found[path or "array"] = Variable(value)
            return found
    for name, child in children:
        flatten(child, prefix + escaped(name), found)
    return found


def with_texts(found: dict[str, Variable], texts: Mapping[str, str]) -> dict[str, Variable]:
    """The variables with the label and the unit that stand beside them in their structure."""
    fields = {path.casefold(): text.strip() for path, text in texts.items()}
    described = {}
    for path, variable in found.items():
        if leaf_name(path).casefold() in GENERIC:
            # Version 7.3 files signals(2).values as signals/values/2.
            owner, number = re.split(r"/?[^/]+(?=(?:/\d+)?$)", path.casefold(), maxsplit=1)
            label, unit = (
                next(filter(None, (fields.get(f"{owner}/{key}{number}") for key in keys)), "")
                for keys in (("label", "name", "title"), ("unit", "units"))
            )
            variable = replace(variable, label=label, unit=variable.unit or unit)
        described[path] = variable
    return described


def escaped(name: Any) -> str:
    """A name such as `v [m/s]` or `Dev1/ai0` as one part of a path."""
    return str(name).replace("/", SLASH)


def leaf_name(path: str) -> str:
    """The last part of a path that is more than a cell's number."""
    parts = path.split("/")
    name = next((part for part in reversed(parts) if not part.isdigit()), parts[-1])
    return name.replace(SLASH, "/")
