"""Commands for a first look at records: inspect, merge and init."""

from pathlib import Path
from typing import Annotated, Any

import typer

from .._errors import InputError
from .common import Json, Rate, RecordFile, RecordFiles, assignments, output, working
from .delivery import check_outputs, deliver, emit, tell

ReadAs = Annotated[
    Path | None,
    typer.Option("--model", metavar="MODEL", help="Read as this model file's [record] says."),
]


def inspect(
    record: RecordFile, as_json: Json = False, rate: Rate = None, model: ReadAs = None
) -> None:
    """Show what is read from a record: channels, rate, gaps, clipping and frequencies."""
    from .._records import describe, read

    if model is None:
        emit(describe(read(record, rate=rate)), as_json)
    else:
        from .._model import Model
        from .._observations import prepared

        emit(describe(prepared(Model.from_file(model), record, rate)), as_json)


def merge(
    records: RecordFiles,
    table: Annotated[Path, output("CSV", "Where to write the merged record.")],
    offsets: Annotated[
        str | None,
        typer.Option(metavar="S1,S2,...", help="The second at which each record's time is 0."),
    ] = None,
    as_json: Json = False,
    rate: Rate = None,
    model: ReadAs = None,
) -> None:
    """Merge the files of one test, such as one logger's each, by their clocks."""
    from .._records import describe, read

    check_outputs([table], [*records, *filter(None, [model])])
    options: dict[str, Any] = {}
    if model is not None:
        from .._model import Model
        from .._observations import reading_options

        options = reading_options(Model.from_file(model))
    if rate is not None:
        options["rate"] = rate
    if offsets is not None:
        try:
            options["offsets"] = [float(offset) for offset in offsets.split(",")]
        except ValueError:
            raise InputError(f"--offsets takes seconds, as 0,1.5, not {offsets!r}.") from None
    merged = read(records, **options)
    emit(describe(merged), as_json, [(table, merged.save)])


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
    deliver(text.rstrip("\n"), [(model, lambda path: write_atomically(path, text))])
    tell(f"Written to {model}. Next: dtwin update {model} {record}")
