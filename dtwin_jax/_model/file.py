"""Read the tables of a TOML model file, as people save it."""

import os
import re
import tomllib
from typing import Any

from .._errors import InputError, suggest
from .._records import decode_text

MAX_BYTES = 2**20
TABLES = (
    "inputs",
    "equations",
    "structure",
    "fields",
    "domain",
    "parameters",
    "units",
    "columns",
    "record",
    "library",
    "unknowns",
    "filter",
    "spectral",
    "measurement",
    "loads",
)


def read_tables(path: str | os.PathLike[str]) -> dict[str, Any]:
    source = os.fspath(path)
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read the model file {source}: {error.strerror}.") from None
    if len(data) > MAX_BYTES:
        raise InputError(
            f"{source} is larger than 1 MiB, the limit for a model file. Is it a record? "
            "The model comes first."
        )
    text = re.sub(r"\r\n?", "\n", decode_text(data, source))
    tables: dict[str, Any] = {}
    for key, value in _toml(text, source).items():
        name = key.casefold()
        if name not in TABLES or name in tables:
            raise InputError(
                f"{source}: {key!r} is not a part of a model file, or occurs twice."
                f"{suggest(key, TABLES)} The parts are {', '.join(TABLES)}."
            )
        if isinstance(value, dict) and isinstance(value.get("inputs"), list):
            raise InputError(f"{source}: move the line inputs = [...] above the first [table].")
        if name != "inputs" and not isinstance(value, dict):
            raise InputError(f"{source}: {key} must be a table. Start it with a line [{name}].")
        tables[name] = value
    if "equations" in tables and tables.keys() & {"structure", "fields"}:
        raise InputError(f"{source}: give only one of [equations], [structure] and [fields].")
    return tables


def _toml(text: str, source: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError):
        repaired = "\n".join(map(_plain, text.split("\n")))
    try:
        return tomllib.loads(repaired)
    except RecursionError:
        raise InputError(f"{source} nests brackets too deeply to be a model file.") from None
    except ValueError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip()[:100] if place else ""
        raise InputError(
            f"{source} is not valid TOML: {error}. {f'The line is: {line}  ' if line else ''}"
            "Write name = value, with equations and names that hold primes in double quotes, and "
            "decimals with a point."
        ) from None


def _plain(line: str) -> str:
    """Undo a word processor's quotes, spaces and minus signs, and numbers such as .5 and 5."""
    line = re.sub(r"[\u00a0\u2009\u202f\u3000]", " ", line)
    line = re.sub(r"[\u200b\ufeff\x1a]", "", re.sub("[−–]", "-", line))
    # Quotes that open or close a value; one that stands inside it is a double prime.
    line = re.sub(r"(^\s*|[=\[,{]\s*)[“„”](.*?)[”“](?=\s*(?:$|[#,\]}]))", r'\1"\2"', line)
    line = re.sub(r"^(\s*\w+\s*=\s*[+-]?)\.(?=\d)", r"\g<1>0.", line)
    return re.sub(r"^(\s*\w+\s*=\s*[+-]?\d+)\.(?!\d)", r"\1.0", line)
