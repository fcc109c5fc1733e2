"""The library that the `[library]` and `[unknowns]` tables of a model file ask for."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

from .._errors import InputError, check_keys
from .._model import Model, tables_of
from .library import Library, check_size, own_terms

_KEYS = ("families", "degree", "terms", "force", "forbid", "positive", "negative")


def library_of(model: Model) -> Library:
    table = tables_of(model).get("library") or {}
    unknowns = tables_of(model).get("unknowns") or {}
    check_keys(table, _KEYS, "[library]")
    for key in _KEYS[2:]:
        check_size(len({*_entries(table, key)}))
    library = Library(model, ())
    fallback = ["default", "polynomial"] if "degree" in table else ["default"]
    for name in _texts(table.get("families", fallback), "families"):
        if name in ("default", "elements", "paper"):
            library += getattr(Library, name)(model)
        elif name == "polynomial":
            library += Library.polynomial(model, table.get("degree", 3))
        else:
            library += Library.family(model, name)
    for equation, entries in itertools.groupby(_entries(table, "terms"), lambda entry: entry[0]):
        library += own_terms(model, [text for _, text in entries], unknowns, equation)
    if unused := set(unknowns) - {unknown.name for unknown in library._unknowns}:
        raise InputError(
            f"No term uses the unknown {min(unused)!r}. Add its term to terms under [library]."
        )
    for equation, text in _entries(table, "force"):
        library = library.force(text, equation)
    for key, sign in (("positive", 1), ("negative", -1)):
        for equation, text in _entries(table, key):
            library = library.with_sign(text, sign, equation)
    for equation, text in _entries(table, "forbid"):
        library = library.forbid(text, equation)
    return library


def _entries(table: Mapping[str, Any], key: str) -> Iterator[tuple[str | None, str]]:
    """A list applies to every equation; a table of lists, to the equations it names."""
    value = table.get(key, [])
    for equation, texts in value.items() if isinstance(value, Mapping) else [(None, value)]:
        for text in _texts(texts, key):
            yield equation, text


def _texts(value: Any, key: str) -> list[str]:
    values = [value] if isinstance(value, str) else value
    if not isinstance(values, list) or not all(isinstance(each, str) for each in values):
        raise InputError(f"{key} under [library] must be a list of quoted texts, not {value!r}.")
    return values
