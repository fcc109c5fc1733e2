"""Commands over service life: track, fleet, reliability and life."""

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
    RecordFiles,
    Report,
    Seed,
    TwinFile,
    assignments,
    baseline_in,
    latest_twin,
    machine_in,
    output,
    working,
)
from .delivery import check_outputs, emit, tell

Limit = Annotated[str, typer.Argument(metavar="LIMIT", help='Failure, as "abs(x) > 0.12".')]
Horizon = Annotated[float | None, typer.Option(metavar="T", help="How far ahead to look.")]
Load = Annotated[Path | None, typer.Option(metavar="RECORD", help="A recorded load.")]
White = Annotated[list[str] | None, typer.Option(metavar="INPUT=SD", help="A white random load.")]
Spectrum = Annotated[
    list[str] | None,
    typer.Option(metavar="INPUT=FILE", help="A random load: a table of Hz and one-sided density."),
]


def track(
    model: ModelFile,
    records: RecordFiles,
    at: Annotated[
        str | None, typer.Option(metavar="T1,T2,...", help="Service times: numbers or ISO dates.")
    ] = None,
    history: Annotated[
        Path | None, output("HISTORY", "Save the history, or extend this one.")
    ] = None,
    as_json: Json = False,
    report: Report = None,
    rate: Rate = None,
    seed: Seed = 0,
    method: Method = None,
    fleet: FleetFile = None,
    baseline: BaselineFiles = None,
) -> None:
    """Follow a machine over its inspections, one per record."""
    check_outputs([history, report], [model, *records, *(baseline or ()), fleet or model])
    with working() as progress:
        from .._history.tracking import track
        from .._model import Model

        times = None if at is None else [time.strip() for time in at.split(",")]
        options = {"rate": rate, "seed": seed, "method": method, "progress": progress}
        options |= {"fleet": fleet, "baseline": baseline_in(baseline)}
        tracked = track(Model.from_file(model), records, times, path=history, **options)
    emit(tracked, as_json, [(report, tracked.report)])
    for message in tracked.skipped:
        tell(f"dtwin: {message}")
    if tracked.skipped:
        raise typer.Exit(2)


def fleet(
    model: ModelFile,
    records: Annotated[
        list[Path],
        typer.Argument(metavar="RECORD...", help="One record, twin or history per machine."),
    ],
    saved: Annotated[Path | None, output("FLEET", "Save the fleet.")] = None,
    as_json: Json = False,
    rate: Rate = None,
    seed: Seed = 0,
    method: Method = None,
) -> None:
    """Learn from other machines of the type, as a prior for update and track."""
    check_outputs([saved], [model, *records])
    with working() as progress:
        from .._history.gathering import fleet
        from .._model import Model

        options = {"rate": rate, "seed": seed, "method": method, "progress": progress}
        learned = fleet(Model.from_file(model), records, **options)
    emit(learned, as_json, [(saved, learned.save)])


def reliability(
    twin: TwinFile,
    limit: Limit,
    horizon: Horizon = None,
    load: Load = None,
    white: White = None,
    spectrum: Spectrum = None,
    final: Annotated[
        bool, typer.Option("--from-final", help="Start from the record's last state, not at rest.")
    ] = False,
    samples: Annotated[int, typer.Option(metavar="N", help="Paths per level.")] = 2000,
    substeps: Annotated[int, typer.Option(metavar="N", help="Split each step of the solver.")] = 1,
    as_json: Json = False,
    seed: Seed = 0,
) -> None:
    """The probability that a limit is passed within a horizon."""
    with working() as progress:
        from .._reliability import failure_probability

        stored, loads = latest_twin(twin), _loads(load, white, spectrum)
        progress("simulating")
        initial = "final" if final else None
        result = failure_probability(
            stored,
            limit,
            horizon,
            load=loads,
            initial=initial,
            samples=samples,
            substeps=substeps,
            seed=seed,
        )
    emit(result, as_json)


def life(
    stored: TwinFile,
    limit: Annotated[
        str, typer.Argument(metavar="LIMIT", help='The end, as "k < 800" or "q > 2".')
    ],
    horizon: Horizon = None,
    load: Load = None,
    white: White = None,
    spectrum: Spectrum = None,
    risk: Annotated[
        float,
        typer.Option(metavar="P", help="Accepted risk of failure before the next inspection."),
    ] = 0.01,
    as_json: Json = False,
    report: Report = None,
    seed: Seed = 0,
) -> None:
    """Remaining life and the next inspection, from a history's trend or a damage state."""
    check_outputs([report], [stored, load or stored])
    with working() as progress:
        from .._history.remaining import remaining_life

        source, loads = machine_in(stored), _loads(load, white, spectrum)
        progress("forecasting")
        result = remaining_life(source, limit, load=loads, horizon=horizon, risk=risk, seed=seed)
    emit(result, as_json, [(report, lambda path: source.report(path, life=result))])


def _loads(record: Path | None, white: list[str] | None, spectrum: list[str] | None) -> Any:
    from .._records import read
    from .._reliability import SpectrumLoad, WhiteLoad

    if record and (white or spectrum):
        raise InputError(
            "--load gives every input. Leave out either it, or --white and --spectrum."
        )
    loads: dict[str, Any] = {}
    for name, size in assignments(white, "--white", "u=50").items():
        try:
            deviation = float(size)
        except ValueError:
            raise InputError(f"--white needs a standard deviation, not {size!r}.") from None
        loads[name] = WhiteLoad(deviation) if deviation else 0.0
    for name, path in assignments(spectrum, "--spectrum", "u=psd.csv").items():
        columns = list(read(path, time=False).channels.values())
        if len(columns) != 2 or name in loads:
            raise InputError(f"Give {name} one load; {path} must hold two columns, Hz and density.")
        loads[name] = SpectrumLoad(*columns)
    return record or loads or None
