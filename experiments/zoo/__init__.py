"""Score the defaults on machines drawn at random, which the product was not built on."""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path

from .ablations import ABLATIONS, Ablation, applied
from .scoring import score
from .store import answer_of, stored_answer, system_of
from .systems import SHAPES, System, name_of
from .tables import Run, write_comparison, write_kinds, write_score, write_sizes, write_surroundings

_SEEDS, _QUICK_SEEDS = 5, 4
_QUICK_SHAPE = "1-mass-2-sensors"  # other studies compile its programs too


def main(
    settings: argparse.Namespace,
    ablation: str = "",
    against: Path | None = None,
    kind: str = "",
    plain: bool = False,
) -> None:
    folder = settings.out / ("zoo-plain" if plain else "zoo")
    chosen = ABLATIONS[ablation] if ablation else Ablation({})
    shapes = [_QUICK_SHAPE] if settings.quick else SHAPES
    systems = [
        system_of(folder, shape, seed, kind, plain)
        for shape in shapes
        for seed in range(settings.seeds or (_QUICK_SEEDS if settings.quick else _SEEDS))
        if re.search(settings.only, name_of(shape, seed)) and re.search(chosen.shapes, shape)
    ]
    if not systems:
        print(f"The zoo has no such shape. It has {', '.join(SHAPES)}.")
        return
    if ablation and not against:
        against = folder / "defaults"
        _runs(against, systems)
    name = ablation or "defaults"
    with applied(chosen):
        runs = _runs(folder / name, systems)
    write_kinds(folder / f"{name}-kinds.md", runs)
    write_sizes(folder / f"{name}-sizes.md", runs)
    write_surroundings(folder / f"{name}-flaws.md", runs)
    write_score(folder / f"{name}.md", runs)
    if against:
        pairs = [
            (Run(run.system, earlier, score(run.system, earlier)), run)
            for run in runs
            if (earlier := stored_answer(against, run.system))
        ]
        if not pairs:
            raise SystemExit(f"{against} has no answer for any of these systems.")
        write_comparison(folder / f"{name}-compared.md", pairs)


def _runs(folder: Path, systems: Sequence[System]) -> list[Run]:
    runs = []
    for system in systems:
        answer = answer_of(folder, system)
        runs.append(Run(system, answer, score(system, answer)))
        truth = ", ".join(f"{name} ({size:.0f} se)" for name, size in system.sizes.items())
        truth = "; ".join([truth or "sound", *system.surroundings])
        print(f"{system.name} [{truth}] {runs[-1]}", flush=True)
    return runs
