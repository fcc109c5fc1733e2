"""The monitor: the twin's Kalman filter on a stream, with a test for change."""

import copy
import functools
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._compute import kernel
from .._errors import Caveat, InputError, check_keys, positive
from .._findings import HasFindings, findings_of
from .._findings.elements import after_switches
from .._findings.unexplained import unexplained_caveats, with_warnings
from .._forecast.mending import MOST_SPIKES, Calibration, first_spike
from .._kalman.arrays import Belief, Block, StateSpace
from .._kalman.kernels import belief_after, library_order, track, whiten
from .._observations import prepared, reading_options
from .._precision import double_precision
from .._records import Record
from .baseline import Baseline, plausible_part, vague_start
from .channels import Channels
from .chunks import CHUNK, Chunk, Chunker, InputLaw
from .detector import Detector

Estimate = tuple[Belief, Float[np.ndarray, "state column"]]  # and its slopes in the parameters


@dataclass(frozen=True, repr=False)
class Status:
    """The state at the last sample, and the latest test for a change.

    `alarm` stays on from `alarm_time`, when `statistic` first passed `threshold`, until a reset.
    `suspect` is the one term that explains the change best. The state is filtered up to the last
    sample only when it is first read, so a loop that watches the alarm alone does not wait for it.
    """

    time: float
    state: Mapping[str, float]
    state_sd: Mapping[str, float]
    statistic: float
    threshold: float
    alarm: bool
    alarm_time: float | None
    suspect: str | None
    warnings: tuple[Caveat, ...]

    @classmethod
    def _deferred(cls, state: Callable[[], dict[str, Any]], **others: Any) -> "Status":
        status = object.__new__(cls)
        vars(status).update(others, _state=state)
        return status

    def __getattribute__(self, name: str) -> Any:
        if name in ("state", "state_sd", "__dict__"):
            own = super().__getattribute__("__dict__")
            if state := own.get("_state"):
                own.update(state())
                own.pop("_state", None)
        return super().__getattribute__(name)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)

    def __repr__(self) -> str:
        state = ", ".join(f"{n} = {v:.4g} ± {self.state_sd[n]:.2g}" for n, v in self.state.items())
        finding = f"ALARM since t = {self.alarm_time:g}" if self.alarm else "No change"
        finding += f"; suspect {self.suspect}" if self.suspect else ""
        finding += f" (statistic {self.statistic:.1f}, threshold {self.threshold:.1f})."
        return "\n".join(with_warnings([finding, f"At t = {self.time:g}: {state}."], self.warnings))


@kernel
def _filtered(
    space: StateSpace,
    usable: Bool[Array, " term"],
    belief: Belief,
    slopes: Float[Array, "state column"],
    block: Block,
) -> tuple[Belief, Float[Array, "state column"], Float[Array, "column column"], Array]:
    """The belief after a chunk, its slopes in the columns, their Gram matrix, and the errors."""
    after, path = track.inner(space, belief, block)
    # The filter's covariance allows for its start, so the columns of the initial state are cut.
    size = len(slopes)
    wide = Belief(jnp.pad(slopes, ((0, 0), (1, size))), belief.covariance)
    moved, white = whiten.inner(space, usable, wide, block, path)
    order = library_order(space.system, wide.mean.shape[1] - size)
    gram = jnp.einsum("nsc,nsd->cd", white.rows, white.rows)[order][:, order]
    # A candidate that overflows on this stream drops out of the test.
    slopes, gram = (jnp.where(jnp.abs(a) < 1e150, a, 0.0) for a in (moved.mean[:, 1:-size], gram))
    return after, slopes, gram, white.innovations


