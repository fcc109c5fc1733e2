"""Draw a machine, its changes and its record from a shape and a seed."""

import dataclasses
import hashlib
import math
import re
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.random import Generator

from . import chains, excitations, plants
from .chance import between, one_of
from .changes import CHANGES, Change, Motion, changed
from .excitations import SAMPLES, Band, Signal
from .flaws import FLAWS
from .loads import LOADS
from .plants import Input, Plant
from .simulator import Diverged, Trial, jacobian, simulate
from .visibility import standard_errors


@dataclass(frozen=True)
class Shape:
    """What fixes the product's compiled programs. All else is drawn afresh for each system."""

    plant: Callable[[Generator], Plant]
    sensors: int
    accelerometers: bool = False


SHAPES = {
    "1-mass-2-sensors": Shape(partial(plants.masses, count=1), 2),
    "1-mass-1-sensor": Shape(partial(plants.masses, count=1), 1),
    "1-mass-accelerometer": Shape(partial(plants.masses, count=1), 1, accelerometers=True),
    "1-mass-output-only": Shape(partial(plants.masses, count=1, driven=False), 1),
    "1-mass-ageing": Shape(plants.ageing, 3),
    "2-masses-2-sensors": Shape(partial(plants.masses, count=2), 2),
    "2-masses-accelerometer": Shape(partial(plants.masses, count=2), 1, accelerometers=True),
    "3-masses-accelerometers": Shape(partial(plants.masses, count=3), 3, accelerometers=True),
    "4-masses-3-sensors": Shape(partial(plants.masses, count=4), 3),
    "5-masses-4-sensors": Shape(partial(plants.masses, count=5), 4),
    "thermal-2-bodies-2-sensors": Shape(partial(plants.thermal, count=2), 2),
    "thermal-3-bodies-2-sensors": Shape(partial(plants.thermal, count=3), 2),
    "tanks-2-sensors": Shape(partial(plants.tanks, count=2), 2),
    "tanks-1-sensor": Shape(partial(plants.tanks, count=2), 1),
    "reactions-3-sensors": Shape(plants.reactions, 3),
    "reactions-2-sensors": Shape(plants.reactions, 2),
}
_CHANGES_BY_SEED = (1, 0, 1, 2, 0, 1)
_FLAWED, _LOADED = 0.4, 0.25  # shares of the systems
_CHAIN_FLAWS = (0, 0, 0, 1, 1, 1, 2, 3)  # how many a system has
_ON_INPUT = 0.25  # share of those


@dataclass(frozen=True)
class System:
    name: str
    plant: Plant  # the nominal model
    changes: Mapping[str, Change]
    sizes: Mapping[str, float]  # of the changes, in standard errors
    conditions: tuple[str, ...]  # the excitation, the noise and the flaws, in words
    ranges: Mapping[str, tuple[float, float]]  # of the true time, states and inputs
    time: np.ndarray
    channels: Mapping[str, np.ndarray]
    # The flaws of its chains and its loads, each with the kind that the product should name.
    surroundings: Mapping[str, str] = field(default_factory=dict)

    @property
    def digest(self) -> str:
        """Equal where the product is given the same question."""
        question = repr((self.plant.equations, self.plant.parameters, list(self.channels)))
        samples = np.array([self.time, *self.channels.values()])
        return hashlib.sha256(question.encode() + samples.tobytes()).hexdigest()[:16]


def name_of(shape: str, seed: int, kind: str = "") -> str:
    return "-".join([shape, *re.findall(r"\w+", kind), str(seed)])


