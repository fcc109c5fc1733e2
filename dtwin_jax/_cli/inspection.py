"""Commands for one inspection: demo, update, show and predict."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from .._errors import InputError
from .common import (
    BaselineFiles,
    FleetFile,
    Json,
    Method,
    ModelFile,
    Rate,
    RecordFile,
    RecordFiles,
    Report,
    Seed,
    TwinFile,
    baseline_in,
    latest_twin,
    machine_in,
    output,
    working,
)
from .delivery import check_outputs, deliver, emit

_DEMO_MODEL = """\
inputs = ["u"]

[equations]
x = "m*x'' + c*x' + k*x = u"

[parameters]
m = 1
c = 2
k = 1000
"""


def demo(
    folder: Annotated[
        Path | None, output("FOLDER", "Also write model.toml and record.csv there, to try on.")
    ] = None,
    report: Report = None,
    seed: Seed = 0,
) -> None:
    """Find a hardening spring in 1 s of simulated, noisy data."""
    names = [] if folder is None else [folder / "model.toml", folder / "record.csv"]
    if taken := [path for path in names if path.exists()]:
        raise InputError(f"{taken[0]} exists already. Name another folder, or remove it.")
    if folder is not None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the folder {folder}: {error.strerror}.") from None
    check_outputs([*names, report], [])
    with working() as progress:
        from .._atomic import write_atomically
        from .._update import update
        from ..examples import duffing

        progress("simulating")
        example = duffing(seed=seed)
        if folder is not None:
            write_atomically(names[0], _DEMO_MODEL)
            example.records[0].save(names[1])
        twin = update(example.nominal, example.records, seed=seed, progress=progress)
    story = (
        "The nominal model is x'' + 2*x' + 1000*x = u. The simulated machine also has -1e5*x^3,\n"
        "and its record of x, x' and u has 5% noise on every channel."
    )
    deliver(f"{story}\n\n{twin}", [(report, twin.report)])


def update(
    model: ModelFile,
    records: RecordFiles,
    twin: Annotated[Path | None, output("TWIN", "Save the twin.")] = None,
    as_json: Json = False,
    report: Report = None,
    rate: Rate = None,
    seed: Seed = 0,
    method: Method = None,
    fleet: FleetFile = None,
    baseline: BaselineFiles = None,
) -> None:
    """Find what has changed, from one or more records of one inspection."""
    check_outputs([twin, report], [model, *records, *(baseline or ()), fleet or model])
    with working() as progress:
        from .._model import Model
        from .._update import update

        nominal = Model.from_file(model)
        options = {"method": method, "rate": rate, "seed": seed, "progress": progress}
        found = update(nominal, records, fleet=fleet, baseline=baseline_in(baseline), **options)
    emit(found, as_json, [(twin, found.save), (report, found.report)])


def show(
    twin: TwinFile,
    as_json: Json = False,
    terms: Annotated[
        int | None, typer.Option(metavar="N", help="Show the ladder's rung with N terms.")
    ] = None,
    report: Report = None,
) -> None:
    """Print a saved twin, history or fleet."""
    from .._load import load

    check_outputs([report], [twin])
    opened = machine_in if report else load
    stored: Any = opened(twin) if terms is None else latest_twin(twin).simplified(terms)
    emit(stored, as_json, [(report, lambda path: stored.report(path))])


def predict(
    twin: TwinFile,
    record: RecordFile,
    table: Annotated[Path, output("CSV", "Where to write t and each state with its 95% band.")],
    as_json: Json = False,
    rate: Rate = None,
    seed: Seed = 0,
) -> None:
    """Run the twin free under a record's inputs, from the state in its first 50 samples."""
    check_outputs([table], [twin, record])
    with working() as progress:
        from .._observations import prepared

        stored = latest_twin(twin)
        progress("simulating")
        forecast = stored.predict(prepared(stored.nominal, record, rate, span=False), seed=seed)
    if as_json:
        summary = {
            "output": str(table),
            "samples": len(forecast.time),
            "states": list(forecast.mean),
            "diverged": forecast.diverged,
            "warnings": [vars(caveat) for caveat in forecast.warnings],
        }
        text = json.dumps(summary, indent=2)
    else:
        text = str(forecast)
    deliver(text, [(table, forecast.save)])
    if not as_json:
        deliver(f"Written to {table}.")
