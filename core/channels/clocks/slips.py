"""Place slips to the frame, and find those at the very ends of a block."""

from dataclasses import replace

import numpy as np

from rcscme.channels.clocks.evidence import FRAMES_PER_CHUNK, sureness, sureness_of_products
from rcscme.channels.clocks.phases import Clock, Pairs, Phases

EDGE_FRAMES = FRAMES_PER_CHUNK + 1
# Few enough that a talker who moves stays about where they were.
NEIGHBOURS = 24
SMALLEST_SECONDS = 150e-6
# In standard deviations of chance.
SURE_GAIN, SURE_STRUCTURE = 6.0, 3.0
# Shares of how well the neighbours agree with each other.
UNMATCHED, OUT_OF_STEP, IN_STEP = 0.2, 0.5, 0.65
LONGEST_UNMATCHED_FRAMES = 16


def place_slips(phases: Phases, pairs: Pairs, clock: Clock) -> Clock:
    """Move each slip to the frame from which the later offset fits better, or drop it if there is none."""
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
    """Sum up, for each offset, how well it makes each frame agree with the rest of the block."""
    cross = phases.cross(pairs, clock.delays(phases.times))
    padded = np.pad(cross, ((0, 0), (1, 1), (0, 0)))
    # A frame and the two that overlap it would vote for the offset that they have now.
    rest = (cross.sum(1, keepdims=True) - padded[:, :-2] - cross - padded[:, 2:]).conj()
    tried = (phases.cross(pairs, offset + clock.drift * phases.times) for offset in clock.offsets)
    return np.array([np.cumsum([0, *(each * rest).real.sum((0, 2))]) for each in tried])


def with_edge_slips(phases: Phases, pairs: Pairs, clock: Clock, leniency: float = 1.0) -> Clock:
    """Add any slip that is so near an end of the block as to be lost in its first or last chunk.

    Even a tenth of a second out of step would be taken for the talker, so the outermost frames are compared
    one by one with the sound next to them. `leniency` multiplies every measure of sureness.
    """
    if len(phases.times) <= EDGE_FRAMES + NEIGHBOURS:
        return clock
    inwards = phases.times[: EDGE_FRAMES + NEIGHBOURS + 1]
    first, last = (
        phases.at(times).cross(pairs, clock.delays(times)) for times in (inwards, phases.length - inwards)
    )
    if found := _edge_slip(phases, last, leniency):
        clock = clock.shifted(found[1], phases.length - found[0])
    if found := _edge_slip(phases, first, leniency):
        # An offset that has been found is that of the rest, and is to stay so.
        clock = clock.shifted(found[1] if clock.offsets[0] else 0.0).shifted(-found[1], found[0])
    return clock


def unmatched_ends(phases: Phases, pairs: Pairs, clock: Clock) -> list[tuple[int, int]]:
    """Find the spans at the two ends in which the channels do not agree at all."""
    cross = phases.cross(pairs, clock.delays(phases.times))
    matches = np.einsum("ptf,pf->t", cross, cross.sum(1).conj()).real - cross[:, 0].size * cross.any((0, 2))
    shortfall = UNMATCHED * np.median(matches) - matches
    first, last = (
        int(np.cumsum([0, *each[:LONGEST_UNMATCHED_FRAMES]]).argmax())
        for each in (shortfall, shortfall[::-1])
    )
    start = [(0, int(phases.times[first - 1] + phases.hop))] if first else []
    return start + ([(int(phases.times[-last] - phases.hop), phases.length)] if last else [])


def _edge_slip(phases: Phases, frames: np.ndarray, leniency: float) -> tuple[float, float] | None:
    """Find a slip's distance from the edge and its delay, in frames that are counted inwards."""
    neighbours = frames[:, EDGE_FRAMES + 1 :]
    usual = neighbours.mean(1)
    sums = np.cumsum(frames[:, :EDGE_FRAMES], 1)
    agreement, lags = phases.correlation((sums * usual[:, None].conj()).sum(0))
    last, best = map(int, np.unravel_index(np.argmax(agreement - agreement[:, :1]), agreement.shape))
    lag = float(lags[best])
    if abs(lag) < SMALLEST_SECONDS * phases.sample_rate:
        return None

    def match(values: np.ndarray) -> np.ndarray:
        return (values * usual.conj()).real

    edge, inner = sums[:, last] / (last + 1), frames[:, last + 2 : last + 5].mean(1)
    moved = edge * phases.turns(np.array(lag))
    # Frames that overlap agree whatever they hold.
    typical = (neighbours[:, 2:] * neighbours[:, :-2].conj()).real.mean()
    is_sudden = match(edge).mean() < OUT_OF_STEP * typical and (
        min(match(moved).mean(), match(inner).mean()) > IN_STEP * typical
    )
    if not is_sudden or leniency * sureness(match(moved - edge)) < SURE_GAIN:
        return None
    if leniency * _shared_structure(phases, moved, usual) < SURE_STRUCTURE:
        return None
    turned, radians = (moved * usual.conj()).sum(0), phases.radians
    lag -= float((turned.imag * radians).sum() / (turned.real * radians**2).sum())
    return phases.size / 2 + (last + 0.5) * phases.hop, lag


def _shared_structure(phases: Phases, one: np.ndarray, other: np.ndarray) -> float:
    """Measure how surely they agree beyond the direct sound, which another talker could match."""
    values, lags = phases.correlation(other)
    turns = phases.turns(lags[np.abs(values).argmax(1)])
    # Turned to within a sample of its lag, the direct sound is nearly a straight line over frequency.
    line = np.linalg.qr(np.vander(np.linspace(-1, 1, one.shape[1]), 2))[0]
    one, other = (each * turns - (each * turns) @ line @ line.T for each in (one, other))
    return sureness_of_products((one * other.conj()).real)
