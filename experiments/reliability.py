"""First-passage probabilities against theory and brute force, and the monitor's alarms."""

import argparse
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy import linalg, optimize, special

import dtwin_jax as dt
from dtwin_jax.examples import duffing, two_masses

from .common import options, table

FREQUENCY, DAMPING, HORIZON = 2 * math.pi, 0.2, 10.0
OSCILLATOR = dt.Model.from_equations(
    {"x": "x'' + 2*zeta*omega*x' + omega^2*x = 0"}, {"omega": FREQUENCY, "zeta": DAMPING}
)
DEVIATION = 1 / math.sqrt(4 * DAMPING * FREQUENCY**3)  # of x under a white force of intensity 1
STEP = 1e-3


def crossing_formulas(barrier: float) -> tuple[float, float]:
    """Rice's bound and Vanmarcke's estimate that |x| passes `barrier` deviations, from rest."""
    time = np.linspace(0, HORIZON, 2001)[1:]
    drift = np.array([[0, 1], [-(FREQUENCY**2), -2 * DAMPING * FREQUENCY]])
    steady, flow = (
        DEVIATION**2 * np.diag([1, FREQUENCY**2]),
        linalg.expm(drift * time[:, None, None]),
    )
    (xx, xv), (_, vv) = (steady - flow @ steady @ flow.transpose(0, 2, 1)).transpose(1, 2, 0)
    level = barrier * DEVIATION
    mean, sd = xv / xx * level, np.sqrt(vv - xv**2 / xx)
    speed = sd * np.exp(-((mean / sd) ** 2) / 2) / math.sqrt(2 * math.pi)
    speed += mean * special.ndtr(mean / sd)
    ratio = level / np.sqrt(xx)
    rate = 2 * speed * np.exp(-(ratio**2) / 2) / np.sqrt(2 * math.pi * xx)
    root = math.sqrt(1 - DAMPING**2)
    bandwidth = math.sqrt(1 - (1 - 2 / math.pi * math.atan(DAMPING / root)) ** 2 / root**2)
    clumps = np.expm1(-math.sqrt(math.pi / 2) * bandwidth**1.2 * ratio) / np.expm1(-(ratio**2) / 2)
    return np.trapezoid(rate, time), -math.expm1(-np.trapezoid(rate * clumps, time))


def barrier_for(probability: float) -> float:
    """In deviations, by Vanmarcke's estimate."""
    return optimize.brentq(lambda b: math.log(crossing_formulas(b)[1] / probability), 2, 8)


def oscillator_passage(barrier: float, seed: int, samples: int = 2000) -> dt.Reliability:
    limit = f"abs(x) > {barrier * DEVIATION}"
    return dt.failure_probability(
        OSCILLATOR, limit, HORIZON, diffusion={"x": 1}, rate=10, samples=samples, seed=seed
    )


