"""Ask the product about a system, with its defaults and through its public interface."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import dtwin_jax as dt

from .systems import System

TIME_LIMIT = 120.0  # CPU seconds, compiling included


@dataclass(frozen=True)
class Found:
    """A selected term."""

    term: str
    equations: Mapping[str, float]
    mean: float
    sd: float
    lower: float
    upper: float


@dataclass(frozen=True)
class Answer:
    terms: Sequence[Found] = ()
    unknowns: Mapping[str, float] = field(default_factory=dict)
    changed: float = 0.0
    warnings: Sequence[str] = ()
    failure: str = ""  # refused, crashed or timed out
    message: str = ""
    seconds: float = 0.0
    verdict: str = "unchanged"
    surroundings: Sequence[str] = ()  # the kinds of flaws and loads that it names


class _OutOfTime(Exception):
    pass


def ask(system: System, limit: float = TIME_LIMIT) -> Answer:
    start, plant = time.process_time(), system.plant

    def spent() -> float:
        return time.process_time() - start

    def watch(stage: str) -> None:
        if spent() >= limit:
            raise _OutOfTime(stage)

    try:
        nominal = dt.Model.from_equations(plant.equations, plant.parameters, list(plant.inputs))
        twin = dt.update(nominal, dt.Record(system.time, system.channels), progress=watch)
    except _OutOfTime as error:
        return Answer(failure="timed out", message=str(error), seconds=spent())
    except dt.InputError as error:
        return Answer(failure="refused", message=str(error), seconds=spent())
    except Exception as error:
        return Answer(failure="crashed", message=repr(error), seconds=spent())
    return Answer(
        [Found(e.term, dict(e.equations), e.mean, e.sd, e.lower, e.upper) for e in twin.terms],
        {name: summary["mean"] for name, summary in twin.unknowns.items()},
        twin.changed,
        sorted({caveat.code for caveat in twin.warnings}),
        seconds=spent(),
        verdict=twin.verdict,
        surroundings=sorted(
            {each["kind"] for each in (*twin.measurement, *twin.loads)} - {"white"}
        ),
    )
