"""A twin's stored form: each key by name, and one migration per version."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._candidates import Flaw, Parameter, Term, Unknown
from .._candidates.diffusion import DiffusionTerm
from .._errors import Caveat
from .._model import Model, physics_of, tables_of, variation
from .._pace.posterior import Course
from .._storage import Format, check_shapes
from .._surroundings import Colour, Fault, Load, white_loads
from .._terms import show, symbol
from .assessment import Assessment
from .findings import Findings
from .spectrum import Spectrum
from .verdict import VERDICTS, verdict_by_chance

# Keys are stored under these names whatever a field is called, so none may be renamed here.
_PLAIN = (
    *("method", "changed", "diffusion", "sensor_noise", "input_noise"),
    *("input_shape", "longest_step", "sample_step", "sample_count", "ranges", "points", "fit"),
    *("verdict", "advice", "feedback", "as_built", "sticking"),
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
    "measurement": ("name", "channel", "kind", "pip", "mean", "sd", "values"),
    "loads": ("equation", "kind", "pip", "values"),
}
_COLOUR = {
    "drift": "hidden hidden",
    "noise": "hidden",
    "forces": "equation hidden",
    "final": "hidden",
}


def _from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """Offsets became one kind of flaw, and a twin may come from a fleet."""
    offsets = content.pop("sensor_offsets")
    flaws = [{"expression": "1", "sensor": name, "kind": "offset"} for name in offsets]
    values = np.array([*offsets.values()], float)
    return {**content, "flaws": flaws, "flaw_values": values, "courses": {}}


def _from_version_2(content: dict[str, Any]) -> dict[str, Any]:
    """A verdict leads, and flaws and loads are listed. Offsets were stored without their doubt."""
    verdict, advice = verdict_by_chance(
        content["changed"], content["selected"].any(), [row["code"] for row in content["caveats"]]
    )
    return {
        **content,
        "verdict": verdict,
        "advice": advice,
        "measurement": [],
        "loads": [vars(load) for load in white_loads(content["diffusion"])],
        "colour": Colour.none(len(content["nominal"]["equations"]))._asdict(),
        "feedback": False,
        "as_built": None,
        "spectra": {},
        "assessment": None,
    }


def _from_version_3(content: dict[str, Any]) -> dict[str, Any]:
    """Terms may be parameters or elements, which may have states, and friction may stick."""
    return {**content, "numbers": [], "loops": {}, "added": [], "sticking": False}


TWIN = Format("twin", migrations=(_from_version_1, _from_version_2, _from_version_3))


def packed(found: Findings) -> dict[str, Any]:
    content = {key: getattr(found, key) for key in (*_PLAIN, *_ARRAYS)}
    for key, names in _TABLES.items():
        content[key] = [
            {n: show(row.expression) if n == "expression" else getattr(row, n) for n in names}
            for row in getattr(found, key)
        ]
    content["numbers"] = [k for k, term in enumerate(found.terms) if isinstance(term, Parameter)]
    content["loops"] = {
        t.name: [u.name for u in t.unknowns]
        for t in found.terms
        if t.name in found.added and t.unknowns
    }
    content["added"] = list(found.added)
    content["courses"] = {name: course.packed() for name, course in found.courses.items()}
    content["assessment"] = found.assessment and found.assessment.packed()
    content["colour"] = {key: getattr(found.colour, key) for key in _COLOUR}
    content["spectra"] = {name: each._asdict() for name, each in found.spectra.items()}
    return {"nominal": tables_of(found.nominal), **content}


def unpacked_courses(nominal: Model, content: Mapping[str, Any]) -> dict[str, Course]:
    def parse(text: str) -> Any:
        return physics_of(nominal).parse(text, "A term")

    return {name: Course.unpacked(course, parse) for name, course in content.items()}


def unpacked_terms(nominal: Model, content: Mapping[str, Any]) -> tuple[Term, ...]:
    unknowns = _table(nominal, content, "unknowns", Unknown)
    numbers, loops, terms = content["numbers"], content["loops"], []
    rows = [
        row | {"expression": "1"} if k in numbers else row for k, row in enumerate(content["terms"])
    ]
    for k, term in enumerate(_table(nominal, {**content, "terms": rows}, "terms", Term)):
        if k in numbers:
            name = content["terms"][k]["expression"]
            variation.nominal_value(physics_of(nominal), name)  # raises for one that it lacks
            terms.append(Parameter(**vars(term) | {"expression": symbol(name)}))
        elif term.name in loops:
            own = tuple(each for each in unknowns if each.name in loops[term.name])
            terms.append(dataclasses.replace(term, unknowns=own))
        else:
            terms.append(term.holding(unknowns))
    return tuple(terms)


def _table(nominal: Model, content: Mapping[str, Any], key: str, kind: Any) -> tuple[Any, ...]:
    physics, inner = physics_of(nominal), [row["name"] for row in content["unknowns"]]

    def entry(name: str, value: Any) -> Any:
        if name == "expression":
            return physics.parse(value, "A term", [*inner, *physics.layout.highest])
        return tuple(map(tuple, value)) if name == "loads" else value

    return tuple(kind(**{n: entry(n, row[n]) for n in _TABLES[key]}) for row in content[key])


def unpacked(content: Mapping[str, Any]) -> Findings:
    """From content of the current version. Content that breaks the schema raises."""
    nominal = Model(content["nominal"])
    table = functools.partial(_table, nominal, content)
    found = Findings(
        nominal=nominal,
        terms=unpacked_terms(nominal, content),
        flaws=table("flaws", Flaw),
        unknowns=table("unknowns", Unknown),
        diffusion_terms=table("diffusion_terms", DiffusionTerm),
        caveats=table("caveats", Caveat),
        measurement=table("measurement", Fault),
        loads=table("loads", Load),
        assessment=content["assessment"] and Assessment.unpacked(content["assessment"]),
        colour=Colour(**{key: content["colour"][key] for key in _COLOUR}),
        spectra={name: Spectrum.unpacked(each) for name, each in content["spectra"].items()},
        added=tuple(content["added"]),
        courses=unpacked_courses(nominal, content["courses"]),
        **{key: content[key] for key in (*_PLAIN, *_ARRAYS)},
    )
    _check(found)
    return found


def _check(found: Findings) -> None:
    sizes = {"statistic": 4, "score": 2, "state": len(found.nominal.states)}
    sizes |= {"term": len(found.terms), "flaw": len(found.flaws), "unknown": len(found.unknowns)}
    sizes |= {"diffusion": len(found.diffusion_terms), "equation": len(found.nominal.equations)}
    check_shapes(found, _ARRAYS, sizes)
    check_shapes(found.colour, _COLOUR, sizes)
    if not set(found.added) <= set(found.nominal.equations):
        raise ValueError("an element has a state that the model lacks")
    if found.verdict not in VERDICTS:
        raise ValueError("the verdict is not one of the four")
    if {name for term in found.terms for name in term.equations} - set(found.nominal.equations):
        raise ValueError("a term acts in an equation that the model lacks")
