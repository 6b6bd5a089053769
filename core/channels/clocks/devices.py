"""Group the channels by device, and find each device's clock against that of the reference channel."""

from collections.abc import Mapping, Sequence
from itertools import permutations

import numpy as np

from rcscme.channels.clocks.evidence import steadiness, views
from rcscme.channels.clocks.fitting import (
    ACOUSTIC_SECONDS,
    HARMLESS_SECONDS,
    LENIENT,
    LINKED,
    far_fault,
    fit_clock,
    near_fault,
)
from rcscme.channels.clocks.phases import Clock, Phases
from rcscme.channels.clocks.slips import EDGE_FRAMES, SMALLEST_SECONDS, with_edge_slips

Device = tuple[int, ...]  # rows of the `Phases`

GLANCE_REACH_SECONDS = 1.0
GLANCE_FRAMES, CUTS = 40, 9
CHANNELS_COMPARED = 3
SHARED_CLOCK = 3.0
# Under this, most of the block may lie beyond a slip that is too long for the glance.
HARDLY_STEADY = 0.25
# Steady noise varies by about 1 dB from frame to frame within a band.
LIVELY_DB = 2.5
LOUD_TOGETHER = 0.3  # a correlation of levels


def group_channels(phases: Phases) -> list[Device]:
    """Group the channels that show no sign of being out of step. A healthy array is one group."""
    devices: list[Device] = []
    edge = phases.times[:EDGE_FRAMES]
    inner = phases.times[EDGE_FRAMES:-EDGE_FRAMES][:: min(max(len(phases.times) // GLANCE_FRAMES, 1), 4)]
    glance = phases.at(np.concatenate([edge, inner, phases.length - edge[::-1]]))
    for row in range(len(phases.samples)):
        for index in reversed(range(len(devices))):
            if _seem_in_step(glance, phases, (devices[index][-1], row)):
                devices.append((*devices.pop(index), row))
                break
        else:
            devices.append((row,))
    return sorted(devices)


def find_clocks(phases: Phases, devices: Sequence[Device]) -> tuple[Device, dict[Device, Clock | None]]:
    """Choose the device that keeps its time, and fit the others' clocks: None where they share no sound.

    That is the first device, unless it is a lone channel that shares no sound with any, and so may be broken.
    """
    first, *others = devices
    clocks = {other: fit_clock(phases, pairs_of(first, other), phases.margin) for other in others}
    if len(first) == 1 and len(others) > 1 and not any(clocks.values()):
        return find_clocks(phases, others)
    for one, other in permutations(others, 2):
        if _are_one_device(phases, first, one, other, clocks):
            rest = [device for device in others if device not in (one, other)]
            return find_clocks(phases, [first, *sorted([*rest, tuple(sorted(one + other))])])
    return first, clocks


def hears_something_else(phases: Phases, first: Device, other: Device) -> bool:
    """Say whether the first hears sounds that come and go, which the other's level does not follow."""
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
        and views(phases, pairs_of(first, other), Clock())[0].gain(clock) < SHARED_CLOCK
    ):
        return False
    return fit_clock(phases, pairs_of(one, other), phases.margin) == Clock()


def _seem_in_step(glance: Phases, phases: Phases, pair: tuple[int, int]) -> bool:
    """Look ever more closely at a pair, from the few frames of `glance` to a search in all."""
    if _shows_no_shift(glance, glance.cross([pair], 0 * glance.times)[0]):
        return True
    if with_edge_slips(phases, [pair], Clock(), LENIENT) != Clock():
        return False
    # Talkers who move or take turns leave the background as it is.
    quiet = phases.cross([pair], 0 * phases.times)[0] * phases.background(pair[0])
    if _shows_no_shift(phases, quiet, edge_frames=0):
        return True
    background, whole = views(phases, [pair], Clock())
    return not (
        whole.link() < LINKED
        or steadiness(phases, [pair], Clock()) < HARDLY_STEADY
        or near_fault(background, whole, LENIENT)
        or far_fault(whole, pair, round(GLANCE_REACH_SECONDS * phases.sample_rate))
    )


def _shows_no_shift(phases: Phases, cross: np.ndarray, edge_frames: int = EDGE_FRAMES) -> bool:
    """Say whether the two sides agree best as they are, wherever the (frame, bin) phases are cut.

    This clears nearly all healthy audio, at a small part of the cost of a search.
    """
    frames, radians = len(cross), phases.radians
    inner = np.linspace(EDGE_FRAMES, frames - EDGE_FRAMES, CUTS, dtype=int)
    edges = np.arange(1, edge_frames)
    cuts = np.unique([0, *edges, *inner, *(frames - edges)])
    before = np.cumsum(np.add.reduceat(cross, cuts), 0)
    match = (before[-1] - before[:-1]) * before[:-1].conj()
    agreement, lags = phases.correlation(match)
    if np.abs(lags[agreement.argmax(1)]).max() >= SMALLEST_SECONDS * phases.sample_rate:
        return False
    overall, _ = phases.correlation(before[-1])
    if abs(lags[np.abs(overall).argmax()]) >= ACOUSTIC_SECONDS * phases.sample_rate:
        return False
    # Drift shifts one side against the other by half of what it adds up to.
    match = match[np.isin(cuts[1:], inner[1:-1])]
    slope, curvature = (match.imag * radians).sum(1), (match.real * radians**2).sum(1)
    return bool(np.all(np.abs(slope) < HARMLESS_SECONDS / 2 * phases.sample_rate * curvature))


def pairs_of(first: Device, second: Device) -> list[tuple[int, int]]:
    """List the pairs of channels by which two devices are compared."""
    return [(one, other) for one in first[-CHANNELS_COMPARED:] for other in second[:CHANNELS_COMPARED]]