def duffing_peaks(paths: int, horizon: float, seed: int) -> np.ndarray:
    """The largest |x| of the true Duffing oscillator from rest, by Runge-Kutta steps in NumPy."""
    rng = np.random.default_rng(seed)

    def rate(state: np.ndarray, force: np.ndarray) -> np.ndarray:
        x, v = state
        return np.array([v, force - 2 * v - (1000 + 1e5 * x * x) * x])

    batches = []
    for _ in range(paths // 5000):
        state, peak = np.zeros((2, 5000)), np.zeros(5000)
        for _ in range(round(horizon / STEP)):
            force = 50 * rng.standard_normal(5000)
            a = rate(state, force)
            b = rate(state + STEP / 2 * a, force)
            c = rate(state + STEP / 2 * b, force)
            state += STEP / 6 * (a + 2 * b + 2 * c + rate(state + STEP * c, force))
            peak = np.maximum(peak, np.abs(state[0]))
        batches.append(peak)
    return np.concatenate(batches)


def scatter(results: list[dt.Reliability], reference: float) -> list[str]:
    values = np.array([result.probability for result in results])
    stated = math.sqrt(np.mean([result.standard_error**2 for result in results]))
    covered = sum(result.lower <= reference <= result.upper for result in results)
    spread = values.std(ddof=1)
    return [
        f"{values.mean():.2e} ± {spread / math.sqrt(len(values)):.1e}",
        f"{stated / values.mean():.0%}",
        f"{spread / values.mean():.0%}",
        f"{covered} of {len(values)}",
    ]


_SCATTER = ("mean over seeds", "stated error", "scatter", "95% interval covers")


def against_theory(settings: argparse.Namespace) -> None:
    add = table(settings.out / "passage_theory.md", ("Vanmarcke", "Rice's bound", *_SCATTER))
    seeds = max(settings.seeds or (2 if settings.quick else 20), 2)
    for probability in (1e-3,) if settings.quick else (1e-2, 1e-4, 1e-6):
        barrier = barrier_for(probability)
        results = [oscillator_passage(barrier, seed) for seed in range(seeds)]
        bound = crossing_formulas(barrier)[0]
        add(f"{probability:.2e}", f"{bound:.2e}", *scatter(results, probability))


def against_brute_force(settings: argparse.Namespace) -> None:
    add = table(settings.out / "passage_brute_force.md", ("limit", "brute force", *_SCATTER))
    seeds = max(settings.seeds or (2 if settings.quick else 8), 2)
    peaks, model = duffing_peaks(5000 if settings.quick else 500_000, 0.25, 0), duffing().truth
    for level in (0.04,) if settings.quick else (0.05, 0.065):
        limit, load = f"abs(x) > {level}", {"u": dt.WhiteLoad(50)}
        results = [
            dt.failure_probability(model, limit, 0.25, load=load, rate=1 / STEP, seed=seed)
            for seed in range(seeds)
        ]
        share = float(np.mean(peaks > level))
        add(limit, f"{share:.2e} ± {math.sqrt(share / len(peaks)):.1e}", *scatter(results, share))


def stream(
    models: list[tuple[dt.Model, float]], noise: Mapping[str, float], seed: int
) -> Iterator[dt.Record]:
    """A record per model and duration, each going on from the last, under the examples' load.

    `noise` names the channels and gives their deviations.
    """
    rng, first, state = np.random.default_rng([seed, 3]), 0, None
    for model, duration in models:
        time = STEP * np.arange(first, first + round(duration / STEP) + 1)
        forces = {name: 50 * rng.normal(size=len(time)) for name in model.inputs}
        sensors = list(dict.fromkeys([*model.states, *(n for n in noise if n not in forces)]))
        unmeasured = {} if forces else dict.fromkeys(model.equations, 0.5)
        (clean,) = dt.simulate(
            model,
            time,
            forces,
            state,
            sensors=sensors,
            diffusion=unmeasured,
            substeps=1,
            seed=int(rng.integers(2**31)),
        )
        first, state = first + len(time) - 1, {name: clean[name][-1] for name in model.states}
        noisy = {n: clean[n][:-1] + sd * rng.normal(size=len(time) - 1) for n, sd in noise.items()}
        yield dt.Record(time[:-1], noisy)


def healthy_twin(
    make: Any, seed: int, noise: float = 0.05, **settings: Any
) -> tuple[dt.Twin, dt.Model, dict[str, float]]:
    """A twin from 1 s of an example, the true model, and the true noise on each channel."""
    example = make(noise=noise, seed=seed, **settings)
    clean = make(noise=0.0, seed=seed, **settings).records[0]
    levels = {name: noise * float(values.std()) for name, values in clean.channels.items()}
    return dt.update(example.nominal, example.records, seed=seed), example.truth, levels


def softened(model: dt.Model, spring: str, loss: float) -> dt.Model:
    parameters = {**model.parameters, spring: (1 - loss) * model.parameters[spring]}
    return dt.Model.from_equations(model.equations, parameters, model.inputs)


def count_alarms(monitor: dt.Monitor, record: dt.Record) -> tuple[int, float]:
    """With a reset after each alarm; and the largest statistic seen."""
    alarms, largest = 0, 0.0
    for start in np.arange(0, len(record), 128) * STEP:
        status = monitor.feed(record.between(start, start + 128 * STEP))
        largest = max(largest, status.statistic)
        if status.alarm:
            alarms += 1
            monitor.reset()
    return alarms, largest


def monitoring(settings: argparse.Namespace) -> None:
    header = ("case", "twins", "healthy", "alarms allowed", "raised", "largest statistic")
    quiet = table(settings.out / "false_alarms.md", (*header, "default threshold"))
    cases = [
        ("Duffing, 5% noise", duffing, {}, 10, "k", "x in"),
        ("Duffing, 20% noise", duffing, {"noise": 0.2}, 4, "k", "x in"),
        ("the same, twin from 10 s", duffing, {"noise": 0.2, "duration": 10.0}, 2, "k", "x in"),
        ("Duffing, accelerometer only", duffing, {"sensors": ["x''"]}, 4, "k", "x in"),
        ("Duffing, output only, 20 paths", duffing, {"output_only": True}, 2, "k", "x in"),
        ("two masses, 5% noise", two_masses, {}, 3, "k2", "x1 - x2 in"),
    ]
    duration, per_hour, rows = 5.0 if settings.quick else 60.0, 360.0, []
    for name, make, given, seeds, spring, culprit in cases[: 1 if settings.quick else None]:
        seeds = settings.seeds or (1 if settings.quick else seeds)
        counts, outcomes, threshold = [], {0.1: [], 0.03: []}, math.nan
        for seed in range(seeds):
            twin, truth, noise = healthy_twin(make, seed, **given)
            (record,) = stream([(truth, duration)], noise, seed)
            counts.append(count_alarms(dt.Monitor(twin, false_alarms_per_hour=per_hour), record))
            for loss, statuses in outcomes.items():
                monitor = dt.Monitor(twin)
                life = [(truth, 2.0), (softened(truth, spring, loss), 5.0)]
                statuses.append([monitor.feed(each) for each in stream(life, noise, seed)][-1])
                threshold = statuses[-1].threshold
        alarms, largest = zip(*counts, strict=True)
        allowed = f"{per_hour * seeds * duration / 3600:.3g}"
        figures = sum(alarms), f"{max(largest):.1f}", f"{threshold:.1f}"
        quiet(name, seeds, f"{seeds * duration:.0f} s", allowed, *figures)
        for loss, statuses in outcomes.items():
            delays = [status.alarm_time - 2.0 for status in statuses if status.alarm]
            named = sum((status.suspect or "").startswith(culprit) for status in statuses)
            spans = [f"{each(delays):.2f} s" if delays else "" for each in (np.median, np.max)]
            rows.append((name, f"{loss:.0%}", f"{len(delays)} of {seeds}", *spans, named))
    header = ("case", "stiffness lost", "caught in 5 s", "median delay", "longest", "term named")
    add = table(settings.out / "alarm_delay.md", header)
    for row in rows:
        add(*row)


def main(settings: argparse.Namespace) -> None:
    for study in (against_theory, against_brute_force, monitoring):
        if settings.only in study.__name__:
            study(settings)


if __name__ == "__main__":
    main(options(__doc__))