class Monitor:
    """Follows a stream with a twin, in constant memory, and raises an alarm on a change.

    While the system is as the twin's record showed it, alarms come at most `false_alarms_per_hour`
    times an hour. `rate` is the stream's, in Hz, if it is not that record's. `sensor_noise` gives
    the deviations of sensors that the twin has not seen, or overrides its own.
    """

    def __init__(
        self,
        twin: HasFindings,
        *,
        false_alarms_per_hour: float = 0.001,
        rate: float | None = None,
        sensor_noise: Mapping[str, float] | None = None,
    ) -> None:
        if (found := findings_of(twin)) is None:
            raise InputError(
                f"A Monitor needs a Twin, not {type(twin).__name__}. Make one with update, from a "
                "record of the healthy system."
            )
        if found.assessment:
            raise InputError(
                'A Monitor needs a twin of the filter. Update with method="filter", or follow '
                "a structure with track."
            )
        if not isinstance(sensor_noise, Mapping | None):
            raise InputError("sensor_noise must map the names of sensors to standard deviations.")
        self._found = found = plausible_part(after_switches(found))
        given = sensor_noise or {}
        self._given = {name: positive(sd, f"sensor_noise of {name}") for name, sd in given.items()}
        self._step = step = found.sample_step if rate is None else 1 / positive(rate, "rate")
        per_hour = positive(false_alarms_per_hour, "false_alarms_per_hour")
        self._false_alarms = per_hour * CHUNK * step / 3600
        self._keeps_clock = reading_options(found.nominal).get("rate") is None
        self._spiky = any(fault.kind == "spikes" for fault in found.measurement)
        self._channels: Channels | None = None
        self._time, self._caveats = -math.inf, {}
        self._estimate: Estimate | None = None
        self._detector: Detector | None = None
        self.reset()

    def reset(self) -> None:
        """Clear the alarm and the evidence gathered so far. The state estimate goes on."""
        self._alarm_time: float | None = None
        self._suspect: str | None = None
        self._statistic = self._strongest = 0.0
        if self._detector is not None:
            self._detector = Detector(self._baseline, self._found.sample_count)

    def feed(self, record: Record | str | os.PathLike[str]) -> Status:
        """Take in the next samples, one or many. Their time must go on from the block before."""
        if not (isinstance(record, Record) and record.time is not None and self._keeps_clock):
            record = prepared(self._found.nominal, record, span=False)
        time = np.asarray(record.time)
        if time[0] <= self._time:
            raise InputError(
                f"This block starts at t = {time[0]:.15g}, but the stream has reached "
                f"{self._time:.15g}. Give every block its time in seconds on one clock."
            )
        channels = self._channels or self._connect(record)
        if not any(name in record for name in channels.sources):
            raise InputError(
                f"This block holds none of the stream's columns ({', '.join(channels.sources)}). "
                "Name its columns as in the first block."
            )
        table = self._calibrated(channels.table(record))
        for chunk in self._chunker.extend(np.column_stack([time, table])):
            self._take(chunk)
        self._time = float(time[-1])
        return self._status()

    @double_precision
    def _connect(self, record: Record) -> Channels:
        channels = Channels.of(self._found.nominal, record)
        check_keys(self._given, list(channels.sensors), "sensor_noise")
        found, law, sensors = self._found, InputLaw.of(self._found), list(channels.sensors)
        baseline = Baseline.of(found, law, channels.sensors, self._given)
        self._channels, self._sensors, self._baseline = channels, sensors, baseline
        self._calibrated = Calibration(found, [*found.nominal.inputs, *sensors])
        self._chunker = Chunker(found, law, sensors, self._step)
        self._parts = jax.device_put((baseline.space, baseline.usable))
        self._detector = Detector(baseline, self._found.sample_count)
        self._threshold = self._detector.threshold(self._false_alarms)
        self._caveats = dict.fromkeys([*unexplained_caveats(self._found), *channels.caveats])
        return channels

    def _before(self, chunk: Chunk, estimate: Estimate | None) -> Estimate:
        if estimate is not None and not chunk.fresh:
            return estimate
        start = vague_start(self._baseline.sensing, chunk.block)
        return start, np.zeros((len(start.mean), len(self._baseline.root)))

    def _run(self, before: Estimate, block: Block) -> Any:
        return jax.tree.map(np.asarray, _filtered(*self._parts, *before, block))

    def _without_spikes(self, before: Estimate, block: Block) -> Block:
        block = block._replace(seen=block.seen.copy())
        for _ in range(MOST_SPIKES * self._spiky):
            spike = first_spike(self._found, self._sensors, self._run(before, block)[-1])
            if spike is None:
                break
            block.seen[spike] = False
        return block

    @double_precision
    def _take(self, chunk: Chunk) -> None:
        assert self._detector is not None
        settling = self._estimate is None or chunk.fresh
        before = self._before(chunk, self._estimate)
        belief, slopes, gram = self._run(before, self._without_spikes(before, chunk.block))[:3]
        self._estimate = (belief, slopes) if _finite(belief) else None
        now = float(chunk.block.time[-1])
        if self._estimate is None:
            message = (
                "The filter overflowed and started again, which raises the alarm. Check the units "
                "of the stream, and look for a wild sample."
            )
            self._caveats[Caveat("diverged", message)] = None
        elif settling:
            # About a vague start, the linearised model says nothing of the coefficients.
            return
        else:
            self._statistic, suspect = self._detector.add(gram)
            if self._statistic <= self._threshold:
                return
            if self._statistic > self._strongest:
                self._strongest, self._suspect = self._statistic, suspect
        if self._alarm_time is None:
            self._alarm_time = now

    def _status(self) -> Status:
        return Status._deferred(
            functools.partial(self._state, self._estimate, copy.copy(self._chunker)),
            time=self._time,
            statistic=self._statistic,
            threshold=self._threshold,
            alarm=self._alarm_time is not None,
            alarm_time=self._alarm_time,
            suspect=self._suspect,
            warnings=tuple(self._caveats),
        )

    @double_precision
    def _state(self, estimate: Estimate | None, chunker: Chunker) -> dict[str, Any]:
        states = self._found.nominal.states
        for chunk in chunker.pending():
            # The slopes cost more than the filter, so those of the last whole chunk serve.
            belief, slopes = self._before(chunk, estimate)
            block = self._without_spikes((belief, slopes), chunk.block)
            belief = Belief(*map(np.asarray, belief_after(self._parts[0], belief, block)))
            estimate = (belief, slopes) if _finite(belief) else None
        mean = variance = np.full(len(states), np.nan)
        if estimate is not None:
            (mean, covariance), slopes = estimate
            # The filter keeps the terms' slopes in the order in which it evaluates them.
            root, order = self._baseline.root, self._baseline.space.system.terms.order
            root = root[:, : root.shape[1] - self._baseline.loose]
            errors = slopes @ np.concatenate([root[order], root[len(order) :]])
            variance = np.abs(np.diag(covariance)) + (errors**2).sum(axis=1)
            mean, variance = mean[: len(states)], variance[: len(states)]
        state, sd = (dict(zip(states, a.tolist(), strict=True)) for a in (mean, np.sqrt(variance)))
        return {"state": state, "state_sd": sd}


def _finite(belief: Belief) -> bool:
    return all((np.abs(part) < 1e100).all() for part in belief)
