"""The corrections that a fit's errors call for."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from .chain import Chain
from .channels import SHORTEST, Channel, Stretch
from .correction import Correction
from .coupling import HighPass
from .delay import InputDelay
from .drift import Drift, drifts
from .modes import Mode, likeliest_mode
from .offers import MOST_STRETCHES, Offers
from .outliers import Suspects
from .response import Response
from .tones import Tone, tones_in

_MOST_MODES = 3  # for one sensor


@dataclass(frozen=True)
class Errors:
    """What the fit leaves."""

    whitened: Sequence[Float[np.ndarray, "sample sensor"]]  # in each stretch; 0 where not seen
    expected: Sequence[Float[np.ndarray, "sample sensor"]]
    coloured: Bool[np.ndarray, " sensor"]
    highest: float  # of the model's frequencies, where any errors are coloured
    settled: bool
    feedback: bool
    restored: bool  # the model has no state that grows or stays, as a damage does


def suggested(offers: Offers, chain: Chain, errors: Errors, suggest: bool) -> list[Correction]:
    """The chain's corrections, in more detail where they act, and what the errors suggest."""
    step, corrections = max(stretch.step for stretch in offers.recorded), []
    late = {
        each.channel for each, _, v in chain.parts if isinstance(each, InputDelay) and each.acts(v)
    }
    values_of = {id(each): values for each, _, values in chain.parts}
    for each in chain.corrections:
        values = values_of[id(each)]
        if isinstance(each, Response) and (each.acts(values) or each.channel in late):
            each = each.widened(values, step)
        elif isinstance(each, (HighPass, Drift)) and each.acts(values):
            each = each.widened()
        elif isinstance(each, Suspects) and errors.settled:
            each = _confirmed(offers, each, chain, errors)
        if each:
            corrections.append(each)
    if not suggest:
        return corrections
    coupled = {c.channel for c, _, v in chain.parts if isinstance(c, HighPass) and c.acts(v)}
    for stretch in (longest := _longest(chain)):
        own = errors.whitened[stretch.number]
        for new in _called_for(offers, stretch, own, errors, stretch is longest[0], coupled):
            if isinstance(new, Drift):
                corrections = _with_drift(corrections, new)
            elif not _offered(new, corrections, stretch):
                corrections.append(new)
    return corrections


def new_tones(offers: Offers, chain: Chain, whitened: Sequence[np.ndarray]) -> list[Tone]:
    """Those of the suggestions alone."""
    found: list[Tone] = []
    for stretch, sensor in itertools.product(_longest(chain), offers.channels.sensors):
        for new in _tones(offers, stretch, sensor, whitened[stretch.number][:, sensor.index]):
            if not _offered(new, [*chain.corrections, *found], stretch):
                found.append(new)
    return found


def _longest(chain: Chain) -> list[Stretch]:
    longest = sorted(chain.corrected, key=lambda stretch: -len(stretch.time))[:MOST_STRETCHES]
    return [stretch for stretch in longest if len(stretch.time) >= SHORTEST]


def _with_drift(corrections: list[Correction], new: Drift) -> list[Correction]:
    """In the place of one of a lower degree."""
    for k, each in enumerate(corrections):
        if isinstance(each, Drift) and (each.channel, each.number) == (new.channel, new.number):
            wider = each.rate is None and each.degree < new.degree
            return [*corrections[:k], new if wider else each, *corrections[k + 1 :]]
    return [*corrections, new]


def _confirmed(offers: Offers, each: Suspects, chain: Chain, errors: Errors) -> Suspects | None:
    if each.sure or each.channel.role != "values":
        return each
    before = list(offers.recorded)
    for earlier in chain.corrections[: chain.corrections.index(each)]:
        before = [earlier.applied(s, np.zeros(0)) for s in before]
    return each.confirmed(before, chain.corrected, errors.expected)


def _called_for(
    offers: Offers,
    stretch: Stretch,
    whitened: np.ndarray,
    errors: Errors,
    longest: bool,
    coupled: set[Channel],
) -> Iterator[Drift | Tone | Mode]:
    sought = offers.declared.sought
    if errors.restored and longest and len(offers.channels.recorded) > 1:
        slow = (each for each in offers.channels.recorded if not each.swings)
        yield from (Drift(each, stretch.number) for each in slow if sought(each.name, "drift"))
    for sensor in offers.channels.sensors:
        own = whitened[:, sensor.index]
        if sensor.swings and drifts(stretch, own):
            # Behind a high-pass filter, an input's drift does not show.
            inputs = () if sensor in coupled else offers.channels.inputs
            places = (sensor, *(each for each in inputs if each.swings))
            yield from (Drift(c, stretch.number) for c in places if sought(c.name, "drift"))
        yield from _tones(offers, stretch, sensor, own)
    for sensor, source in offers.driven() if longest and not errors.feedback else ():
        own = whitened[:, sensor.index]
        if errors.coloured[sensor.index] and (
            mode := likeliest_mode(stretch, sensor, source, own, errors.highest)
        ):
            yield mode


def _tones(offers: Offers, stretch: Stretch, sensor: Channel, errors: np.ndarray) -> Iterator[Tone]:
    sought, loads = offers.declared.sought, offers.declared.loads
    for tone in tones_in(stretch, offers.channels, sensor, errors) if sensor.regular else ():
        load = tone.channel.role == "force"
        if loads.get("tone", True) is True if load else sought(tone.channel.name, "tone"):
            yield tone


def _offered(new: Tone | Mode, corrections: Sequence[Correction], stretch: Stretch) -> bool:
    alike = [
        each for each in corrections if type(each) is type(new) and each.channel == new.channel
    ]
    if isinstance(new, Tone):
        spacing = math.tau / (len(stretch.time) * stretch.step)
        tones = [each for each in alike if isinstance(each, Tone) and each.number == new.number]
        return any(abs(each.frequency - new.frequency) < spacing for each in tones)
    modes = [each.frequency for each in alike if isinstance(each, Mode)]
    return len(modes) >= _MOST_MODES or any(abs(f / new.frequency - 1) < 0.1 for f in modes)
