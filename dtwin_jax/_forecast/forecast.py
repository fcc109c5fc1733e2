"""Forecasts: the twin's posterior draws, simulated and summarised."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from .._errors import Caveat, one_of, whole_number
from .._findings import Findings
from .._findings.unexplained import unexplained_caveats, with_warnings
from .._kalman.arrays import Belief
from .._records import write_table
from .._steppers.ensemble import SOLVERS
from .doubt import Doubt
from .loads import continues
from .mending import clock_of
from .paths import Blocks, Replayed, gathered
from .scenario import Scenario
from .solver import ensemble

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KEPT_VALUES = 3 * 10**7
_MARGIN = 0.1  # of a state's range, by which a forecast may pass it without a warning


@dataclass(frozen=True, repr=False)
class Forecast:
    """Per state: the mean, the 95% band, and the simulated paths.

    A very long one has fewer paths, and simulates them again when `draws` is first read.
    Draws that diverged are counted in `diverged` and left out of the rest from there on.
    """

    time: Float[np.ndarray, " sample"]
    mean: Mapping[str, Float[np.ndarray, " sample"]]
    lower: Mapping[str, Float[np.ndarray, " sample"]]
    upper: Mapping[str, Float[np.ndarray, " sample"]]
    draws: Mapping[str, Float[np.ndarray, "draw sample"]]
    diverged: int
    warnings: tuple[Caveat, ...] = field(default=())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a CSV file with `t` and, per state, `x`, `x_lower` and `x_upper`."""
        columns = {"t": self.time}
        for name, mean in self.mean.items():
            columns |= {
                name: mean,
                f"{name}_lower": self.lower[name],
                f"{name}_upper": self.upper[name],
            }
        write_table(path, columns)

    def plot(self, measured: Any = None) -> "Figure":
        """The bands, with the matching columns of a record `measured` drawn over them."""
        from .._plots import forecast_figure

        return forecast_figure(self, measured)

    def __repr__(self) -> str:
        span = f"{len(self.time):,} samples from t = {self.time[0]:g} to {self.time[-1]:g}"
        head = f"Forecast of {', '.join(self.mean)}: {span}."
        return "\n".join(with_warnings([head], self.warnings))


def drawn_states(
    belief: Belief, normals: Float[np.ndarray, "draw state"]
) -> Float[np.ndarray, "draw state"]:
    spread = np.sqrt(np.abs(np.diag(belief.covariance)))
    scale = np.where(spread > 0, spread, 1.0)
    sizes, directions = np.linalg.eigh(belief.covariance / np.outer(scale, scale))
    return belief.mean + (normals * np.sqrt(np.maximum(sizes, 0.0))) @ directions.T * spread


def forecast(
    found: Findings, setting: Scenario, diffusion: bool, count: int, solver: str, seed: int
) -> Forecast:
    count, seed = whole_number(count, "draws", 2, 10**6), whole_number(seed, "seed", 0)
    states, rng = found.nominal.states, np.random.default_rng(seed)
    doubt = Doubt.of(found, rng, loaded=diffusion)
    rows = np.resize(rng.permutation(len(found.draws)), count)
    simulator, draws = doubt.simulator(rows, one_of(solver, SOLVERS, "solver"), diffusion)
    # Draws come in pairs with opposite noise, which steadies the mean.
    start = setting.start
    if not setting.estimated:
        start = doubt.loads.start(start, continues(found, setting.time[0]))
    normals = rng.normal(size=((count + 1) // 2, len(start.mean)))
    initial = drawn_states(start, np.concatenate([normals, -normals])[:count])
    initial += setting.estimated * doubt.shifts
    longest = doubt.found.longest_step * simulator.stepper.reach
    given = simulator, draws, initial, setting.intervals(longest), setting.input_error, seed, True
    summaries, diverged, samples = [], 0, len(setting.time)

    def summarised() -> Blocks:
        nonlocal diverged
        for block in ensemble(*given):
            diverged = int(np.isnan(block[-1, :, 0]).sum())
            summaries.append(_mean_and_band(block[..., : len(states)].transpose(0, 2, 1)))
            yield block

    kept = min(count, max(_KEPT_VALUES // (samples * len(states)), 1))
    drawn = gathered(summarised(), states, samples, kept if kept == count else 0)
    if kept < count:
        drawn = Replayed(lambda: gathered(ensemble(*given), states, samples, kept), states)
    mean, lower, upper = (dict(zip(states, part, strict=True)) for part in np.dstack(summaries))
    caveats = [*unexplained_caveats(found), *setting.caveats, *doubt.caveats]
    if lag := clock_of(found):
        message = (
            f"The states are shown {abs(lag):.3g} {'late' if lag > 0 else 'early'}, as the twin's "
            "one sensor shows them. That is right for a dead time of the machine; if the delay is "
            "the sensor's own, subtract it from the times."
        )
        caveats.append(Caveat("sensor_clock", message))
    if diverged:
        message = (
            f"{diverged} of {count} draws diverged and are left out from there on. The twin is "
            "unstable for this load or start: use a smaller one, or update from larger motion."
        )
        caveats.append(Caveat("diverged", message))
    caveats += _range_caveats(found, mean)
    return Forecast(setting.time, mean, lower, upper, drawn, diverged, tuple(caveats))


def _mean_and_band(
    values: Float[np.ndarray, "sample state draw"],
) -> Float[np.ndarray, "3 state sample"]:
    """Of those that are not NaN. One sort is far faster than `np.nanquantile` by Weibull's rule."""
    ordered = np.sort(values)
    alive = np.full((*values.shape[:2], 1), values.shape[2])
    if np.isnan(ordered[..., -1]).any():
        alive -= np.isnan(ordered).sum(axis=2, keepdims=True)
        ordered = np.nan_to_num(ordered, copy=False)
    last = np.maximum(alive - 1, 0)
    places = np.clip((alive + 1) * np.array([0.025, 0.975]) - 1, 0, last)
    below = places.astype(int)
    low, high = (np.take_along_axis(ordered, k, 2) for k in (below, np.minimum(below + 1, last)))
    mean, band = ordered.sum(axis=2, keepdims=True) / (last + 1), low + places % 1 * (high - low)
    return np.where(alive > 0, np.concatenate([mean, band], axis=2), np.nan).T


def _range_caveats(found: Findings, mean: Mapping[str, np.ndarray]) -> list[Caveat]:
    beyond = []
    for name, values in mean.items():
        low, high = found.ranges[name]
        reach, margin = (np.nanmin(values), np.nanmax(values)), _MARGIN * (high - low)
        if reach[0] < low - margin or reach[1] > high + margin:
            beyond.append(
                f"{name} runs from {reach[0]:.3g} to {reach[1]:.3g} (data: {low:.3g} to {high:.3g})"
            )
    message = (
        f"The forecast leaves the range of the data: {'; '.join(beyond)}. The bands cannot allow "
        "for physics that the record did not reach; update from a record that covers it."
    )
    return [Caveat("extrapolation", message)] if beyond else []