def draw(shape: str, seed: int, kind: str = "", plain: bool = False) -> System:
    """With `kind`, the machine has that one change. A `plain` one has no `surroundings`."""
    # A stream for each part, so that a new flaw leaves the machines and their changes as they were.
    building, driving, changing, sensing, spoiling, loading, wiring = np.random.default_rng(
        [zlib.crc32(shape.encode()), seed]
    ).spawn(7)
    plant = SHAPES[shape].plant(building)
    trial, excitation, band = _trial(plant, driving)
    pushes, surroundings = {name: float(values.std()) for name, values in trial.pushes.items()}, {}
    if not plain and loading.random() < _LOADED:
        load, name = one_of(loading, LOADS), one_of(loading, plant.drive)
        size = plant.drive[name] * (between(loading, 0.03, 0.5) if plant.inputs else 0.5)
        signal, as_white = LOADS[load][0](band, loading)
        trial = dataclasses.replace(trial, loads={name: _scaled(signal, Input(0.0, size))})
        pushes[name] = math.hypot(pushes.get(name, 0.0), size * as_white)
        surroundings[load] = LOADS[load][1]
    count = _CHANGES_BY_SEED[seed % len(_CHANGES_BY_SEED)]
    changes, motion, without = _changes(plant, trial, count, kind, changing)
    sensors = _sensors(SHAPES[shape], plant, sensing)
    share = between(sensing, 0.005, 0.3)
    input_share = one_of(sensing, [0.0, between(sensing, 0.005, 0.15)]) if plant.inputs else 0.0
    noise = {name: share * between(sensing, 0.5, 2) * motion[name].std() for name in sensors}
    noise |= {name: input_share * motion[name].std() for name in plant.inputs}
    errors = {name: size * sensing.normal(size=SAMPLES) for name, size in noise.items()}
    wired = {} if plain else _wired(plant, sensors, wiring)
    signals = dict(motion)
    if wired:
        fine = simulate(changed(plant, changes.values()), trial, chains.FINE)
        for name, flaws in wired.items():
            setting = _setting(plant, band, fine, name)
            signals[name] = _spoilt(fine[name], flaws, chains.ANALOGUE, setting, wiring)
            signals[name] = signals[name][:: chains.FINE]
    channels = {name: signals[name] + errors[name] for name in noise}
    conditions = [excitation, f"{share:.1%} noise"]
    conditions += [f"{input_share:.1%} input noise"] if input_share else []
    conditions += ["unmeasured force"] if trial.pushes else []
    if spoiling.random() < _FLAWED:
        flaw, name = one_of(spoiling, FLAWS), one_of(spoiling, sensors)
        channels[name] = FLAWS[flaw](signals[name], errors[name], spoiling)
        conditions.append(f"{flaw} in {name}")
    conditions += surroundings
    for name, flaws in wired.items():
        setting = _setting(plant, band, motion, name)
        channels[name] = _spoilt(channels[name], flaws, chains.DIGITAL, setting, wiring)
        conditions += [f"{flaw} in {name}" for flaw in flaws]
        surroundings |= {flaw: (chains.ANALOGUE | chains.DIGITAL)[flaw][1] for flaw in flaws}
    sizes = []
    if changes:
        centre = {name: float(values.mean()) for name, values in motion.items()}
        effects = [{name: motion[name] - other[name] for name in sensors} for other in without]
        sizes = standard_errors(plant, centre, trial.step, noise, pushes, effects)
    variables = ["t", *changed(plant, changes.values()).rest, *plant.inputs]
    return System(
        name_of(shape, seed, kind),
        plant,
        changes,
        dict(zip(changes, sizes, strict=True)),
        tuple(conditions),
        {name: (float(motion[name].min()), float(motion[name].max())) for name in variables},
        motion["t"],
        channels,
        surroundings,
    )


def _wired(plant: Plant, sensors: list[str], rng: Generator) -> dict[str, list[str]]:
    """The flaws of each channel that has any."""
    wired: dict[str, list[str]] = {}
    vibrates = any("'" in state for state in plant.rest)
    for _ in range(one_of(rng, _CHAIN_FLAWS)):
        is_input = bool(plant.inputs) and rng.random() < _ON_INPUT
        flaws = wired.setdefault(one_of(rng, plant.inputs if is_input else sensors), [])
        choices = chains.possible(vibrates, bool(plant.inputs), is_input)
        flaws.append(one_of(rng, [flaw for flaw in choices if flaw not in flaws]))
    return wired


