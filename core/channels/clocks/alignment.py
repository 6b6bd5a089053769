"""Bring a block's channels into step with the reference channel, and say what was done."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from rcscme.channels.clocks.clock import TAPS, Clock, interpolate
from rcscme.channels.clocks.devices import (
    doubtful_ends,
    find_clocks,
    group_channels,
    hears_something_else,
    settled,
    stays_in_step,
)
from rcscme.channels.clocks.fitting import ACOUSTIC_SECONDS
from rcscme.channels.clocks.phases import Phases
from rcscme.channels.dropouts import GAP_SECONDS, MENDABLE_SHARE, find_gaps, mend
from rcscme.channels.screening import channels_were
from rcscme.signals import Block, unit_rows

SHORTEST_SECONDS = 1.0
REACH_SECONDS = 8.0
# A slip is placed to within this. A moment out of step would be taken for the talker, so it is made a gap.
SLIP_DOUBT_SECONDS = 0.08
# Of the energy. With up to this much filled in, a device still adds to the first.
USEFUL_GAP_SHARE = 0.35
IN_DOUBT = (
    "some channels may be out of step, or else a talker moved; they were left as they are "
    "(if they come from several devices, set microphones.several_devices=true)"
)


def align(
    block: Block,
    channels: Sequence[int],
    reference: int,
    around: Callable[[int], np.ndarray],
    figures: bool,
    several_devices: bool,
) -> Block:
    """`around(n)` gives the block with n more samples on each side. A synchronous block keeps its samples.

    Notes without `figures` are the same from block to block, so that a long recording has few.
    """
    rate = block.sample_rate
    if len(channels) < 2 or len(block.samples) < SHORTEST_SECONDS * rate:
        return block
    groups = group_channels(Phases(unit_rows(block.samples, channels), rate))
    if len(groups) == 1:
        return block

    margin = round(REACH_SECONDS * rate)
    wide = around(margin)
    phases = Phases(unit_rows(wide, channels), rate, margin)
    groups.sort(key=lambda group: reference not in [channels[row] for row in group])
    first, clocks = find_clocks(phases, groups)
    kept = [channels[row] for row in first]
    against = f"channel {reference if reference in kept else kept[0]}"
    in_step = [row for device, clock in clocks.items() if clock == Clock() for row in device]
    for device, found in clocks.items():
        numbers = tuple(channels[row] for row in device)
        who, was = channels_were(numbers)
        # A clock must hold against all of these, where a talker shifts each by another amount.
        others = (*(row for row in in_step if row not in device), *first)
        if found is None:
            # A lone channel that shares no sound is for the screening to judge.
            if min(len(first), len(device)) > 1 and hears_something_else(phases, first, device):
                cause = f"shared no sound with {against} at any offset up to {REACH_SECONDS:g} s"
                block = block.noting(f"{who} {cause} and {was} left out", left_out=numbers)
        elif (clock := settled(phases, others, device, found, several_devices)) == Clock():
            could_be_corrected = (found.drift or found.slips) and stays_in_step(phases, first, device, found)
            if could_be_corrected and IN_DOUBT not in block.notes:
                block = block.noting(IN_DOUBT)
        elif stays_in_step(phases, first, device, clock):
            samples = block.samples.astype(np.promote_types(block.samples.dtype, np.float32))
            for number in numbers:
                samples[:, number] = _in_step(wide[:, number], margin, clock, rate)
            for start, stop in doubtful_ends(phases, first, device, clock):
                samples[start:stop, numbers] = 0
            filled = [number for number in numbers if _fill_long_gaps(samples, number, kept, rate)]
            cause = _faults(clock, rate, figures)
            note = f"{who} {was} out of step with {against} ({cause}) and {was} brought into step"
            note += ", with gaps filled in from the others" if filled else ""
            block = replace(block, samples=samples).noting(note)
        elif not _may_be_motion(clock, rate):
            cause = f"could not be kept in step with {against}"
            block = block.noting(f"{who} {cause} and {was} left out", left_out=numbers)
    return block


def _may_be_motion(clock: Clock, rate: int) -> bool:
    """A talker who walks among distant microphones looks like drift that does not hold."""
    return bool(clock.drift) and not clock.slips and abs(clock.offsets[0]) < ACOUSTIC_SECONDS * rate


def _in_step(wide: np.ndarray, margin: int, clock: Clock, rate: int) -> np.ndarray:
    """One channel on the reference's clock, with gaps where the device recorded nothing."""
    times = np.arange(len(wide) - 2 * margin)
    delays = clock.delays(times)
    positions = margin + times + (delays if clock.drift else np.rint(delays))
    recorded = np.flatnonzero(wide)
    start = max(recorded[0], int(positions.min()) - TAPS)
    stop = min(recorded[-1], int(positions.max()) + TAPS)
    channel = interpolate(wide[start : stop + 1].astype(np.float32), positions - start)
    for missing in (positions < recorded[0], positions > recorded[-1]):
        if missing.sum() >= GAP_SECONDS * rate:
            channel[missing] = 0
    doubt = SLIP_DOUBT_SECONDS * rate
    for slip, lost in zip(clock.slips, clock.lost(), strict=True):
        channel[max(round(slip - doubt), 0) : round(slip + lost + doubt)] = 0
    return channel


def _fill_long_gaps(samples: np.ndarray, number: int, others: Sequence[int], rate: int) -> bool:
    """In place, if the screening would drop the channel for them. It is known to work otherwise."""
    rows = np.vstack([unit_rows(samples, others), samples[:, number].astype(np.float32)])
    gaps = find_gaps(rows, rate)
    energy = np.square(rows[:-1] - rows[:-1].mean(1, keepdims=True), dtype=np.float64)
    missed = np.max(energy[:, gaps[-1]].sum(1) / np.maximum(energy.sum(1), 1e-30))
    if not MENDABLE_SHARE < missed <= USEFUL_GAP_SHARE or not np.isfinite(rows[-1]).all():
        return False
    mend(rows, gaps, len(others), rate)
    samples[:, number] = rows[-1]
    return True


def _faults(clock: Clock, rate: int, figures: bool) -> str:
    offset, steps = abs(clock.offsets[0]) / rate, np.abs(np.diff(clock.offsets)) / rate
    faults = []
    if offset:
        faults.append(f"an offset of {1000 * offset:.0f} ms" if figures else "an offset")
    if clock.drift:
        faults.append(f"clock drift of {1e6 * abs(clock.drift):.0f} ppm" if figures else "clock drift")
    if figures:
        slips = zip(steps, clock.slips, strict=True)
        faults += [f"a slip of {round(1000 * step, 2):g} ms at {at / rate:.1f} s" for step, at in slips]
    elif clock.slips:
        faults.append("a slip")
    return ", ".join(faults)
