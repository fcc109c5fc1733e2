"""Sound machines, with random parameters, units and origins."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from numpy.random import Generator

from .chance import between, one_of


@dataclass(frozen=True)
class Site:
    """A place where a force or a flow acts, or could come to act."""

    loads: Mapping[str, float]  # its factor in each equation
    carried: str  # the force or flow there, by which a change is sized
    variables: Mapping[str, str]  # what a change there may depend on; see `changes.element`


@dataclass(frozen=True)
class Input:
    level: float
    swing: float
    positive: bool = False


@dataclass(frozen=True)
class Plant:
    """Per coordinate, `inertia` × its highest derivative = `forces`."""

    family: str
    inertia: Mapping[str, str]
    forces: Mapping[str, str]
    parameters: Mapping[str, float]
    inputs: Mapping[str, Input]
    rest: Mapping[str, float]  # every state in order, at or near equilibrium
    sizes: Mapping[str, float]  # how far each state typically moves
    drive: Mapping[str, float]  # a typical force in each equation that a disturbance can enter
    sites: Sequence[Site]

    def highest(self, coordinate: str) -> str:
        return coordinate + ("''" if coordinate + "'" in self.rest else "'")

    @property
    def equations(self) -> dict[str, str]:
        return {
            name: f"{self.inertia[name]}*{self.highest(name)} = {force}"
            for name, force in self.forces.items()
        }


def _forces(
    names: Sequence[str], flows: Sequence[tuple[Mapping[str, float], str]]
) -> dict[str, str]:
    return {
        name: " ".join(
            f"{'+' if loads[name] > 0 else '-'} ({flow})" for loads, flow in flows if name in loads
        ).removeprefix("+ ")
        for name in names
    }


def masses(rng: Generator, count: int, driven: bool = True) -> Plant:
    """A chain from the ground, shaken at any one mass. A quarter have origins away from rest."""
    length, mass, frequency = between(rng, 1e-4, 1e2), between(rng, 1e-2, 1e4), between(rng, 1, 2e3)
    stiffness, shifted = mass * frequency**2, rng.random() < 0.25
    names = [f"x{i}" for i in range(1, count + 1)]
    parameters, rest, sizes, sites, flows, moved = {}, {}, {}, [], [], {}
    for i, name in enumerate(names, 1):
        origin = shifted * rng.uniform(-5, 5) * length
        parameters |= {
            f"m{i}": mass * between(rng, 0.5, 2),
            f"k{i}": stiffness * between(rng, 0.5, 2),
            f"c{i}": 2 * mass * frequency * between(rng, 0.01, 0.15),
            f"r{i}": origin,
        }
        rest |= {name: origin, name + "'": 0.0}
        sizes |= {name: length, name + "'": length * frequency}
        moved[name] = f"({name} - r{i})"
        loads, stretch, rate = {name: -1.0}, moved[name], name + "'"
        if i > 1:
            below = names[i - 2]
            loads[below] = 1.0
            stretch, rate = f"({stretch} - {moved[below]})", f"({rate} - {below}')"
        flows.append((loads, f"k{i}*{stretch} + c{i}*{rate}"))
        sites.append(Site(loads, f"k{i}*{stretch}", {"d": stretch, "v": rate}))
        sites.append(Site({name: 1.0}, f"k{i}*{stretch}", {"one": "1"}))
    for first, second in itertools.combinations(names, 2):
        if names.index(second) > names.index(first) + 1:
            apart = f"({moved[first]} - {moved[second]})"
            sites.append(Site({first: -1.0, second: 1.0}, f"k1*{apart}", {"apart": apart}))
    inputs = {}
    if driven:
        shaken, parameters["g"] = one_of(rng, names), one_of(rng, [1.0, between(rng, 1e-2, 1e3)])
        inputs["u"] = Input(0.0, stiffness * length / parameters["g"])
        flows.append(({shaken: 1.0}, "g*u"))
        sites.append(Site({shaken: 1.0}, "g*u", {"u": "u", "stroke": moved[shaken]}))
    inertia = {name: f"m{i}" for i, name in enumerate(names, 1)}
    drive = dict.fromkeys(names, stiffness * length)
    forces = _forces(names, flows)
    return Plant("masses", inertia, forces, parameters, inputs, rest, sizes, drive, sites)


def ageing(rng: Generator) -> Plant:
    """One mass beside a slow state q: a pure number such as wear, or as often a temperature."""
    plant = masses(rng, 1)
    unit, origin = one_of(rng, [(1.0, 0.0), (between(rng, 3, 30), one_of(rng, [0.0, 20.0, 293.0]))])
    period = 6.28 * (plant.parameters["m1"] / plant.parameters["k1"]) ** 0.5
    slow = {"tau": period * between(rng, 20, 100), "settled": origin + unit * between(rng, 1, 4)}
    spring = plant.sites[0]
    variables = {**spring.variables, "q": f"((q - {origin})/{unit})"}
    return dataclasses.replace(
        plant,
        family="ageing",
        inertia={**plant.inertia, "q": "tau"},
        forces={**plant.forces, "q": "settled - q"},
        parameters={**plant.parameters, **slow},
        rest={**plant.rest, "q": origin},
        sizes={**plant.sizes, "q": 0.05 * unit},
        sites=[dataclasses.replace(spring, variables=variables)],
    )


def thermal(rng: Generator, count: int) -> Plant:
    """A row of bodies, heated at the first and cooled by the air `w`; in K, °C or °F."""
    degree, zero = one_of(rng, [(1.0, 0.0), (1.0, -273.15), (1.8, -459.67)])
    air, rise = zero + degree * rng.uniform(275, 305), degree * between(rng, 5, 100)
    conductance, time = between(rng, 1e-2, 1e3), between(rng, 0.1, 1e4)
    names = [f"T{i}" for i in range(1, count + 1)]
    parameters, rest, sites = {"g": 1.0}, {}, []
    flows: list[tuple[Mapping[str, float], str]] = [({"T1": 1.0}, "g*u")]
    for i, (name, beyond) in enumerate(zip(names, [*names[1:], "w"], strict=True), 1):
        parameters[f"C{i}"] = conductance * time * between(rng, 0.2, 5)
        parameters[f"R{i}"] = between(rng, 0.5, 2) / conductance
        loads = {name: -1.0} | ({beyond: 1.0} if beyond != "w" else {})
        drop = f"({name} - {beyond})"
        flows.append((loads, f"{drop}/R{i}"))
        absolute = {"hot": f"({name} - {zero})", "cold": f"({beyond} - {zero})"}
        sites.append(Site(loads, f"{drop}/R{i}", {"d": drop, **absolute}))
        sites.append(Site({name: 1.0}, "g*u", {"one": "1"}))
        if beyond != "w":
            sites.append(Site({name: -1.0}, "g*u", {"apart": f"({name} - w)"}))
    power = conductance * rise / count
    for i, name in enumerate(names, 1):
        rest[name] = air + power * sum(parameters[f"R{j}"] for j in range(i, count + 1))
    inputs = {"u": Input(power, 0.5 * power, positive=True), "w": Input(air, 0.1 * rise)}
    inertia = {name: f"C{i}" for i, name in enumerate(names, 1)}
    sizes, drive = dict.fromkeys(names, 0.2 * rise), dict.fromkeys(names, power)
    forces = _forces(names, flows)
    return Plant("thermal", inertia, forces, parameters, inputs, rest, sizes, drive, sites)


def tanks(rng: Generator, count: int) -> Plant:
    """Tanks that drain into one another. Half are gauged from a datum below their floors."""
    height, flow, time = between(rng, 0.1, 1e3), between(rng, 1e-4, 1e2), between(rng, 1, 1e3)
    names, shifted = [f"h{i}" for i in range(1, count + 1)], rng.random() < 0.5
    parameters, rest, sites = {"g": one_of(rng, [1.0, flow / 5])}, {}, []
    flows: list[tuple[Mapping[str, float], str]] = [({"h1": 1.0}, "g*u")]
    for i, name in enumerate(names, 1):
        depth, floor = height * between(rng, 0.5, 2), shifted * height * rng.uniform(0.1, 2)
        area = flow * time / height * between(rng, 0.5, 2)
        parameters |= {f"A{i}": area, f"k{i}": flow / depth**0.5, f"r{i}": floor}
        rest[name], level = floor + depth, f"({name} - r{i})"
        outflow = f"k{i}*sqrt{level}"
        flows.append(({name: -1.0} | ({names[i]: 1.0} if i < count else {}), outflow))
        sites += [
            Site({name: -1.0}, outflow, {"d": level}),
            Site({name: 1.0}, outflow, {"one": "1"}),
        ]
    sites.append(Site({"h1": 1.0}, "g*u", {"u": "u"}))
    inputs = {"u": Input(flow / parameters["g"], 0.4 * flow / parameters["g"], positive=True)}
    inertia = {name: f"A{i}" for i, name in enumerate(names, 1)}
    sizes, drive = dict.fromkeys(names, 0.1 * height), dict.fromkeys(names, flow)
    forces = _forces(names, flows)
    return Plant("tanks", inertia, forces, parameters, inputs, rest, sizes, drive, sites)


def reactions(rng: Generator) -> Plant:
    """A stirred vessel fed with A at the concentration `u`, in which A → B and A + B → C."""
    feed, rate, volume = between(rng, 1e-3, 1e3), between(rng, 1e-3, 10), between(rng, 1e-2, 1e2)
    parameters = {"V": volume, "F": volume * rate, "g": 1.0}
    parameters["k1"] = volume * rate * between(rng, 0.5, 3)
    parameters["k2"] = volume * rate / feed * between(rng, 1, 8)
    names, first, second = ["A", "B", "C"], {"A": -1.0, "B": 1.0}, {"A": -1.0, "B": -1.0, "C": 1.0}
    flows = [({"A": 1.0}, "F*g*u"), (first, "k1*A"), (second, "k2*A*B")]
    flows += [({name: -1.0}, f"F*{name}") for name in names]
    sites = [Site({name: -1.0}, f"F*{name}", {"d": name}) for name in names]
    sites.append(Site({"A": 1.0, "B": -1.0}, "k1*A", {"product": "B"}))
    sites.append(Site({"A": 1.0, "B": 1.0, "C": -1.0}, "k2*A*B", {"product": "C"}))
    return Plant(
        "reactions",
        dict.fromkeys(names, "V"),
        _forces(names, flows),
        parameters,
        {"u": Input(feed, 0.5 * feed, positive=True)},
        {"A": 0.3 * feed, "B": 0.2 * feed, "C": 0.2 * feed},
        dict.fromkeys(names, 0.04 * feed),
        dict.fromkeys(names, 0.2 * volume * rate * feed),
        sites,
    )
