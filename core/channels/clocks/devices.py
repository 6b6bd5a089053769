"""Group the channels by device, and find each device's clock against that of the reference channel."""

from collections.abc import Mapping, Sequence
from itertools import permutations

import numpy as np

from rcscme.channels.clocks.clock import Clock
from rcscme.channels.clocks.edges import unmatched_ends, with_edge_slips
from rcscme.channels.clocks.evidence import steadiness, views
from rcscme.channels.clocks.fitting import ACOUSTIC_SECONDS, LINKED, far_fault, fit_clock, near_fault
from rcscme.channels.clocks.motion import is_no_talker
from rcscme.channels.clocks.phases import Phases

Device = tuple[int, ...]  # rows of the `Phases`

GLANCE_REACH_SECONDS = 1.0
# One pair shows less than the several that decide later, so it is believed more readily.
GLANCE_LENIENCY = 1.5
CHANNELS_COMPARED = 3
SHARED_CLOCK = 3.0
# Synchronous channels reach 0.6 with talkers who walk or take turns, and nearly 1 without.
STEADY_ENOUGH = 0.5
# Under this, most of the block may lie beyond a slip that is too long for the glance.
HARDLY_STEADY = 0.25
# Steady noise varies by about 1 dB from frame to frame within a band.
LIVELY_DB = 2.5
LOUD_TOGETHER = 0.3  # a correlation of levels


def group_channels(phases: Phases) -> list[Device]:
    """Channels that show no sign of being out of step with each other. A healthy array is one group."""
    devices: list[Device] = []
    for row in range(len(phases.samples)):
        for index in reversed(range(len(devices))):
            if _seem_in_step(phases, (devices[index][-1], row)):
                devices.append((*devices.pop(index), row))
                break
        else:
            devices.append((row,))
    return sorted(devices)


def find_clocks(phases: Phases, devices: Sequence[Device]) -> tuple[Device, dict[Device, Clock | None]]:
    """The device that keeps its time, and the others' clocks against it: None where they share no sound.

    That is the first device, unless it is a lone channel that shares no sound with any, and so may be broken.
    """
    first, *others = devices
    clocks = {other: fit_clock(phases, _pairs(first, other), phases.margin) for other in others}
    if len(first) == 1 and len(others) > 1 and not any(clocks.values()):
        return find_clocks(phases, others)
    for one, other in permutations(others, 2):
        if _are_one_device(phases, first, one, other, clocks):
            rest = [device for device in others if device not in (one, other)]
            return find_clocks(phases, [first, *sorted([*rest, tuple(sorted(one + other))])])
    return first, clocks


def settled(phases: Phases, first: Device, other: Device, clock: Clock, is_expected: bool) -> Clock:
    """With any slip at the block's very ends, and unless expected, without what a talker may have done."""
    pairs = _pairs(first, other)
    clock = clock if is_expected or is_no_talker(phases, pairs, clock) else Clock()
    finer = with_edge_slips(phases, pairs, clock)
    # A few frames prove nothing where a talker who walks keeps the whole block unsteady.
    return finer if finer == clock or stays_in_step(phases, first, other, finer) else clock


def doubtful_ends(phases: Phases, first: Device, other: Device, clock: Clock) -> list[tuple[int, int]]:
    """Stretches that a long shift leaves out of step. They lie beyond a slip that had too little to show."""
    is_far = np.abs(clock.offsets).max() >= ACOUSTIC_SECONDS * phases.sample_rate
    return unmatched_ends(phases, _pairs(first, other), clock) if is_far else []


def stays_in_step(phases: Phases, first: Device, other: Device, clock: Clock) -> bool:
    """Whether the clock explains the device. It does not if there are more slips than can be told apart."""
    return steadiness(phases, _pairs(first, other), clock) >= STEADY_ENOUGH


def hears_something_else(phases: Phases, first: Device, other: Device) -> bool:
    """Whether the first hears sounds that come and go, and the other's level does not follow them."""
    own, theirs = (phases.levels_db(device[0]) for device in (first, other))
    own, theirs = own - own.mean(0), theirs - theirs.mean(0)
    follows = np.mean(own * theirs) > LOUD_TOGETHER * own.std() * theirs.std()
    return bool(np.median(own.std(0)) > LIVELY_DB and not follows)


def _are_one_device(
    phases: Phases, first: Device, one: Device, other: Device, clocks: Mapping[Device, Clock | None]
) -> bool:
    """The glance may have split a faulty device, whose parts must not be moved apart."""
    clock = clocks[one]
    if clock is None or clock == Clock() or clocks[other] is None:
        return False
    if (
        clocks[other] == Clock()
        and views(phases, _pairs(first, other), Clock())[0].gain(clock) < SHARED_CLOCK
    ):
        return False
    return fit_clock(phases, _pairs(one, other), phases.margin) == Clock()


def _seem_in_step(phases: Phases, pair: tuple[int, int]) -> bool:
    background, whole = views(phases, [pair], Clock())
    return not (
        whole.link() < LINKED
        or steadiness(phases, [pair], Clock()) < HARDLY_STEADY
        or near_fault(background, whole, GLANCE_LENIENCY)
        or far_fault(whole, pair, round(GLANCE_REACH_SECONDS * phases.sample_rate))
        or with_edge_slips(phases, [pair], Clock(), GLANCE_LENIENCY) != Clock()
    )


def _pairs(first: Device, second: Device) -> list[tuple[int, int]]:
    return [(one, other) for one in first[-CHANNELS_COMPARED:] for other in second[:CHANNELS_COMPARED]]
