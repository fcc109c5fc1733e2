"""The systems, their noise levels, and the library that the peers get for each."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

import dtwin_jax as dt
from dtwin_jax.examples import Example, crack, duffing, two_masses

from ..common import Change


@dataclass(frozen=True)
class Case:
    name: str
    make: Callable[..., Example]
    levels: Sequence[float]
    library: Sequence[str]
    start: Mapping[str, float]  # of the forecast
    force: float = 0.0  # the deviation of the forecast's inputs
    horizon: int = 1000  # samples of the forecast
    peer: str = "pysindy"
    degree: int | None = None  # of a polynomial library for dtwin, in place of its default
    unseen: frozenset[tuple[str, str]] = frozenset()  # right to find, right to miss


def powers(variables: Sequence[str], *degrees: int) -> list[str]:
    return [
        "*".join(v if (n := factors.count(v)) == 1 else f"{v}^{n}" for v in dict.fromkeys(factors))
        or "1"
        for degree in degrees
        for factors in itertools.combinations_with_replacement(variables, degree)
    ]


def from_nothing(
    sides: Mapping[str, str],
    change: Change,
    initial: Mapping[str, float],
    step: float,
    *,
    noise: float,
    seed: int,
) -> Example:
    """1,000 samples of a system whose nominal model is empty."""
    nominal = dt.Model.from_equations({name: f"{side} = 0" for name, side in sides.items()})
    sums = {name: " + ".join(f"{c!r}*{t}" for t, c in change[name].items()) for name in sides}
    truth = dt.Model.from_equations({name: f"{sides[name]} = {sums[name]}" for name in sides})
    records = dt.simulate(truth, np.arange(1000) * step, None, initial, noise=noise, seed=seed)
    return Example(nominal, truth, change, {}, initial, records)


van_der_pol = partial(
    from_nothing, {"x": "x''"}, {"x": {"x": -1.0, "x'": 2.0, "x^2*x'": -2.0}}, {"x": 2.0}, 0.02
)
lorenz = partial(
    from_nothing,
    {"x": "x'", "y": "y'", "z": "z'"},
    {
        "x": {"x": -10.0, "y": 10.0},
        "y": {"x": 28.0, "y": -1.0, "x*z": -1.0},
        "z": {"z": -8 / 3, "x*y": 1.0},
    },
    {"x": -8.0, "y": 8.0, "z": 27.0},
    0.01,
)

CUBIC = powers(["x", "x'"], 0, 1, 2, 3)
# dtwin reads the link from the nominal model, so the peers are told of it too.
ELEMENTS = [
    *powers(["x1", "x1'"], 0, 1, 2, 3),
    *powers(["x2", "x2'"], 1, 2, 3),
    *powers(["(x1 - x2)", "(x1' - x2')"], 2, 3),
]

CASES = (
    Case("Duffing", duffing, (0.05, 0.2, 0.45, 0.6), CUBIC, {"x": -0.08}, force=50),
    Case("two masses", two_masses, (0.01, 0.05, 0.2), ELEMENTS, {"x1": 0.05, "x2": 0.1}, force=50),
    Case(
        "crack",
        crack,
        (0.05, 0.2),
        [*powers(["x", "x'", "q"], 0, 1, 2), "x*exp(-q)", "x'*exp(-q)"],
        {"x": -0.8},
        force=1,
        unseen=frozenset({("q", "x^2")}),  # under 0.1% of the crack's growth
    ),
    Case("output only; x, x'", partial(duffing, output_only=True), (0.2, 0.6), CUBIC, {"x": -0.08}),
    Case(
        "output only; x",
        partial(duffing, output_only=True, sensors=["x"]),
        (0.05,),  # SFI takes seconds a fit, and more noise needs another stride
        CUBIC,
        {"x": -0.08},
        peer="SFI",
    ),
    Case("Van der Pol", van_der_pol, (0.05, 0.15, 0.3), CUBIC, {"x": 0.5, "x'": -1.0}),
    Case(
        "Lorenz",
        lorenz,
        (0.05, 0.15, 0.3),
        powers(["x", "y", "z"], 0, 1, 2),
        {"x": 5.0, "y": 7.0, "z": 20.0},
        horizon=100,  # about one Lyapunov time
        degree=2,
    ),
)