def _setting(plant: Plant, band: Band, motion: Motion, name: str) -> chains.Setting:
    force = motion[next(iter(plant.inputs))] if plant.inputs else None
    return chains.Setting(band, force, name.count("'"))


def _spoilt(
    values: np.ndarray,
    flaws: list[str],
    table: Mapping[str, tuple[chains.Flaw, str]],
    setting: chains.Setting,
    rng: Generator,
) -> np.ndarray:
    for name, (flaw, _) in table.items():
        values = flaw(values, setting, rng) if name in flaws else values
    return values


def _trial(plant: Plant, rng: Generator) -> tuple[Trial, str, Band]:
    levels = {name: each.level for name, each in plant.inputs.items()}
    poles = np.linalg.eigvals(jacobian(plant, {**plant.rest, **levels})[:, : len(plant.rest)])
    if any("'" in state for state in plant.rest):
        rates, kinds = np.abs(poles[poles.imag != 0]), excitations.VIBRATION
        step = 2 * np.pi / rates.max() / between(rng, 6, 25)
    else:
        rates, kinds = np.abs(poles), excitations.PROCESS
        step = between(rng, 10, 40) / rates.min() / SAMPLES
    band = (max(0.4 * rates.min() * step, 12 / SAMPLES), min(2 * rates.max() * step, 1.2))
    kind = one_of(rng, kinds)
    # A second input is the weather, which no one chooses.
    signals = [kind(band, rng), excitations.multisine((6 / SAMPLES, 60 / SAMPLES), rng)]
    inputs = {
        name: _scaled(signal, each)
        for (name, each), signal in zip(plant.inputs.items(), signals, strict=False)
    }
    pushes = {}
    if not inputs or rng.random() < 1 / 3:
        name, share = one_of(rng, plant.drive), between(rng, 0.02, 0.3) if inputs else 1.0
        pushes[name] = share * plant.drive[name] * rng.normal(size=SAMPLES)
    away = one_of(rng, [0.0, 1.0])
    initial = {n: rest + away * plant.sizes[n] * rng.normal() for n, rest in plant.rest.items()}
    excitation = kind.__name__ if inputs else "no input"
    return Trial(step, initial, inputs, pushes, SAMPLES), excitation, band


def _scaled(signal: Signal, size: Input) -> Signal:
    if size.positive:
        spread = size.swing / size.level
        return lambda sample, time: size.level * float(np.exp(spread * signal(sample, time)))
    return lambda sample, time: size.level + size.swing * signal(sample, time)


def _changes(
    plant: Plant, trial: Trial, count: int, kind: str, rng: Generator
) -> tuple[dict[str, Change], Motion, list[Motion]]:
    """The changes, the motion with all of them, and the motion without each."""
    sound, kinds = simulate(plant, trial), CHANGES[plant.family]

    def motion(changes: list[Change]) -> Motion:
        return simulate(changed(plant, changes), trial) if changes else sound

    while True:
        names = [kind] if kind else rng.choice(list(kinds), count, replace=False).tolist()
        drawn = [c for name in names if name in kinds and (c := kinds[name](plant, sound, rng))]
        if kind and not drawn:
            raise ValueError(f"This machine cannot have {kind!r}. Choose other shapes with --only.")
        if len(drawn) < len(names):
            continue
        try:
            without = [motion(drawn[:k] + drawn[k + 1 :]) for k in range(len(drawn))]
            return dict(zip(names, drawn, strict=True)), motion(drawn), without
        except Diverged:
            continue  # a spring that softens until the mass escapes leaves no record


def _sensors(shape: Shape, plant: Plant, rng: Generator) -> list[str]:
    names = list(map(plant.highest, plant.forces) if shape.accelerometers else plant.rest)
    return [names[k] for k in sorted(rng.choice(len(names), shape.sensors, replace=False))]
