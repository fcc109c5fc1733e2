"""Run a noise sweep of a bundled example on one host or on many. Every process runs this file."""

import argparse
import dataclasses
from pathlib import Path

import jax
import numpy as np

import dtwin_jax as dt


def options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    examples = ("duffing", "two_masses", "crack", "chain")
    parser.add_argument("--example", choices=examples, default="duffing")
    parser.add_argument("--output-only", action="store_true", help="with an unmeasured force")
    parser.add_argument("--method", default="filter", help="filter, derivative or kramers-moyal")
    parser.add_argument("--protocol", default="sensors", help="sensors or target")
    parser.add_argument("--levels", type=float, nargs="+", default=np.linspace(0, 0.6, 13))
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--draws", type=int, default=3000)
    parser.add_argument("--chunk", type=int, help="runs between checkpoints, over all devices")
    parser.add_argument(
        "--out", type=Path, default=Path("results/sweep"), help="run again to resume"
    )
    hosts = parser.add_argument_group("several hosts")
    hosts.add_argument("--slurm", action="store_true", help="take the next three from Slurm")
    hosts.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    hosts.add_argument("--processes", type=int)
    hosts.add_argument("--process", type=int, help="the number of this process, from 0")
    return parser.parse_args()


def join_cluster(settings: argparse.Namespace) -> None:
    """This must come before any computation."""
    if settings.slurm:
        jax.distributed.initialize(cluster_detection_method="slurm")
    elif settings.coordinator:
        jax.distributed.initialize(
            settings.coordinator,
            settings.processes,
            settings.process,
            cluster_detection_method="deactivate",
            coordinator_bind_address=settings.coordinator,
        )


def main(settings: argparse.Namespace) -> None:
    join_cluster(settings)
    first = jax.process_index() == 0
    if first:
        print(f"processes: {jax.process_count()}, devices: {jax.device_count()}", flush=True)
    result = dt.sweep(
        getattr(dt.examples, settings.example)(noise=0, output_only=settings.output_only),
        settings.levels,
        settings.seeds,
        method=settings.method,
        protocol=settings.protocol,
        draws=settings.draws,
        chunk=settings.chunk,
        checkpoint=settings.out / "checkpoint",
        progress=(lambda stage: print(stage, flush=True)) if first else None,
    )
    if first:
        print(result)
        fields = dataclasses.asdict(result)
        fields["equations"] = [" ".join(names) for names in result.equations]
        np.savez(settings.out / "sweep.npz", **fields)
        result.plot().savefig(settings.out / "sweep.png")


if __name__ == "__main__":
    try:
        main(options())
    except dt.InputError as error:
        raise SystemExit(str(error)) from None
