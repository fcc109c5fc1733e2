"""Commands for a first look at a record: inspect and init."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from .._errors import InputError
from .common import Json, Rate, RecordFile, assignments, check_outputs, emit, output, working


def inspect(
    record: RecordFile,
    as_json: Json = False,
    rate: Rate = None,
    model: Annotated[
        Path | None,
        typer.Option(
            "--model", metavar="MODEL", help="Read it as this model file's [record] says."
        ),
    ] = None,
) -> None:
    """Show what is read from a record: channels, rate, gaps, clipping and frequencies."""
    from .._records import describe, read

    if model is None:
        emit(describe(read(record, rate=rate)), as_json)
    else:
        from .._model import Model
        from .._observations import prepared

        emit(describe(prepared(Model.from_file(model), record, rate)), as_json)


def init(
    record: RecordFile,
    model: Annotated[Path, output("MODEL", "The file to write.")] = Path("model.toml"),
    inputs: Annotated[
        list[str] | None, typer.Option("--input", metavar="COLUMN", help="A column of force.")
    ] = None,
    sensors: Annotated[
        list[str] | None,
        typer.Option(
            "--sensor",
            metavar="COLUMN=x",
            help="A column of x, x' or x''; x1, x2, ... for several masses.",
        ),
    ] = None,
    rate: Rate = None,
) -> None:
    """Write a starting model file, with a linear model fitted to a record."""
    check_outputs([model], [record])
    if model.is_file() and model.stat().st_size:
        raise InputError(f"{model} exists already. Name another file with -o, or remove it.")
    roles = assignments(sensors, "--sensor", "acc=\"x''\"")
    with working() as progress:
        from .._atomic import write_atomically
        from .._observations import timed
        from .._records import read
        from .._starter import starting_model

        progress("fitting a linear model")
        text = starting_model(timed(read(record, rate=rate)), inputs or [], roles, rate)
        write_atomically(model, text)
    print(text, end="")
    print(f"Written to {model}. Next: dtwin update {model} {record}", file=sys.stderr)
