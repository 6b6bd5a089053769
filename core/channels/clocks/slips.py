"""Find the frame at which each slip happened."""

from dataclasses import replace

import numpy as np

from rcscme.channels.clocks.clock import Clock
from rcscme.channels.clocks.phases import Pairs, Phases


def place_slips(phases: Phases, pairs: Pairs, clock: Clock) -> Clock:
    """Each slip at the frame from which the later offset fits better, and none where it never does."""
    if not clock.slips:
        return clock
    times, fits = phases.times, _running_fits(phases, pairs, clock)
    slips = [-np.inf, *clock.slips, np.inf]
    for index, lost in enumerate(clock.lost()):
        frames = np.flatnonzero((times - phases.hop > slips[index]) & (times < slips[index + 2]))
        if len(frames):
            # Neither offset fits while the device records nothing.
            resumed = np.minimum(frames + round(lost / phases.hop), len(times))
            best = frames[np.argmax(fits[index, frames] - fits[index + 1, resumed])]
            slips[index + 1] = float(times[best] - phases.hop / 2)
    placed = replace(clock, slips=tuple(slips[1:-1]))

    edges = np.searchsorted(times, slips)
    sums = np.diff(fits[:, edges])  # (offset, piece)
    quarter_frame = np.trace(sums) / len(times) / 4
    for piece in np.argsort(np.diff(edges)).tolist():
        neighbours = [other for other in (piece - 1, piece + 1) if 0 <= other < len(sums)]
        rival = max(neighbours, key=lambda other: sums[other, piece])
        if sums[piece, piece] - sums[rival, piece] < quarter_frame or _is_detour(placed, piece):
            offsets = [clock.offsets[rival if each == piece else each] for each in range(len(sums))]
            fewer = replace(placed, offsets=tuple(offsets)).without_slips_under(1e-9)
            return place_slips(phases, pairs, fewer)
    return placed


def _is_detour(clock: Clock, piece: int) -> bool:
    """A brief jump far away and back is a sound that recurs, matched where the device recorded nothing."""
    if not 0 < piece < len(clock.slips):
        return False
    there, back = np.diff(clock.offsets[piece - 1 : piece + 2])
    return bool(there * back < 0 and min(abs(there), abs(back)) > clock.slips[piece] - clock.slips[piece - 1])


def _running_fits(phases: Phases, pairs: Pairs, clock: Clock) -> np.ndarray:
    """For each offset, the running sum of how well it makes each frame agree with the rest of the block."""
    cross = phases.cross(pairs, clock.delays(phases.times))
    padded = np.pad(cross, ((0, 0), (1, 1), (0, 0)))
    # A frame and the two that overlap it would vote for the offset that they have now.
    rest = (cross.sum(1, keepdims=True) - padded[:, :-2] - cross - padded[:, 2:]).conj()
    tried = (phases.cross(pairs, offset + clock.drift * phases.times) for offset in clock.offsets)
    return np.array([np.cumsum([0, *(each * rest).real.sum((0, 2))]) for each in tried])
