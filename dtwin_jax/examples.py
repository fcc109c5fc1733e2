"""Simulated machines with a known change: the three of Tripura et al., and a chain of masses.

Each function takes `noise` (on every channel, as a share of its deviation), `sensors`, `duration`
and `seed`. With `output_only`, a white force that is not measured drives `paths` runs.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._forecast import simulate
from ._model import Model
from ._records import Record

__all__ = ["Example", "chain", "crack", "duffing", "two_masses"]

_STEP = 1e-3


@dataclass(frozen=True)
class Example:
    """`truth` made the `records`. `change` holds its perturbation's terms by equation."""

    nominal: Model
    truth: Model
    change: Mapping[str, Mapping[str, float]]
    diffusion: Mapping[str, float]
    initial: Mapping[str, float]
    records: list[Record]


def duffing(**options: Any) -> Example:
    """An oscillator whose spring has begun to harden."""
    return _example(
        {"x": "m*x'' + c*x' + k*x = {u}"},
        {"m": 1, "c": 2, "k": 1000},
        {"x": {"x^3": -1e5}},
        {"x": 0.1},
        {"x": ("u", 50.0, 0.5)},
        **options,
    )


def two_masses(**options: Any) -> Example:
    """Two masses in a row, with hardening in the spring to the ground and in the link."""
    return _example(
        {
            "x1": "m1*x1'' + c1*x1' + k1*x1 + c2*(x1' - x2') + k2*(x1 - x2) = {u1}",
            "x2": "m2*x2'' + c2*(x2' - x1') + k2*(x2 - x1) = {u2}",
        },
        {"m1": 1, "m2": 1, "c1": 4, "c2": 4, "k1": 4000, "k2": 2000},
        {"x1": {"x1^3": -5e4, "(x1 - x2)^3": -5e4}, "x2": {"(x1 - x2)^3": 5e4}},
        {"x1": 0.1, "x2": 0.1},
        {"x1": ("u1", 50.0, 0.5), "x2": ("u2", 50.0, 0.5)},
        **options,
    )


def crack(**options: Any) -> Example:
    """An oscillator that loses up to half its stiffness as a crack q grows with its motion."""
    return _example(
        {"x": "m*x'' + c*x' + k*x = {u}", "q": "q' = 0"},
        {"m": 1, "c": 2, "k": 2000},
        {"x": {"x": 1000.0, "x*exp(-q)": -1000.0}, "q": {"x^2": 0.01, "x'^2": 0.01}},
        {"x": 0.25 if options.get("output_only") else 1.0},
        {"x": ("u", 1.0, 1.0)},
        **options,
    )


def chain(masses: int = 10, link: int = 5, loss: float = 0.1, **options: Any) -> Example:
    """A chain, fixed at one end and shaken at the other. The spring between the masses `link` and
    `link + 1` has lost the share `loss` of its stiffness."""
    equations = {}
    for i in range(1, masses + 1):
        below = ("x1", "x1'") if i == 1 else (f"(x{i} - x{i - 1})", f"(x{i}' - x{i - 1}')")
        above = (
            f" + c*(x{i}' - x{i + 1}') + k{i + 1}*(x{i} - x{i + 1}) = 0" if i < masses else " = {u}"
        )
        equations[f"x{i}"] = f"x{i}'' + c*{below[1]} + k{i}*{below[0]}{above}"
    stretch = f"x{link} - x{link + 1}"
    return _example(
        equations,
        {"c": 4} | {f"k{i}": 4000 for i in range(1, masses + 1)},
        {f"x{link}": {stretch: 4000 * loss}, f"x{link + 1}": {stretch: -4000 * loss}},
        {},
        {f"x{masses}": ("u", 50.0, 0.5)},
        **options,
    )


def _example(
    equations: Mapping[str, str],
    parameters: Mapping[str, float],
    change: Mapping[str, Mapping[str, float]],
    initial: Mapping[str, float],
    loads: Mapping[str, tuple[str, float, float]],  # the input, its deviation, and σ without it
    *,
    noise: float = 0.05,
    output_only: bool = False,
    paths: int | None = None,
    duration: float = 1.0,
    seed: int = 0,
    **options: Any,  # for `simulate`
) -> Example:
    slots = {name: "0" if output_only else name for name, _, _ in loads.values()}
    inputs = [] if output_only else list(slots)
    nominal = {name: text.format(**slots) for name, text in equations.items()}
    changed = {
        name: text + "".join(f" + {c!r}*({term})" for term, c in change.get(name, {}).items())
        for name, text in nominal.items()
    }
    truth = Model.from_equations(changed, parameters, inputs)
    time, rng = np.arange(round(duration / _STEP)) * _STEP, np.random.default_rng([seed, 2])
    forces = {name: size * rng.normal(size=len(time)) for name, size, _ in loads.values() if inputs}
    diffusion = {name: sigma for name, (_, _, sigma) in loads.items() if output_only}
    options |= {"noise": noise, "paths": paths or (20 if output_only else 1), "seed": seed}
    records = simulate(truth, time, forces, initial, diffusion=diffusion, **options)
    model = Model.from_equations(nominal, parameters, inputs)
    return Example(model, truth, change, diffusion, initial, records)
