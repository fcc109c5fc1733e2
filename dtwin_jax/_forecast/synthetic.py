"""Make records from a known model, to plan a test or to try the method."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import ArrayLike

from .._errors import InputError, check_keys, one_of, whole_number
from .._model import Model, physics_of
from .._precision import double_precision
from .._records import Record
from .._steppers.ensemble import SOLVERS
from .._system import DiffusionTerm, System
from .._terms import evaluate, evaluated, symbol
from .scenario import given_scenario
from .solver import Draw, Simulator, ensemble


def plain_system(
    model: Model, diffusion: Mapping[str, float | str], solver: str, count: int
) -> tuple[Simulator, Draw]:
    """A model with these intensities σ of white force, and `count` equal draws of it."""
    if not isinstance(diffusion, Mapping):
        raise InputError(f"diffusion must map equations ({', '.join(model.equations)}) to their σ.")
    check_keys(diffusion, list(model.equations), "diffusion")
    weights, terms = [], []
    for name, intensity in diffusion.items():
        variance = physics_of(model).parse(str(intensity), "The diffusion") ** 2
        weight, shape = variance.as_coeff_Mul()
        weights.append(float(weight))
        terms.append(DiffusionTerm(name, name, shape))
    stepper, none = SOLVERS[one_of(solver, SOLVERS, "solver")], np.zeros((count, 0))
    simulator = Simulator(System.of(model, diffusion=terms), stepper)
    return simulator, Draw(none, none, np.tile(weights, (count, 1)))


@double_precision
def simulate(
    model: Model,
    time: ArrayLike,
    inputs: Mapping[str, ArrayLike] | ArrayLike | None = None,
    initial: Mapping[str, float] | ArrayLike | None = None,
    *,
    sensors: Sequence[str] | None = None,
    noise: float = 0.0,
    diffusion: Mapping[str, float | str] | None = None,
    paths: int = 1,
    input_shape: str = "held",
    solver: str = "runge-kutta",
    substeps: int = 4,
    seed: int = 0,
) -> list[Record]:
    """One record per path, with the inputs and `sensors` (expressions; by default the states).

    `noise` is added to every channel, as a share of its standard deviation. `diffusion` gives the
    intensity σ of a white force per equation, as a number or an expression of the states.
    """
    paths, seed = whole_number(paths, "paths", 1, 10**6), whole_number(seed, "seed", 0)
    if not 0 <= noise < np.inf:
        raise InputError(f"noise must be a share of 0 or more, such as 0.05, not {noise!r}.")
    setting = given_scenario(model, time, inputs, initial, None, input_shape)
    simulator, draws = plain_system(model, diffusion or {}, solver, paths)
    step = float(np.median(np.diff(setting.time))) / whole_number(substeps, "substeps", 1)
    start = np.tile(setting.start.mean, (paths, 1))
    blocks = ensemble(
        simulator, draws, start, setting.intervals(step), setting.input_error, seed, False
    )
    states = np.concatenate(list(blocks))
    if np.isnan(states).any():
        when = setting.time[np.isnan(states).any(axis=(1, 2))][0]
        raise InputError(
            f"The simulation diverged at t = {when:g}. Check the model, add substeps, or for a "
            'stiff one take solver="implicit".'
        )
    physics, rng, records = physics_of(model), np.random.default_rng([seed, 1]), []
    layout = physics.layout
    measured = {n: physics.parse(n, "The sensor", layout.highest) for n in sensors or model.states}
    measured |= {name: symbol(name) for name in model.inputs}
    for path in states.transpose(1, 2, 0):
        points = dict(zip(layout.variables, [setting.time, *path, *setting.inputs.T], strict=True))
        mass = np.stack([evaluated(row, points) for row in physics.mass], axis=1)
        highest = np.linalg.solve(mass, evaluated(physics.forces, points)[..., None])
        points |= dict(zip(layout.highest, highest[..., 0].T, strict=True))
        clean = {name: evaluate(expression, points) for name, expression in measured.items()}
        noisy = {n: v + noise * v.std() * rng.normal(size=len(v)) for n, v in clean.items()}
        records.append(Record(setting.time, noisy))
    return records
