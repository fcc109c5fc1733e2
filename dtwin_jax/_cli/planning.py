"""The command before a test: plan."""

from typing import Annotated

import typer

from .common import Json, ModelFile, Seed, working
from .delivery import emit


def plan(
    model: ModelFile,
    sensors: Annotated[
        int | None, typer.Option(metavar="N", help="How many; else as many as the model's columns.")
    ] = None,
    places: Annotated[
        list[str] | None,
        typer.Option("--at", metavar="POINT", help="A place that can be reached (repeatable)."),
    ] = None,
    loss: Annotated[
        float, typer.Option(metavar="SHARE", help="The loss of stiffness to be seen in a part.")
    ] = 0.05,
    rate: Annotated[float | None, typer.Option(metavar="HZ", help="The sampling rate.")] = None,
    noise: Annotated[
        float, typer.Option(metavar="SHARE", help="Sensor noise, over the strongest reading.")
    ] = 0.03,
    as_json: Json = False,
    seed: Seed = 0,
) -> None:
    """Rank places for accelerometers, and say for how long to record."""
    with working() as progress:
        from .._model import Model
        from .._plan import plan

        nominal = Model.from_file(model)
        progress("rehearsing")
        planned = plan(
            nominal,
            sensors=sensors,
            places=places or None,
            loss=loss,
            rate=rate,
            noise=noise,
            seed=seed,
        )
    emit(planned, as_json)
