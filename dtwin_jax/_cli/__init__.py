"""The `dtwin` command. Nothing here imports JAX until a command needs it."""

import atexit
import gc
import os
import sys

import typer

from .._errors import InputError, one_of
from .._version import __version__
from . import inspection, planning, records, service
from .delivery import deliver, discard, tell

app = typer.Typer(
    help="Find what has changed in a machine's physics, from its nominal model and sensor data.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    inspection.demo,
    records.inspect,
    records.merge,
    records.init,
    planning.plan,
    inspection.update,
    inspection.show,
    inspection.predict,
    service.track,
    service.fleet,
    service.reliability,
    service.life,
):
    app.command()(command)


def _version(asked: bool) -> None:
    if asked:
        deliver(f"dtwin {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(False, "--version", callback=_version, help="Show the version."),
    device: str | None = typer.Option(
        None, metavar="cpu|gpu", help="Compute there. If left out, a GPU takes only wide work."
    ),
) -> None:
    if device is not None:
        os.environ["JAX_DEFAULT_DEVICE"] = one_of(device, ["cpu", "gpu"], "--device")
    if device == "cpu":
        os.environ["JAX_PLATFORMS"] = "cpu"
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a console may not have ±
            stream.reconfigure(errors="backslashreplace")  # pyright: ignore[reportAttributeAccessIssue]


def main() -> None:
    # The matrices are small, and idle BLAS threads would spin against XLA's.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # JAX would take three quarters of a GPU's memory, even for work that stays on the CPU.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    # Importing and tracing make millions of lasting objects, which the collector need not visit.
    gc.set_threshold(100_000, 50, 50)
    atexit.register(gc.freeze)
    try:
        app(prog_name="dtwin")
    except InputError as error:
        tell(f"dtwin: {error}")
        sys.exit(2)
    except OSError as error:
        # Such as a full disk under the help text, or under a library's own cache.
        discard(sys.stdout)
        tell(f"dtwin: {error}")
        sys.exit(2)
