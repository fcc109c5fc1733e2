"""Chains of masses with one common fault, in fine steps that share no code with the product."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, signal

import dtwin_jax as dt

FAULTS = ("added mass", "clearance", "stick-slip", "hysteresis", "dead zone", "switch")
SAMPLES, _FINE, _RUN_IN = 2000, 100, 500


class Rig(NamedTuple):
    """Spring i joins mass i to the one before it, or to the ground. The last mass is shaken."""

    masses: np.ndarray
    dampers: np.ndarray
    springs: np.ndarray
    step: float
    link: int = 0  # that has the fault
    stop: float = 0.0  # the stiffness beyond `gap`
    gap: float = 0.0
    slack: float = 0.0  # the spring is idle within this stretch
    friction: float = 0.0
    yielding: float = 0.0  # the part of the spring that is a Bouc-Wen element
    beta: float = 0.0
    gamma: float = 0.0
    loss: float = 0.0  # of stiffness, from `onset` on
    onset: float = 0.0


class Case(NamedTuple):
    nominal: dt.Model
    record: dt.Record
    truth: Rig
    sizes: dict[str, float]  # by the names under which the product reports them
    place: str
    force: float


@jax.jit
def _respond(rig: Rig, force: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Runge-Kutta steps, each followed by the friction's impulse, which can hold the link still."""
    count, h = len(rig.masses), rig.step / _FINE
    stretches = jnp.eye(count) - jnp.eye(count, k=-1)
    link = stretches[rig.link]

    def rates(state: jax.Array, time: jax.Array, push: jax.Array) -> jax.Array:
        x, v, z = state[:count], state[count:-1], state[-1]
        d, speed, spring = link @ x, link @ v, rig.springs[rig.link]
        own = rig.stop * jnp.maximum(d - rig.gap, 0) - spring * jnp.clip(d, -rig.slack, rig.slack)
        own += rig.yielding * (z - d) - rig.loss * d * (time >= rig.onset)
        inner = rig.springs * (stretches @ x) + rig.dampers * (stretches @ v)
        forces = -stretches.T @ inner - link * own + push * (jnp.arange(count) == count - 1)
        loop = speed - rig.beta * jnp.abs(speed) * z - rig.gamma * speed * jnp.abs(z)
        return jnp.concatenate([v, forces / rig.masses, loop[None]])

    def advance(state: jax.Array, row: tuple[jax.Array, ...]) -> tuple[jax.Array, tuple]:
        time, now, then = row
        a = rates(state, time, now)
        b = rates(state + h / 2 * a, time, (now + then) / 2)
        c = rates(state + h / 2 * b, time, (now + then) / 2)
        new = state + h / 6 * (a + 2 * b + 2 * c + rates(state + h * c, time, then))
        kick, most = link / rig.masses, rig.friction * h
        kick *= jnp.clip(-(link @ new[count:-1]) / (link @ kick), -most, most)
        new += jnp.concatenate([h / 2 * kick, kick, jnp.zeros(1)])
        return new, (state[:count], a[count:-1] + kick / h)

    time = h * (jnp.arange(len(force)) - _RUN_IN * _FINE)
    return jax.lax.scan(advance, jnp.zeros(2 * count + 1), (time, force, jnp.roll(force, -1)))[1]


def shaken(rig: Rig, size: float, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Force, positions and accelerations at the samples, under noise to a tenth of their rate."""
    sections = signal.butter(6, 0.2 / _FINE, output="sos")
    force = signal.sosfilt(sections, rng.normal(size=(_RUN_IN + SAMPLES) * _FINE))
    force *= size / force.std()
    with jax.enable_x64(True):
        signals = force, *map(np.asarray, _respond(rig, force))
    return tuple(each[_RUN_IN * _FINE :: _FINE] for each in signals)


def nominal_of(rig: Rig) -> dt.Model:
    count, equations, numbers = len(rig.masses), {}, {}
    for i in range(1, count + 1):
        forces = ["k1*x1 + c1*x1'"] * (i == 1)
        for j in (j for j in (i - 1, i + 1) if 1 <= j <= count):
            forces.append(f"k{max(i, j)}*(x{i} - x{j}) + c{max(i, j)}*(x{i}' - x{j}')")
        equations[f"x{i}"] = f"m{i}*x{i}'' + {' + '.join(forces)} = {'u' if i == count else 0}"
        numbers |= {f"{n}{i}": float(v[i - 1]) for n, v in zip("mck", rig[:3], strict=True)}
    return dt.Model.from_equations(equations, numbers, ["u"])


def case(seed: list[int], fault: str, count: int, sensor: str) -> Case:
    """`sensor` is "" for positions or "''" for accelerations, one on each mass."""
    rng = np.random.default_rng(seed)
    mass, rate = 10 ** rng.uniform(-1, 2), 10 ** rng.uniform(1, 2.3)
    masses, springs = (size * rng.uniform(0.7, 1.4, count) for size in (mass, mass * rate**2))
    stretches = np.eye(count) - np.eye(count, k=-1)
    top = linalg.eigvalsh(stretches.T * springs @ stretches, np.diag(masses))[-1] ** 0.5
    step, link = rng.uniform(0.18, 0.3) * (1.6 if count > 1 else 1) / top, int(rng.integers(count))
    sound = Rig(masses, 2 * rng.uniform(0.02, 0.05) * springs / rate, springs, step, link)
    size, spring = 10 ** rng.uniform(0, 2), springs[link]
    reach = float((shaken(sound, size, rng)[1] @ stretches[link]).std())
    share = rng.uniform(0.6, 1.4)
    if fault == "added mass":
        sizes = {f"m{link + 1}": 0.1 * share * masses[link]}
        truth = sound._replace(masses=masses + sum(sizes.values()) * (np.arange(count) == link))
    elif fault == "clearance":
        sizes = {"stiffness": 1.2 * share * spring, "gap": rng.uniform(0.4, 1.1) * reach}
        truth = sound._replace(stop=sizes["stiffness"], gap=sizes["gap"])
    elif fault == "stick-slip":  # stuck for up to half of the time
        sizes = {"force": share * size * (0.8 if count == 1 else 0.5)}
        truth = sound._replace(friction=sizes["force"])
    elif fault == "hysteresis":
        sizes, beta = {"stiffness": 0.5 * share * spring}, rng.uniform(0.7, 2) / reach
        truth = sound._replace(
            yielding=sizes["stiffness"], beta=beta, gamma=rng.uniform(-0.5, 0.8) * beta
        )
    elif fault == "dead zone":
        sizes = {"slope": -spring, "gap": 0.25 * share * reach}
        truth = sound._replace(slack=sizes["gap"])
    else:
        sizes = {"size": 0.1 * share * spring, "time": rng.uniform(0.2, 0.8) * SAMPLES * step}
        truth = sound._replace(loss=sizes["size"], onset=sizes["time"])
    force, positions, accelerations = shaken(truth, size, rng)
    readings, noise = (accelerations if sensor else positions).T, rng.uniform(0.01, 0.04)
    clean = {"u": force, **{f"x{i + 1}{sensor}": each for i, each in enumerate(readings)}}
    noisy = {n: v + noise * v.std() * rng.normal(size=SAMPLES) for n, v in clean.items()}
    place = f"link x{link}–x{link + 1}" if link else "ground–x1" if count > 1 else "x1"
    record = dt.Record(step * np.arange(SAMPLES), noisy)
    return Case(nominal_of(sound), record, truth, sizes, place, size)
