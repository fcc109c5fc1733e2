"""A twin's stored form: each key by name, and one migration per version."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._candidates import Flaw, Term, Unknown
from .._errors import Caveat
from .._model import Model, physics_of, tables_of
from .._storage import Format
from .._system import DiffusionTerm
from .._terms import show
from .findings import Findings

# Keys are stored under these names whatever a field is called, so none may be renamed here.
_PLAIN = (
    *("method", "changed", "diffusion", "sensor_noise", "input_noise"),
    *("input_shape", "longest_step", "sample_step", "sample_count", "ranges", "points", "fit"),
)
_ARRAYS = {
    "selected": "term",
    "pip": "term",
    "summary": "statistic term",
    "draws": "draw term",
    "unknown_values": "unknown",
    "unknown_draws": "draw unknown",
    "gram": "term term",
    "moment": "term",
    "rungs": "rung term",
    "rung_scores": "rung score",
    "diffusion_values": "diffusion",
    "diffusion_draws": "draw diffusion",
    "flaw_values": "flaw",
    "fit_time": "sample",
    "final_state": "state",
    "final_covariance": "state state",
}
_TABLES = {
    "terms": ("expression", "loads", "cost", "place", "meaning", "forced", "sign"),
    "flaws": ("expression", "sensor", "kind"),
    "unknowns": ("name", "lower", "upper", "mean", "sd"),
    "diffusion_terms": ("first", "second", "expression"),
    "caveats": ("code", "message"),
}


def _offsets_as_flaws(content: dict[str, Any]) -> dict[str, Any]:
    offsets = content.pop("sensor_offsets")
    flaws = [{"expression": "1", "sensor": name, "kind": "offset"} for name in offsets]
    return {**content, "flaws": flaws, "flaw_values": np.array([*offsets.values()], float)}


TWIN = Format("twin", migrations=(_offsets_as_flaws,))


def packed(found: Findings) -> dict[str, Any]:
    content = {key: getattr(found, key) for key in (*_PLAIN, *_ARRAYS)}
    for key, names in _TABLES.items():
        content[key] = [
            {n: show(row.expression) if n == "expression" else getattr(row, n) for n in names}
            for row in getattr(found, key)
        ]
    return {"nominal": tables_of(found.nominal), **content}


def unpacked(content: Mapping[str, Any]) -> Findings:
    """From content of the current version. Content that breaks the schema raises."""
    nominal = Model(content["nominal"])
    physics, inner = physics_of(nominal), [row["name"] for row in content["unknowns"]]

    def entry(name: str, value: Any) -> Any:
        if name == "expression":
            return physics.parse(value, "A term", [*inner, *physics.layout.highest])
        return tuple(map(tuple, value)) if name == "loads" else value

    def table(key: str, kind: Any) -> tuple[Any, ...]:
        return tuple(kind(**{n: entry(n, row[n]) for n in _TABLES[key]}) for row in content[key])

    unknowns = table("unknowns", Unknown)
    found = Findings(
        nominal=nominal,
        terms=tuple(term.holding(unknowns) for term in table("terms", Term)),
        flaws=table("flaws", Flaw),
        unknowns=unknowns,
        diffusion_terms=table("diffusion_terms", DiffusionTerm),
        caveats=table("caveats", Caveat),
        **{key: content[key] for key in (*_PLAIN, *_ARRAYS)},
    )
    _check(found)
    return found


def _check(found: Findings) -> None:
    sizes = {"statistic": 4, "score": 2, "state": len(found.nominal.states)}
    sizes |= {"term": len(found.terms), "flaw": len(found.flaws), "unknown": len(found.unknowns)}
    sizes |= {"diffusion": len(found.diffusion_terms)}
    for key, axes in _ARRAYS.items():
        for axis, size in zip(axes.split(), getattr(found, key).shape, strict=True):
            if sizes.setdefault(axis, size) != size:
                raise ValueError(f"{key} has the wrong shape")
    if {name for term in found.terms for name in term.equations} - set(found.nominal.equations):
        raise ValueError("a term acts in an equation that the model lacks")
