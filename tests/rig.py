"""One mass behind a flawed measuring chain, simulated with SciPy, and twins that know the flaws."""

import dataclasses

import numpy as np
from scipy import signal

import dtwin_jax as dt
from dtwin_jax._surroundings import Fault

MASS, DAMPING, STIFFNESS, RATE, FORCE, NOISE = 1.5, 5.0, 3000.0, 200.0, 20.0, 0.02
FINE = 10  # steps of the simulation per sample
NOMINAL = dt.Model.from_equations(
    {"x": "m*x'' + c*x' + k*x = u"}, {"m": MASS, "c": DAMPING, "k": STIFFNESS}, ["u"]
)


def butterworth(values, order, hertz, kind="low"):
    analogue = signal.butter(order, 2 * np.pi * hertz, kind, analog=True)
    return _response(analogue, values)


def _response(system, values):
    top, bottom, _ = signal.cont2discrete(system, 1 / (RATE * FINE), "foh")
    return signal.lfilter(top.ravel(), bottom, values)


def motion(seed, seconds, stiffness=STIFFNESS, load=lambda time, rng: 0.0):
    """Time, the force and the position at the fine steps, from 2 s before t = 0."""
    rng = np.random.default_rng(seed)
    time = np.arange(-2 * RATE * FINE, seconds * RATE * FINE) / (RATE * FINE)
    force = butterworth(butterworth(rng.normal(size=len(time)), 3, 20), 3, 20)
    force *= FORCE / force.std()
    return time, force, _response(([1], [MASS, DAMPING, stiffness]), force + load(time, rng))


def sampled(time, channels, seed):
    """With noise whose level is that of the sound machine."""
    rng, kept = np.random.default_rng([seed, 1]), slice(round(2 * RATE * FINE), None, FINE)
    sizes = {"x": 0.02, "u": FORCE}
    count = len(time[kept])
    noisy = {n: v[kept] + NOISE * sizes[n] * rng.normal(size=count) for n, v in channels.items()}
    return dt.Record(time[kept], noisy)


def clean(seed, seconds, **options):
    time, force, position = motion(seed, seconds, **options)
    return sampled(time, {"x": position, "u": force}, seed)


def fault(name, kind, mean, **values):
    return Fault(name, name, kind, 1.0, mean, abs(mean) / 100, values)


def knowing(twin, **findings):
    return dt.Twin(dataclasses.replace(twin._findings, **findings))
