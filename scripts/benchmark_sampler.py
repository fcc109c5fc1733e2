"""Time the sampler beside a plain NumPy sampler and millipede, and against the number of rows.

    python scripts/benchmark_sampler.py [--quick]

All three sample one posterior. millipede has a fixed slab variance, so the others' is pinned too.
Effective samples are p(1 - p) over the mean squared error of a run's inclusion probabilities p,
summed over the uncertain terms: the number of independent draws that would be as accurate. That
gives millipede full credit for its weighted, Rao-Blackwellised estimates. Times are CPU seconds
with burn-in, and without compilation.
"""

import os

# Idle BLAS threads spin, which would count as the baselines' CPU time.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import functools
import importlib.util
import platform
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import reference_sampler

from dtwin_jax import Prior, spike_and_slab
from dtwin_jax._problem import RegressionProblem
from dtwin_jax._sampler import Preferences, sample

ROWS = 200  # few, since millipede's steps cost more with more rows
SLAB = 1.0
PINNED = Prior(slab_shape=1e8, slab_rate=1e8 * SLAB, standardize=False)
CHAINS, DRAWS = 4, 3000
BLOCK_ROWS = 4096


def simulate(rng: np.random.Generator, rows: int, terms: int) -> tuple[np.ndarray, np.ndarray]:
    """Five true columns, each with two rivals at a correlation of 0.99, among unrelated ones.

    The effects are moderate: millipede chooses evenly among rivals whose odds all round to one.
    """
    design = rng.normal(size=(rows, terms))
    design[:, 5:15] = 0.99 * np.tile(design[:, :5], 2) + np.sqrt(1 - 0.99**2) * design[:, 5:15]
    return design, design[:, :5] @ [0.55, -0.55, 0.5, -0.5, 0.5] + rng.normal(size=rows)


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = time.process_time()
    return function(*arguments), time.process_time() - start


def run_dtwin(design: np.ndarray, target: np.ndarray, draws: int, seed: int) -> np.ndarray:
    return spike_and_slab(
        design, target, prior=PINNED, draws=draws, burn_in=draws // 6, chains=CHAINS, seed=seed
    ).inclusion_probability


