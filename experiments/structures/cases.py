"""Structures as they are drawn, as they are built, and as they are measured on a given day."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, signal, sparse

import dtwin_jax as dt

from .weather import Modes, accelerations

AS_BUILT, WEATHER, GAINS, NOISE = 0.05, 0.03, 0.03, 0.03


def state(names: Sequence[str], seed: int, visit: int, losses: Mapping[str, float]) -> np.ndarray:
    """Each part's factor. The seed fixes how it was built, and the visit the day's temperature."""
    built = 1 + AS_BUILT * np.random.default_rng(seed).normal(size=len(names))
    warmth = np.random.default_rng([seed, visit, 1]).uniform(-WEATHER, WEATHER)
    return built * (1 + warmth) * [1 - losses.get(name, 0.0) for name in names]


@dataclass(frozen=True)
class Vibrating:
    """`places` says how far along it each row is, from 0 to 1; NaN where the wind does not push."""

    model: dt.Model
    mass: sparse.sparray
    parts: Mapping[str, sparse.sparray]
    sensors: Mapping[str, int]
    places: np.ndarray
    rate: float
    seconds: float = 600.0

    def modes(self, factors: np.ndarray) -> Modes:
        shares = zip(factors, self.parts.values(), strict=True)
        return Modes.of(self.mass, sum(factor * part for factor, part in shares))

    def record(self, seed: int, visit: int, losses: Mapping[str, float] | None = None) -> dt.Record:
        return self.measured(seed, visit, state(list(self.parts), seed, visit, losses or {}))

    def measured(self, seed: int, visit: int, factors: np.ndarray) -> dt.Record:
        rng = np.random.default_rng([seed, visit, 2])
        waves = rng.normal(0, 0.4, 4) @ np.cos(np.pi * np.outer(np.arange(1, 5), self.places))
        gust, rows = np.nan_to_num(1 + waves), list(self.sensors.values())
        motion = accelerations(rng, self.modes(factors), rows, gust, self.seconds, self.rate)
        motion *= 1 + GAINS * np.random.default_rng([seed, 0, 3]).normal(size=len(rows))
        motion += rng.normal(0, NOISE * motion.std(axis=0), motion.shape)
        return dt.Record(None, dict(zip(self.sensors, motion.T, strict=True)), rate=self.rate)


def _springs(stretches: np.ndarray, stiffness: float) -> sparse.sparray:
    rows = sparse.csr_array(stretches)
    return stiffness * rows.T @ rows


@functools.cache
def tower(storeys: int = 20, floors: tuple[int, ...] = (5, 10, 15, 20)) -> Vibrating:
    """A shear building, as equations."""
    mass, spring = 3e5, 5e8
    equations = {}
    for floor in range(1, storeys + 1):
        below = f"k{floor}*(x{floor} - x{floor - 1})" if floor > 1 else "k1*x1"
        above = f" + k{floor + 1}*(x{floor} - x{floor + 1})" if floor < storeys else ""
        equations[f"x{floor}"] = f"m*x{floor}'' + {below}{above} = 0"
    drifts = np.eye(storeys) - np.eye(storeys, k=-1)
    parts = {f"k{k + 1}": _springs(drifts[[k]], spring) for k in range(storeys)}
    return Vibrating(
        dt.Model.from_equations(equations, {"m": mass, **dict.fromkeys(parts, spring)}),
        mass * sparse.eye_array(storeys),
        parts,
        {f"x{floor}''": floor - 1 for floor in floors},
        np.arange(1, storeys + 1) / storeys,
        rate=50.0,
    )


def low_tower() -> Vibrating:
    return dataclasses.replace(tower(8, (2, 4, 6, 8)), seconds=300.0)


@functools.cache
def girder(as_field: bool) -> Vibrating:
    """A pinned beam of 20 regions. The truth is a chain of 200 rigid links and hinges."""
    length, rigidity, line_mass, links = 40.0, 6e10, 8e3, 200
    step, nodes = length / links, (22, 54, 86, 118, 148, 182)
    bends = np.diff(np.eye(links + 1), 2, axis=0)[:, 1:-1] / step**2
    shares = np.zeros((20, links - 1))
    for side in (0, 1):  # half of a hinge belongs to the link on either side
        shares[(np.arange(links - 1) + side) // 10, np.arange(links - 1)] += 0.5
    names = [f"EI[{k}]" if as_field else f"span{k}" for k in range(1, 21)]
    parts = {
        name: _springs(np.sqrt(share)[:, None] * bends, rigidity * step)
        for name, share in zip(names, shares, strict=True)
    }
    mass = line_mass * step * sparse.eye_array(links - 1)
    if as_field:
        ends = [f"{held}({end}) = 0" for end in (0, "L") for held in ("w", "w_xx")]
        model = dt.Model(
            {
                "fields": {"w": "rho*w_tt + EI*w_xxxx = 0"},
                "domain": {"x": [0, "L"], "regions": 20, "boundary": ends},
                "parameters": {"rho": line_mass, "EI": rigidity, "L": length},
                "columns": {f"a{node}": f"w_tt({node * step:.6g})" for node in nodes},
            }
        )
    else:
        columns = {f"a{node}": f"x{node}''" for node in nodes}
        model = dt.Model.from_matrices(
            mass, None, sum(parts.values()), parts=parts, columns=columns
        )
    sensors = {f"a{node}": node - 1 for node in nodes}
    return Vibrating(model, mass, parts, sensors, np.arange(1, links) / links, rate=400.0)


@functools.cache
def cable() -> Vibrating:
    """A stay of 120 m, whose one part is its tension."""
    length, tension, line_mass, links = 120.0, 4e6, 70.0, 300
    step, nodes = length / links, (21, 68, 127)
    model = dt.Model(
        {
            "fields": {"w": "rho*w_tt - T*w_xx = 0"},
            "domain": {"x": [0, length], "boundary": ["w(0) = 0", f"w({length}) = 0"]},
            "parameters": {"rho": line_mass, "T": tension},
            "columns": {f"a{node}": f"w_tt({node * step:.6g})" for node in nodes},
        }
    )
    return Vibrating(
        model,
        line_mass * step * sparse.eye_array(links - 1),
        {"T": _springs(np.diff(np.eye(links + 1), axis=0)[:, 1:-1], tension / step)},
        {f"a{node}": node - 1 for node in nodes},
        np.arange(1, links) / links,
        rate=25.0,
    )


@functools.cache
def slab(cells: int = 100, panels: int = 10) -> Vibrating:
    """A plate on pinned edges, by finite differences on `cells`² points, in `panels`² parts."""
    sides, rigidity, area_mass = (9.0, 7.0), 2e7, 500.0
    steps = np.divide(sides, cells + 1)
    second = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(cells, cells))
    curvature = sparse.kronsum(second / steps[1] ** 2, second / steps[0] ** 2, format="csr")
    along, across = np.divmod(np.arange(cells**2), cells)
    panel = along * panels // cells * panels + across * panels // cells
    parts = {
        f"panel{k + 1}": _springs(curvature[panel == k], rigidity * steps.prod())
        for k in range(panels**2)
    }
    spots = [(x, y) for x in (0.13, 0.37, 0.61, 0.86) for y in (0.15, 0.39, 0.63, 0.88)]
    sensors = {
        f"a{k}": int(x * cells) * cells + int(y * cells) for k, (x, y) in enumerate(spots, 1)
    }
    mass = area_mass * steps.prod() * sparse.eye_array(cells**2)
    columns = {name: f"x{row + 1}''" for name, row in sensors.items()}
    model = dt.Model.from_matrices(mass, None, sum(parts.values()), parts=parts, columns=columns)
    return Vibrating(model, mass, parts, sensors, along / cells, rate=500.0, seconds=300.0)


class Rod:
    """Aluminium, heated in bursts at one end and cooled at the other, with five thermometers."""

    CELLS, STEP, SAMPLES = 200, 10.0, 4000
    parts = tuple(f"k[{region}]" for region in range(1, 11))

    def __init__(self) -> None:
        self.model = dt.Model(
            {
                "inputs": ["q"],
                "fields": {"T": "c*T_t = k*T_xx"},
                "domain": {"x": [0, 1], "regions": 10, "boundary": ["-k*T_x(0) = q", "T(1) = 20"]},
                "parameters": {"k": 200.0, "c": 2.4e6},
                "columns": {f"T{k + 1}": f"T({0.05 + 0.2 * k:.2f})" for k in range(5)},
            }
        )

    def record(self, seed: int, visit: int, losses: Mapping[str, float] | None = None) -> dt.Record:
        rng, cells = np.random.default_rng([seed, visit, 2]), self.CELLS
        conductance = (
            200.0 * cells * np.repeat(state(self.parts, seed, visit, losses or {}), cells // 10)
        )
        drops = np.eye(cells) - np.eye(cells, k=1)
        capacity = 2.4e6 / cells * np.diag([0.5, *[1.0] * (cells - 1)])
        rates, shapes = linalg.eigh(drops.T * conductance @ drops, capacity)
        heat = np.repeat(rng.choice([0.0, 1e4], self.SAMPLES // 20), 20)
        kept = np.exp(-rates * self.STEP)
        modal = [
            signal.lfilter([0, (1 - k) / r], [1, -k], heat)
            for k, r in zip(kept, rates, strict=True)
        ]
        rise = shapes[cells // 20 :: cells // 5] * shapes[0] @ modal
        readings = 20 + rise + rng.normal(0, 0.02, rise.shape)
        columns = {f"T{k + 1}": values for k, values in enumerate(readings)}
        return dt.Record(None, {"q": heat, **columns}, rate=1 / self.STEP)
