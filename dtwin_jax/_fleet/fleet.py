"""The public face of a fleet, and its stored form."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._candidates import Term
from .._errors import Caveat, InputError
from .._findings import schema
from .._findings.meaning import number, plus_minus
from .._findings.printout import warning_lines
from .._model import Model, physics_of, tables_of, variation
from .._pace.posterior import Course, packed_term, unpacked_term
from .._service.ledger import read_any
from .._service.timeline import check_model
from .._storage import Format, write_archive
from .._terms import symbol

FLEET = Format("fleet", migrations=())


class Scatter(NamedTuple):
    """A further machine has `term` with probability `share`, with a coefficient of mean ± sd.

    What `label` names, a parameter or the coefficient itself, is `offset` + `scale` × that.
    """

    term: Term
    share: float
    mean: float
    sd: float
    label: str
    offset: float
    scale: float


@dataclass(frozen=True, eq=False, repr=False)
class Fleet:
    """What machines of one type have in common. `fleet` and `load` make one."""

    nominal: Model
    machines: int
    warnings: tuple[Caveat, ...]
    _scatters: Sequence[Scatter]
    _courses: Mapping[str, Course]

    @property
    def scatter(self) -> dict[str, dict[str, float]]:
        """By parameter or term: the `share` of machines that differ, and their `mean` and `sd`."""
        return {
            s.label: {
                "share": s.share,
                "mean": s.offset + s.scale * s.mean,
                "sd": abs(s.scale) * s.sd,
            }
            for s in self._scatters
        }

    @property
    def courses(self) -> dict[str, dict[str, float]]:
        """By damage state or coefficient: how many `machines` show it grow, from `start` to `end`.

        `scatter` is the deviation of the logarithm of a machine's mean rate over that range, and
        `wander` that of its rate at any one place about that mean.
        """
        summaries = {}
        for name, course in self._courses.items():
            scatter, wander = course.deviations()
            extent = {"machines": course.machines, "start": course.began, "end": course.reached}
            summaries[name] = {**extent, "scatter": scatter, "wander": wander}
        return summaries

    def to_dict(self) -> dict[str, Any]:
        """The object that `dtwin fleet --json` prints."""
        caveats = [vars(caveat).copy() for caveat in self.warnings]
        learned = {"scatter": self.scatter, "courses": self.courses}
        return {"machines": self.machines, **learned, "warnings": caveats}

    def save(self, path: str | os.PathLike[str]) -> None:
        content = {
            "nominal": tables_of(self.nominal),
            "machines": self.machines,
            "caveats": [vars(caveat) for caveat in self.warnings],
            "scatters": [s._asdict() | {"term": packed_term(s.term)} for s in self._scatters],
            "courses": {name: course.packed() for name, course in self._courses.items()},
        }
        write_archive(path, FLEET, content)

    def __repr__(self) -> str:
        lines = [
            f"  {label} differs from the nominal model in {row['share']:.0%} of machines, and is "
            f"then {plus_minus(row['mean'], row['sd'])}"
            for label, row in self.scatter.items()
        ]
        lines += [
            f"  {name} goes from {number(row['start'], 3)} to {number(row['end'], 3)} in "
            f"{row['machines']} machines, at a rate that scatters by {row['scatter']:.0%} between "
            f"them and wanders by {row['wander']:.0%} within one"
            for name, row in self.courses.items()
        ]
        lines = lines or ["  None differs from the nominal model, and no damage grows in them."]
        return "\n".join(
            [f"A fleet of {self.machines} machines.", *lines, *warning_lines(self.warnings)]
        )


def unpacked(content: Mapping[str, Any]) -> Fleet:
    nominal, scatters = Model(content["nominal"]), []

    def parse(text: str) -> Any:
        physics = physics_of(nominal)
        return symbol(text) if variation.is_number(physics, text) else physics.parse(text, "A term")

    for row in content["scatters"]:
        term = unpacked_term(row["term"], parse)
        scatters.append(scatter := Scatter(**row | {"term": term}))
        if not (0 < scatter.share < 1 and scatter.sd > 0 and np.isfinite(scatter[-2:]).all()):
            raise ValueError("a term's scatter is out of range")
    caveats = tuple(Caveat(**row) for row in content["caveats"])
    courses = schema.unpacked_courses(nominal, content["courses"])
    return Fleet(nominal, int(content["machines"]), caveats, scatters, courses)


def checked_fleet(given: Any, nominal: Model) -> Fleet:
    """From a fleet or its file."""
    named = isinstance(given, (str, os.PathLike))
    fleet = read_any(given, {FLEET: unpacked, schema.TWIN: schema.unpacked}) if named else given
    title = os.fspath(given) if named else "What was given as the fleet"
    if not isinstance(fleet, Fleet):
        raise InputError(
            f"{title} is not a fleet. Make one from other machines' records, twins or histories "
            "with dtwin fleet, or dt.fleet."
        )
    check_model(nominal, fleet.nominal, title)
    return fleet