def run_numpy(design: np.ndarray, target: np.ndarray, draws: int, seed: int) -> np.ndarray:
    return reference_sampler.inclusion_probability(design, target, PINNED, draws, draws // 6, seed)


def run_millipede(
    design: np.ndarray, target: np.ndarray, draws: int, seed: int, subset_size: int | None = None
) -> np.ndarray:
    """Its bare sampler, with the Gram matrix precomputed and no coefficients drawn."""
    import torch  # pyright: ignore[reportMissingImports]
    from millipede import NormalLikelihoodSampler  # pyright: ignore[reportMissingImports]

    sampler = NormalLikelihoodSampler(
        torch.from_numpy(design),
        torch.from_numpy(target),
        S=(PINNED.inclusion_successes, PINNED.inclusion_failures),  # pyright: ignore[reportArgumentType]
        tau=1 / SLAB,
        nu0=2 * PINNED.noise_shape,
        lambda0=PINNED.noise_rate / PINNED.noise_shape,
        include_intercept=False,
        precompute_XX=True,
        verbose_constructor=False,
        subset_size=subset_size,
    )
    total, weight = np.zeros(design.shape[1]), 0.0
    with torch.inference_mode():
        for kept, state in sampler.mcmc_chain(draws // 6, draws - draws // 6, seed):
            if kept:
                total += float(state.weight) * state.pip.numpy()
                weight += float(state.weight)
    return total / weight


def compare(
    terms: int, runs: int, own_draws: int, baseline_draws: int, with_millipede: bool
) -> None:
    design, target = simulate(np.random.default_rng(0), ROWS, terms)
    # The reference is from other seeds, and long enough to add little to anyone's error.
    seeds = range(runs, 4 * runs)
    reference = np.mean([run_dtwin(design, target, own_draws, seed) for seed in seeds], axis=0)
    uncertain = (reference > 0.05) & (reference < 0.95)
    samplers: list[tuple[str, Callable[..., np.ndarray], int, int]] = [
        ("dtwin-jax", run_dtwin, own_draws, CHAINS),
        ("NumPy", run_numpy, baseline_draws, 1),
    ]
    if with_millipede:
        samplers.append(("millipede", run_millipede, baseline_draws, 1))
    if with_millipede and terms > 1000:
        subsets = functools.partial(run_millipede, subset_size=128)
        samplers.append(("millipede, subsets of 128", subsets, baseline_draws, 1))
    rates = []
    for name, run, draws, chains in samplers:
        if run is not run_dtwin:
            run(design, target, 6, 0)  # imports and first calls
        results = [timed(run, design, target, draws, seed) for seed in range(runs)]
        error = np.array([estimate for estimate, _ in results]) - reference
        seconds = np.median([seconds for _, seconds in results])
        variance = np.sum((reference * (1 - reference))[uncertain])
        rates.append(variance / np.sum(np.mean(error[:, uncertain] ** 2, axis=0)) / seconds)
        sweep = seconds / (draws * chains)
        print(
            f"| {terms} | {name} | {1e6 * sweep:,.0f} | {1 / sweep:,.0f} | {rates[-1]:,.1f} "
            f"| {rates[0] / rates[-1]:,.0f} | {abs(error.mean(0)).max():.3f} |",
            flush=True,
        )


def scale_rows(rows: int, terms: int) -> None:
    """Make and sum the rows block by block, so that the design matrix never exists."""
    rng = np.random.default_rng(0)
    problem, summing = RegressionProblem.from_rows(np.zeros((0, terms)), np.zeros(0)), 0.0
    tracemalloc.start()
    for start in range(0, rows, BLOCK_ROWS):
        block = simulate(rng, min(BLOCK_ROWS, rows - start), terms)
        sums, seconds = timed(RegressionProblem.from_rows, *block)
        problem, summing = problem + sums, summing + seconds
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    arguments = [problem], [Preferences.uniform(terms)], Prior()
    sampling = min(timed(sample, *arguments)[1] for _ in range(3))
    print(
        f"| {rows:,} | {summing:.3f} | {sampling:.3f} | {peak / 1e6:.1f} "
        f"| {8 * rows * terms / 1e6:,.1f} |",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description="Benchmark the spike-and-slab sampler.")
    parser.add_argument("--quick", action="store_true", help="a rough run of a few seconds")
    quick = parser.parse_args().quick
    with_millipede = importlib.util.find_spec("millipede") is not None
    if not with_millipede:
        print("millipede is skipped: install millipede-regression to compare with it.\n")
    print(f"jax {jax.__version__} on {jax.default_backend()}, {platform.machine()}")
    _, cold = timed(run_dtwin, *simulate(np.random.default_rng(0), ROWS, 31), DRAWS, 0)
    print(f"First call, with compilation: {cold:.1f} s\n")

    print(
        "| terms | sampler | µs per sweep | sweeps/s | effective samples/s "
        "| dtwin-jax's lead | largest gap in probability |\n|--:|---|--:|--:|--:|--:|--:|"
    )
    cases = [(31, 2, DRAWS)] if quick else [(31, 6, DRAWS), (216, 6, DRAWS), (2000, 3, 1200)]
    for case in cases:
        compare(*case, 300 if quick else 2400, with_millipede)

    print(
        "\n| rows (31 terms) | summing, s | sampling, s | peak memory in summing, MB "
        "| whole design, MB |\n|--:|--:|--:|--:|--:|"
    )
    for rows in (10**3, 10**4) if quick else (10**3, 10**4, 10**5, 10**6):
        scale_rows(rows, 31)


if __name__ == "__main__":
    main()
