"""What can happen to a machine. A new kind of change is a line in `CHANGES`."""

import dataclasses
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator

from .chance import between, one_of
from .formulas import evaluate, rms
from .plants import Plant

Motion = Mapping[str, np.ndarray]  # time, states and inputs at every sample


@dataclass(frozen=True)
class Change:
    factors: Mapping[str, float] = field(default_factory=dict)  # on parameters
    forces: Mapping[str, str] = field(default_factory=dict)  # added to equations
    states: Mapping[str, str] = field(default_factory=dict)  # the rates of its own, of size 1
    edge: float | None = None  # the size inside its shape


# Given the sound machine's motion; None if the machine has no place for it.
Kind = Callable[[Plant, Motion, Generator], Change | None]


def changed(plant: Plant, changes: Iterable[Change]) -> Plant:
    for change in changes:
        parameters, forces = dict(plant.parameters), dict(plant.forces)
        for name, factor in change.factors.items():
            parameters[name] *= factor
        for name, force in change.forces.items():
            forces[name] += f" + {force}"
        plant = dataclasses.replace(
            plant,
            parameters=parameters,
            forces=forces | dict(change.states),
            inertia={**plant.inertia, **dict.fromkeys(change.states, "1")},
            rest={**plant.rest, **dict.fromkeys(change.states, 0.0)},
            sizes={**plant.sizes, **dict.fromkeys(change.states, 1.0)},
        )
    return plant


def parameter(letter: str, least: float = 0.02, most: float = 0.6) -> Kind:
    """One parameter of this letter is multiplied or divided by 1 + a share."""

    def draw(plant: Plant, motion: Motion, rng: Generator) -> Change | None:
        names = [name for name in plant.parameters if name.rstrip("0123456789") == letter]
        factor = (1 + between(rng, least, most)) ** one_of(rng, [-1, 1])
        return Change(factors={one_of(rng, names): factor}) if names else None

    return draw


def element(shape: str, signs: tuple[int, ...] = (1,), most: float = 0.3, own: str = "") -> Kind:
    """A force or flow of this shape, from a fifteenth of `most` to `most` of what its site carries.

    It acts at a site that has the variables in braces. Besides those, {edge} is a value that |{d}|
    passes often, {speed} is a typical {v}, and z is a state of its own with the rate `own`.
    """
    needed = set(re.findall(r"{(\w+)}", shape + own)) - {"edge", "speed"}

    def draw(plant: Plant, motion: Motion, rng: Generator) -> Change | None:
        def along(text: str) -> np.ndarray:
            return evaluate(text, {**motion, "z": np.ones_like(motion["t"])}, plant.parameters)

        sites = [site for site in plant.sites if needed <= set(site.variables)]
        if not sites:
            return None
        site = one_of(rng, sites)
        words = dict(site.variables)
        if "d" in words:
            words["edge"] = str(np.quantile(np.abs(along(words["d"])), rng.uniform(0.3, 0.8)))
        if "v" in words:
            words["speed"] = str(rms(along(words["v"])))
        text, share = shape.format(**words), one_of(rng, signs) * between(rng, most / 15, most)
        size = share * rms(along(site.carried)) / rms(along(text))
        forces = {name: f"{load * size}*({text})" for name, load in site.loads.items()}
        edge = float(words["edge"]) if "{edge}" in shape + own else None
        return Change(forces=forces, states={"z": own.format(**words)} if own else {}, edge=edge)

    return draw


_EITHER = (-1, 1)
_LOSS = 0.15  # a dissipative force is small beside the spring's
CHANGES: dict[str, dict[str, Kind]] = {
    "masses": {
        "stiffness": parameter("k"),
        "damping": parameter("c", 0.1, 2),
        "mass": parameter("m"),
        "actuator's gain": parameter("g"),
        "cubic spring": element("{d}^3", _EITHER),
        "quadratic spring": element("{d}^2", _EITHER),
        "breathing crack": element("max({d}, 0)", (-1,)),
        "stop": element("max({d} - {edge}, 0) + min({d} + {edge}, 0)"),
        "dry friction": element("sign({v}/{speed})", most=_LOSS),
        "drag": element("{v}*abs({v})", most=_LOSS),
        "one-sided stop": element("max({d} - {edge}, 0)"),
        "sticking friction": element("sign({v}/{speed})", most=1.0),
        "hysteresis": element("z", own="({v} - abs({v})*z)/{edge}"),
        "new link": element("{apart}"),
        "steady load": element("{one}", _EITHER),
        "actuator's curve": element("{u}^2", _EITHER),
        "actuator's stroke": element("{u}*{stroke}", _EITHER),
    },
    "ageing": {
        "stiffness": parameter("k"),
        "cubic spring": element("{d}^3"),
        "stiffness linear in q": element("{d}*{q}", _EITHER),
        "stiffness quadratic in q": element("{d}*{q}^2", _EITHER),
        "stiffness decaying with q": element("{d}*(1 - exp(-{q}))", (-1,)),
        "stiffness saturating in q": element("{d}*{q}/(1 + abs({q}))", _EITHER),
        "damping linear in q": element("{v}*{q}", most=_LOSS),
        "damping decaying with q": element("{v}*exp(-{q})", most=_LOSS),
    },
    "thermal": {
        "resistance": parameter("R"),
        "capacity": parameter("C"),
        "actuator's gain": parameter("g"),
        "heat source": element("{one}"),
        "new path to the air": element("{apart}"),
        "convection": element("{d}*abs({d})^0.25"),
        "radiation": element("{hot}^4 - {cold}^4"),
    },
    "tanks": {
        "outlet": parameter("k"),
        "area": parameter("A"),
        "actuator's gain": parameter("g"),
        "actuator's curve": element("{u}^2", _EITHER),
        "leak": element("sqrt({d})"),
        "seepage": element("{d}"),
        "inflow": element("{one}"),
        "overflow": element("max({d} - {edge}, 0)"),
    },
    "reactions": {
        "rate constant": parameter("k"),
        "flow": parameter("F"),
        "actuator's gain": parameter("g"),
        "decay": element("{d}"),
        "dimerisation": element("{d}^2"),
        "reverse reaction": element("{product}"),
        "saturating uptake": element("{d}/({edge} + {d})"),
    },
}
