"""Options, progress and output that the commands share."""

import contextlib
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from .._errors import InputError
from .delivery import tell

ModelFile = Annotated[Path, typer.Argument(metavar="MODEL", help="The nominal model (TOML).")]
RecordFile = Annotated[Path, typer.Argument(metavar="RECORD", help="A file of measurements.")]
RecordFiles = Annotated[
    list[Path], typer.Argument(metavar="RECORD...", help="Files of measurements.")
]
TwinFile = Annotated[Path, typer.Argument(metavar="TWIN", help="A saved twin or history.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Report = Annotated[Path | None, typer.Option(metavar="HTML", help="Write a self-contained page.")]
Rate = Annotated[
    float | None, typer.Option(metavar="HZ", help="Sampling rate, where no time column gives it.")
]
Seed = Annotated[int, typer.Option(metavar="N", help="Seed of the random draws.")]
FleetFile = Annotated[
    Path | None, typer.Option("--fleet", metavar="FLEET", help="Take this fleet as the prior.")
]
BaselineFiles = Annotated[
    list[Path] | None,
    typer.Option(
        "--baseline",
        metavar="RECORD",
        help="Count changes from this record of the sound machine (repeatable), or from its twin.",
    ),
]
Method = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", help="filter, spectral, derivative or kramers-moyal. Chosen if left out."
    ),
]


def output(metavar: str, purpose: str) -> Any:
    return typer.Option("--output", "-o", metavar=metavar, help=purpose)


@contextlib.contextmanager
def working() -> Iterator[Callable[[str], None]]:
    """Turn on the compilation cache, and give a function that shows progress on standard error."""
    from .._cache import keeping_programs

    _check_device()
    with keeping_programs(), _progress() as show:
        yield show


def _check_device() -> None:
    from .._devices import device

    try:
        device()
    except RuntimeError as error:
        raise InputError(
            f"JAX cannot use the device that was asked for ({error}). For an NVIDIA GPU install "
            "dtwin-jax[cuda]; or run with --device cpu."
        ) from None


@contextlib.contextmanager
def _progress() -> Iterator[Callable[[str], None]]:
    if sys.stderr is not None and sys.stderr.isatty():
        from rich.console import Console
        from rich.text import Text

        with Console(stderr=True).status(
            "starting (the first run of a model compiles it)"
        ) as status:
            yield lambda stage: status.update(Text(stage))
    else:
        shown: set[str] = set()

        def show_once(stage: str) -> None:
            # A log needs each stage of each record, but not each round of a stage.
            stage = re.sub(r"[,:(]? *(?:round|pass|step) \d+.*", "", stage)
            if stage not in shown:
                shown.add(stage)
                tell(f"{stage} ...")

        yield show_once


def assignments(texts: Iterable[str] | None, option: str, example: str) -> dict[str, str]:
    pairs = [text.rpartition("=") for text in texts or ()]
    if not all(name and value for name, _, value in pairs):
        raise InputError(f"{option} takes NAME=VALUE, as {option} {example}.")
    return {name.strip(): value.strip() for name, _, value in pairs}


def machine_in(path: Path) -> Any:
    """The twin or the history in a file."""
    from .._fleet.fleet import Fleet
    from .._load import load

    if isinstance(stored := load(path), Fleet):
        raise InputError(f"{path} holds a fleet. Name one machine's twin or history.")
    return stored


def baseline_in(paths: list[Path] | None) -> Any:
    """The records, or the one twin, that `--baseline` names."""
    from .._load import load
    from .._service.ledger import is_saved
    from .._twin import Twin

    if not any(map(is_saved, paths or ())):
        return paths or None
    if paths and len(paths) == 1 and isinstance(stored := load(paths[0]), Twin):
        return stored
    raise InputError("--baseline takes records of the sound machine, or else one saved twin alone.")


def latest_twin(path: Path) -> Any:
    """The twin in a file, or the last of a history."""
    from .._twin import Twin

    stored = machine_in(path)
    return stored if isinstance(stored, Twin) else stored.inspections[-1].twin
