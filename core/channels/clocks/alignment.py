"""Bring a block's channels into step with the reference channel, and say what was done."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rcscme.channels.clocks.devices import find_clocks, group_channels, hears_something_else, pairs_of
from rcscme.channels.clocks.evidence import steadiness
from rcscme.channels.clocks.fitting import ACOUSTIC_SECONDS, is_beyond_doubt
from rcscme.channels.clocks.phases import Clock, Pairs, Phases
from rcscme.channels.clocks.slips import unmatched_ends, with_edge_slips
from rcscme.channels.dropouts import GAP_SECONDS, MENDABLE_SHARE, find_gaps, mend
from rcscme.channels.screening import channels_were
from rcscme.signals import Block, unit_rows

SHORTEST_SECONDS = 1.0
REACH_SECONDS = 8.0
# A slip is placed to within this. A moment out of step would be taken for the talker, so it is made a gap.
SLIP_DOUBT_SECONDS = 0.08
# Of the energy. With up to this much filled in, a device still adds to the first.
USEFUL_GAP_SHARE = 0.35
# Synchronous channels reach 0.6 with talkers who walk or take turns, and nearly 1 without.
STEADY_ENOUGH = 0.5
TAPS, FRACTIONS, KAISER_BETA = 64, 1024, 8.0
SLAB_SAMPLES = 4096
IN_DOUBT = (
    "some channels may be out of step, or else a talker or a noise moved; they were left as they are "
    "(if they come from several devices, set microphones.several_devices=true)"
)


def align(
    block: Block,
    channels: Sequence[int],
    reference: int,
    around: Callable[[int], np.ndarray],
    figures: bool,
    is_separate: Callable[[Sequence[int]], bool],
) -> Block:
    """Resample the channels that are out of step with the reference. A synchronous block keeps its samples.

    `around(n)` gives the block with n more samples on each side. Channels for which `is_separate` holds are
    known to be another device's, so a likely clock is enough for them. Others need one beyond doubt.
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
        if found is None:
            # A lone channel that shares no sound is for the screening to judge.
            if min(len(first), len(device)) > 1 and hears_something_else(phases, first, device):
                cause = f"shared no sound with {against} at any offset up to {REACH_SECONDS:g} s"
                block = block.noting(f"{who} {cause} and {was} left out", left_out=numbers)
            continue
        # A clock must hold against all the channels in step, where motion shifts each by another amount.
        others, pairs = (
            pairs_of((*(row for row in in_step if row not in device), *first), device),
            pairs_of(first, device),
        )
        is_trusted = found == Clock() or is_separate(numbers) or is_beyond_doubt(phases, others, found)
        clock = found if is_trusted else Clock()
        # A few frames prove nothing where a talker who walks keeps the whole block unsteady.
        if _holds(phases, pairs, finer := with_edge_slips(phases, others, clock)):
            clock = finer
        if clock == Clock():
            if not is_trusted and _holds(phases, pairs, found) and IN_DOUBT not in block.notes:
                block = block.noting(IN_DOUBT)
        elif _holds(phases, pairs, clock):
            samples = block.samples.astype(np.promote_types(block.samples.dtype, np.float32))
            for number in numbers:
                samples[:, number] = _in_step(wide[:, number], margin, clock, rate)
            if np.abs(clock.offsets).max() >= ACOUSTIC_SECONDS * rate:
                # These lie beyond a long slip that had too little sound to show.
                for start, stop in unmatched_ends(phases, pairs, clock):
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


def _holds(phases: Phases, pairs: Pairs, clock: Clock) -> bool:
    """Say whether the clock explains the device. It does not if slips are too many to tell apart."""
    return steadiness(phases, pairs, clock) >= STEADY_ENOUGH


def _may_be_motion(clock: Clock, rate: int) -> bool:
    """A talker who walks among distant microphones looks like drift that does not hold."""
    return bool(clock.drift) and not clock.slips and abs(clock.offsets[0]) < ACOUSTIC_SECONDS * rate


def interpolate(channel: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Give band-limited values between samples. Whole positions are exact, and the ends are held."""
    steps = np.rint(np.clip(positions, 0, len(channel) - 1) * FRACTIONS).astype(np.int64)
    whole, fraction = np.divmod(steps, FRACTIONS)
    if not fraction.any():
        return channel[whole]
    windows = sliding_window_view(np.pad(channel, (TAPS // 2 - 1, TAPS // 2), "edge"), TAPS)
    slabs = (slice(start, start + SLAB_SAMPLES) for start in range(0, len(positions), SLAB_SAMPLES))
    return np.concatenate([np.einsum("nt,nt->n", windows[whole[s]], _kernels()[fraction[s]]) for s in slabs])


@cache
def _kernels() -> np.ndarray:
    """A Kaiser-windowed sinc for each fraction of a sample."""
    distance = np.arange(TAPS) - (TAPS // 2 - 1) - np.arange(FRACTIONS)[:, None] / FRACTIONS
    kernels = np.sinc(distance) * np.i0(KAISER_BETA * np.sqrt(1 - (2 * distance / TAPS) ** 2))
    return (kernels / kernels.sum(1, keepdims=True)).astype(np.float32)


def _in_step(wide: np.ndarray, margin: int, clock: Clock, rate: int) -> np.ndarray:
    """Put one channel on the reference's clock, with gaps where the device recorded nothing."""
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
    """Fill a channel's gaps in place, if the screening would drop it for them although it works."""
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
