"""One list of what was found in the channels, with each kind once per channel."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from .._candidates import Flaw
from .._surroundings import Fault, Load
from .chain import Chain
from .channels import Channels
from .correction import Draws, Values, present
from .offers import Offers
from .response import net_of_filters


def listed(
    flaws: Sequence[Flaw], offers: Offers, chain: Chain, draws: Draws, values: Values
) -> tuple[list[Fault], list[Load]]:
    """The columns are those of `flaws`, and then the chain's."""
    channels = offers.channels
    count, labels = len(flaws), {channel.name: channel.label for channel in channels.sensors}
    found = chain.found(values[count:], draws[:, count:])
    faults = [each for each in found if isinstance(each, Fault)]
    for sensor, kind in dict.fromkeys((flaw.sensor, flaw.kind) for flaw in flaws):
        own = np.flatnonzero([(flaw.sensor, flaw.kind) == (sensor, kind) for flaw in flaws])
        if values[own].any():
            pip, held = present(draws[:, own])
            mean, sd = float(values[own].sum()), float(held.sum(axis=1).std())
            faults.append(Fault(sensor, labels[sensor], kind, pip, mean, sd))
    merged: list[Fault] = []
    for fault in faults:
        same = [k for k, other in enumerate(merged) if _same(fault, other)]
        if same:
            merged[same[0]] = _joined(merged[same[0]], fault)
        else:
            merged.append(fault)
    loads: list[Load] = []
    for load in (each for each in found if isinstance(each, Load)):
        if not any(o.equation == load.equation and _same_pitch(load, o) for o in loads):
            loads.append(load)
    order = [channel.name for channel in channels.recorded]
    merged = net_of_filters(merged, len(labels) == 1)
    if not any(offers.declared.known(name, "delay") for name in order):
        merged = _by_most_clocks(merged, channels)
    return sorted(merged, key=lambda fault: order.index(fault.name)), loads


def _by_most_clocks(faults: list[Fault], channels: Channels) -> list[Fault]:
    """Only differences of delays show, so time is counted by the clock that most channels share."""
    found = {fault.name: fault for fault in faults if fault.kind == "delay"}
    if not found:
        return faults
    delays = [
        found.get(each.name) or Fault(each.name, each.label, "delay", 0.0, 0.0, 0.0)
        for each in channels.recorded
    ]

    def apart_from(clock: Fault) -> list[Fault]:
        shifted = [
            dataclasses.replace(
                each,
                mean=each.mean - clock.mean,
                sd=math.hypot(each.sd, clock.sd),
                pip=max(each.pip, clock.pip),
            )
            for each in delays
        ]
        return [each for each in shifted if abs(each.mean) > 3 * each.sd]

    def oddness(listed: Sequence[Fault]) -> tuple[int, int]:
        """Of several that all differ, the first to answer is the likeliest to be right."""
        return len(listed), sum(each.mean < 0 for each in listed) * (len(listed) > 1)

    fewest = min(map(apart_from, found.values()), key=oddness)
    if oddness(fewest) >= oddness([*found.values()]):
        return faults
    return [fault for fault in faults if fault.kind != "delay"] + fewest


def _same_pitch(one: Fault | Load, other: Fault | Load) -> bool:
    return math.isclose(one.values["frequency"], other.values["frequency"], rel_tol=0.01)


def _same(one: Fault, other: Fault) -> bool:
    alike = (one.name, one.kind) == (other.name, other.kind)
    return alike and (one.kind != "tone" or _same_pitch(one, other))


def _joined(one: Fault, other: Fault) -> Fault:
    """Gains multiply. Of a flaw that was found in several parts or records, the largest stands."""
    pip = max(one.pip, other.pip)
    if one.kind == "gain":
        sd = math.hypot(one.sd * (1 + other.mean), other.sd * (1 + one.mean))
        return dataclasses.replace(one, pip=pip, mean=(1 + one.mean) * (1 + other.mean) - 1, sd=sd)
    smaller, larger = sorted((one, other), key=lambda fault: abs(fault.mean))
    return dataclasses.replace(larger, pip=pip, values={**smaller.values, **larger.values})
