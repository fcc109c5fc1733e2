"""What the samples show without a model: wraps, spikes and clipping."""

import dataclasses

import numpy as np

from .._model import Layout
from .._observations import Observations
from .calibration import Wrap, wrap_of
from .channels import Channel, Channels, Stretch
from .correction import Correction
from .declared import Declared
from .outliers import clipped_at, clipping_of, spikes_of


def screened(
    recorded: list[Stretch], observations: Observations, layout: Layout, declared: Declared
) -> tuple[Channels, list[Correction]]:
    """The channels as they are without these, and their corrections."""
    stretches, corrections = recorded, []
    channels = Channels.of(observations, layout, stretches)
    for screen in (_wrap, _spikes, _clipping):
        found = [screen(stretches, channel, declared) for channel in channels.recorded]
        for each in filter(None, found):
            corrections.append(each)
            stretches = [each.applied(stretch, np.zeros(0)) for stretch in stretches]
        if any(found):
            described = Channels.of(observations, layout, stretches)
            channels = _keeping_regular(channels, described)
    return channels, corrections


def _keeping_regular(old: Channels, new: Channels) -> Channels:
    """Suspects are filled in well enough for a filter, however many they are."""
    sensors = tuple(
        dataclasses.replace(sensor, regular=before.regular)
        for before, sensor in zip(old.sensors, new.sensors, strict=True)
    )
    return dataclasses.replace(new, sensors=sensors)


def _wrap(stretches: list[Stretch], channel: Channel, declared: Declared) -> Correction | None:
    if period := declared.known(channel.name, "wrap"):
        return Wrap(channel, period)
    return wrap_of(stretches, channel) if declared.sought(channel.name, "wrap") else None


def _spikes(stretches: list[Stretch], channel: Channel, declared: Declared) -> Correction | None:
    sought = channel.regular and declared.sought(channel.name, "spikes")
    return spikes_of(stretches, channel) if sought else None


def _clipping(stretches: list[Stretch], channel: Channel, declared: Declared) -> Correction | None:
    if limits := declared.known(channel.name, "clipping"):
        return clipped_at(stretches, channel, {"lower": limits[0], "upper": limits[1]}, True)
    return clipping_of(stretches, channel) if declared.sought(channel.name, "clipping") else None
