"""One mass on a spring, drawn at random and tested with the flaws of a real test."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import signal

import dtwin_jax as dt

FINE = 8  # steps of the truth per sample
SHAKEN, AMBIENT, LEAD_IN = 2000, 15000, 2000  # samples


@dataclass(frozen=True)
class Rig:
    mass: float
    hertz: float
    damping: float  # ratio
    rate: float
    noise: float
    severity: float  # 1 is ordinary
    sensor: str

    @classmethod
    def drawn(cls, rng: np.random.Generator) -> "Rig":
        hertz = float(np.exp(rng.uniform(np.log(4), np.log(12))))
        return cls(
            mass=float(np.exp(rng.uniform(-1, 3))),
            hertz=hertz,
            damping=float(rng.uniform(0.015, 0.04)),
            rate=float(np.round(hertz * rng.uniform(24, 40), -1)),
            noise=float(rng.uniform(0.01, 0.04)),
            severity=float(np.exp(rng.uniform(np.log(0.6), np.log(1.7)))),
            sensor=str(rng.choice(["x", "x''"])),
        )

    @property
    def parameters(self) -> dict[str, float]:
        omega = 2 * np.pi * self.hertz
        return {
            "m": self.mass,
            "c": 2 * self.damping * omega * self.mass,
            "k": self.mass * omega**2,
        }


@dataclass
class Test:
    """Signals at the step of the truth."""

    rig: Rig
    rng: np.random.Generator
    time: np.ndarray
    shaker: np.ndarray
    unmeasured: np.ndarray

    def filtered(self, values: np.ndarray, order: int, hertz: float, kind: str) -> np.ndarray:
        design = signal.bessel if kind == "bessel" else signal.butter
        options = {"norm": "mag"} if kind == "bessel" else {}
        band = "high" if kind == "high" else "low"
        sections = design(order, hertz, band, fs=FINE * self.rig.rate, output="sos", **options)
        return signal.sosfilt(sections, values)

    def random(self, order: int, hertz: float) -> np.ndarray:
        values = self.filtered(self.rng.normal(size=len(self.time)), order, hertz, "low")
        return values / values.std()

    def sine(self, hertz: float) -> np.ndarray:
        return np.cos(2 * np.pi * (hertz * self.time + self.rng.random()))


def _gusts(test: Test) -> None:
    corner = test.rig.hertz * test.rng.uniform(0.15, 0.5)
    test.unmeasured = test.unmeasured + test.rig.severity / 2 * test.random(1, corner)


def _wind(test: Test) -> None:
    _gusts(test)
    test.shaker = 0 * test.shaker


def _unbalance(test: Test) -> None:
    speed = test.rig.hertz * test.rng.uniform(1.3, 2.2)
    tones = 0.4 * test.sine(speed) + 0.15 * test.sine(2 * speed)
    test.unmeasured = test.rig.severity * tones + test.random(2, test.rig.rate)
    test.shaker = 0 * test.shaker


def _sine(test: Test) -> None:
    test.shaker = test.sine(test.rig.hertz * test.rng.choice([0.6, 0.75, 1.3, 1.5]))


def _second_mode(test: Test, y: np.ndarray) -> np.ndarray:
    rig, omega = test.rig, 2 * np.pi * test.rig.hertz * test.rng.uniform(3.5, 5.5)
    top = np.array([1.0, 0, 0] if rig.sensor == "x''" else [1.0]) * rig.severity / (2 * rig.mass)
    bottom = [1, 2 * test.rng.uniform(0.01, 0.04) * omega, omega**2]
    mode = signal.bilinear(top, bottom, FINE * rig.rate)
    return y + signal.lfilter(*mode, test.shaker + test.unmeasured)


def _anti_alias(test: Test, y: np.ndarray) -> np.ndarray:
    order, kind = test.rng.choice([2, 4, 8]), test.rng.choice(["low", "bessel"])
    return test.filtered(y, order, 0.35 * test.rig.rate / test.rig.severity, kind)


def _ac_coupling(test: Test, y: np.ndarray) -> np.ndarray:
    order = test.rng.choice([1, 1, 2])
    return test.filtered(y, order, test.rig.severity * test.rig.hertz / 8, "high")


def _spikes(test: Test, y: np.ndarray) -> np.ndarray:
    count = test.rng.integers(2, 10)
    sizes = test.rig.severity * y.std() * test.rng.uniform(3, 12, count)
    y = y.copy()
    y[test.rng.choice(len(y), count)] += sizes * test.rng.choice([-1, 1], count)
    return y


def _clipping(test: Test, y: np.ndarray) -> np.ndarray:
    limit = np.quantile(np.abs(y), 1 - 0.05 * test.rig.severity**3)
    return y.clip(-limit, limit)


def _drift(test: Test, y: np.ndarray) -> np.ndarray:
    share = np.linspace(0, 1, len(y))
    course = share if test.rng.random() < 0.5 else 1 - np.exp(-2 * share)
    return y + test.rig.severity * y.std() * (course - course.mean())


Flaw = Callable[[Test, np.ndarray], np.ndarray]
LOADS = {"wind": _wind, "wind and shaker": _gusts, "unbalance": _unbalance, "sine": _sine}
# Each with the kinds that name it: those before the sampling, and those after it and the noise.
ANALOGUE: dict[str, tuple[Flaw, set[str]]] = {
    "second mode": (_second_mode, {"higher_modes"}),
    "anti-alias": (_anti_alias, {"low_pass", "delay"}),
    "delay": (lambda t, y: np.roll(y, round(1.5 * FINE * t.rig.severity)), {"delay"}),
    "dead time": (lambda t, y: np.roll(y, round(12 * FINE * t.rig.severity)), {"delay"}),
    "ac coupling": (_ac_coupling, {"high_pass"}),
    "gain": (lambda t, y: y * (1 + 0.05 * t.rig.severity * t.rng.choice([-1, 1])), {"gain"}),
    "reversed": (lambda t, y: -y, {"gain"}),
    "hum": (lambda t, y: y + 0.15 * t.rig.severity * y.std() * t.sine(50), {"tone"}),
}
DIGITAL: dict[str, tuple[Flaw, set[str]]] = {
    "spikes": (_spikes, {"spikes"}),
    "drift": (_drift, {"drift"}),
    "clipping": (_clipping, {"clipping"}),
}
OF_CHANNELS = ANALOGUE | DIGITAL


@dataclass(frozen=True)
class Case:
    nominal: dt.Model
    record: dt.Record
    change: dict[str, float]  # by term


def case(
    seed: Sequence[int],
    flaws: Sequence[str] = (),
    change: str = "",
    on_input: bool = False,
    rig: Rig | None = None,
) -> Case:
    """`change` is "softer" (by 5%) or "cubic" (a tenth of the spring at the usual stretch)."""
    rng = np.random.default_rng(seed)
    rig = rig or Rig.drawn(rng)
    ambient = bool({"wind", "unbalance"} & set(flaws))
    count = LEAD_IN + (AMBIENT if ambient else SHAKEN)
    time = np.arange(FINE * count) / (FINE * rig.rate)
    test = Test(rig, rng, time, 0 * time, 0 * time)
    test.shaker = test.random(6, 3 * rig.hertz)
    for name in filter(LOADS.__contains__, flaws):
        LOADS[name](test)

    def response(size: float, term: str) -> dt.Record:
        parameters = {**rig.parameters, "size": size}
        equation = f"m*x'' + c*x' + k*x = u + size*{term}"
        truth = dt.Model.from_equations({"x": equation}, parameters, ["u"])
        force = test.shaker + test.unmeasured
        return dt.simulate(truth, time, force, sensors=["x", "x''"], input_shape="cubic")[0]

    motion, stiffness, changes = response(0.0, "x"), rig.parameters["k"], {}
    if change:
        cubic = -0.1 * stiffness / motion["x"].var()
        changes = {"x": 0.05 * stiffness} if change == "softer" else {"x^3": float(cubic)}
        motion = response(*next((size, term) for term, size in changes.items()))
    channels = {rig.sensor: motion[rig.sensor]} | ({} if ambient else {"u": test.shaker})
    flawed = "u" if on_input else rig.sensor
    for name in filter(flaws.__contains__, ANALOGUE):
        channels[flawed] = ANALOGUE[name][0](test, channels[flawed])
    kept = slice(FINE * LEAD_IN, None, FINE)
    for name, values in channels.items():
        channels[name] = values[kept] + rng.normal(0, rig.noise * values.std(), count - LEAD_IN)
    for name in filter(flaws.__contains__, DIGITAL):
        channels[flawed] = DIGITAL[name][0](test, channels[flawed])
    equation = f"m*x'' + c*x' + k*x = {0 if ambient else 'u'}"
    nominal = dt.Model.from_equations({"x": equation}, rig.parameters, [] if ambient else ["u"])
    return Case(nominal, dt.Record(time[kept] - time[kept][0], channels), changes)
