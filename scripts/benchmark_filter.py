"""The filter and a whole update against dynamax's extended Kalman filter, on the Duffing example.

python scripts/benchmark_filter.py [--quick]

dynamax is told the true term, the input's noise and the initial state. It fits one coefficient and
the sensors' noise by L-BFGS, where `update` searches all its candidates and fits all of these.
"""

import argparse
import importlib.util
import statistics
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import dtwin_jax as dt
from dtwin_jax._kalman.arrays import Belief, Noise, StateSpace
from dtwin_jax._kalman.passes import Filter
from dtwin_jax._kalman.segments import segments_of
from dtwin_jax._observations import observe
from dtwin_jax._system import System

STEP, CUBIC = 1e-3, -1e5
START = Belief(np.array([0.1, 0.0]), np.diag([0.005, 0.1]) ** 2)


def our_pass(example: dt.examples.Example, noise: np.ndarray) -> Callable[[], float]:
    """`noise` holds the deviations of x, x' and u."""
    seen = observe(example.truth, example.records)
    (segment,) = segments_of(seen.series)
    levels = Noise(noise[:2] ** 2, np.zeros(1), noise[2:] ** 2, np.zeros(1), np.zeros((1, 0)))
    system = System.of(example.truth, sensors=seen.sensors)
    space = StateSpace(system, np.zeros(0), np.zeros(0), levels, np.float64(STEP))
    starts = Belief(START.mean[None], START.covariance[None])
    run = Filter(space, starts, [segment.blocks("held")], (len(segment.series),))
    return lambda: float(run.tracked().misfit)


def their_misfit(record: dt.Record, input_noise: float) -> Callable[[Any], Any]:
    """Of the cubic's share of its true value, and the logarithms of the sensors' deviations."""
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

    values = np.column_stack([record["x"], record["x'"]])
    inputs = np.roll(record["u"], 1)[:, None]  # there, an input acts on the step before its sample
    push = input_noise * np.array([STEP**2 / 2, STEP])

    def misfit(point: Any) -> Any:
        def rate(z: Any, u: Any) -> Any:
            return jnp.stack([z[1], u[0] - 2 * z[1] - 1000 * z[0] + CUBIC * point[0] * z[0] ** 3])

        def step(z: Any, u: Any) -> Any:
            a = rate(z, u)
            b = rate(z + STEP / 2 * a, u)
            c = rate(z + STEP / 2 * b, u)
            return z + STEP / 6 * (a + 2 * b + 2 * c + rate(z + STEP * c, u))

        sensors = jnp.diag(jnp.exp(2 * point[1:]))
        model = ParamsNLGSSM(*START, step, np.outer(push, push), lambda z, u: z, sensors)
        given = jnp.asarray(values), jnp.asarray(inputs)
        found = extended_kalman_filter(model, *given, output_fields=[])
        return -found.marginal_loglik - values.size * np.log(2 * np.pi) / 2

    return misfit


def compare(name: str, ours: Callable[[], float], theirs: Callable[[], float], pairs: int) -> None:
    results, times = (ours(), theirs()), []  # this compiles
    for work in (ours, theirs) * pairs:
        started = time.process_time()
        work()
        times.append(time.process_time() - started)
    mine, other = (1e3 * statistics.median(times[side::2]) for side in (0, 1))
    print(
        f"| {name} | {mine:.3g} | {other:.3g} | {other / mine:.2f} "
        f"| {results[0]:.6g} and {results[1]:.6g} |",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one short record, and one pair")
    quick = parser.parse_args().quick
    if not importlib.util.find_spec("dynamax"):
        # It needs a nightly build of TensorFlow Probability, so no extra of this package has it.
        return print("benchmark_filter: skipped, since dynamax is not installed")
    jax.config.update("jax_enable_x64", True)
    print("| case | dtwin, CPU ms | dynamax, CPU ms | ratio | results |\n|---|---|---|---|---|")
    for duration in (1,) if quick else (1, 10):
        benchmark(duration, 1 if quick else 7)


def benchmark(duration: int, pairs: int) -> None:
    example = dt.examples.duffing(duration=duration)
    (record,) = example.records
    noise = np.array([0.05 * record[name].std() for name in ("x", "x'", "u")])
    misfit, truth = their_misfit(record, noise[2]), np.append(1.0, np.log(noise[:2]))
    value, with_gradient = jax.jit(misfit), jax.jit(jax.value_and_grad(misfit))

    def update() -> float:
        return {t.term: t.mean for t in dt.update(example.nominal, record).terms}["x^3"]

    def fit() -> float:
        return (
            CUBIC
            * optimize.minimize(with_gradient, truth * [0, 1, 1], jac=True, method="L-BFGS-B").x[0]
        )

    compare(f"one pass, {duration} s", our_pass(example, noise), lambda: float(value(truth)), pairs)
    compare(f"a fit, {duration} s", update, fit, pairs)


if __name__ == "__main__":
    main()
