"""Slips so near an end of the block that they are lost in its first or last chunk.

Even a tenth of a second out of step would be taken for the talker, so the outermost frames are compared one
by one with the sound next to them.
"""

import numpy as np

from rcscme.channels.clocks.clock import Clock
from rcscme.channels.clocks.evidence import FRAMES_PER_CHUNK, sureness, sureness_of_products
from rcscme.channels.clocks.phases import Pairs, Phases

EDGE_FRAMES = FRAMES_PER_CHUNK + 1
# Few enough that a talker who moves stays about where they were.
NEIGHBOURS = 24
SMALLEST_SECONDS = 150e-6
# In standard deviations of chance.
SURE_GAIN, SURE_STRUCTURE = 6.0, 3.0
# Shares of how well the neighbours agree with each other.
UNMATCHED, OUT_OF_STEP, IN_STEP = 0.2, 0.5, 0.65
LONGEST_UNMATCHED_FRAMES = 16


def with_edge_slips(phases: Phases, pairs: Pairs, clock: Clock, leniency: float = 1.0) -> Clock:
    """`leniency` multiplies every measure of sureness."""
    span = phases.size + (EDGE_FRAMES + NEIGHBOURS) * phases.hop
    if phases.length < span:
        return clock
    first, last = (_frames(phases, pairs, clock, start, span) for start in (0, phases.length - span))
    if found := _slip(phases, last[:, ::-1], leniency):
        clock = clock.shifted(found[1], phases.length - found[0])
    if found := _slip(phases, first, leniency):
        # An offset that has been found is that of the rest, and is to stay so.
        clock = clock.shifted(found[1] if clock.offsets[0] else 0.0).shifted(-found[1], found[0])
    return clock


def unmatched_ends(phases: Phases, pairs: Pairs, clock: Clock) -> list[tuple[int, int]]:
    """The stretches at the two ends, in samples, in which the channels do not agree at all."""
    cross = phases.cross(pairs, clock.delays(phases.times))
    matches = np.einsum("ptf,pf->t", cross, cross.sum(1).conj()).real - cross[:, 0].size * cross.any((0, 2))
    shortfall = UNMATCHED * np.median(matches) - matches
    first, last = (
        int(np.cumsum([0, *each[:LONGEST_UNMATCHED_FRAMES]]).argmax())
        for each in (shortfall, shortfall[::-1])
    )
    start = [(0, int(phases.times[first - 1]) + phases.hop)] if first else []
    return start + ([(int(phases.times[-last]) - phases.hop, phases.length)] if last else [])


def _frames(phases: Phases, pairs: Pairs, clock: Clock, start: int, span: int) -> np.ndarray:
    part = phases.part(start, start + span)
    return part.cross(pairs, clock.since(start).delays(part.times))


def _slip(phases: Phases, frames: np.ndarray, leniency: float) -> tuple[float, float] | None:
    """The samples from the edge to a slip and the delay of those, for frames that are counted inwards."""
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
    """How surely they agree in more than the direct sound, which is all that another talker could match."""
    values, lags = phases.correlation(other)
    turns = phases.turns(lags[np.abs(values).argmax(1)])
    # Turned to within a sample of its lag, the direct sound is nearly a straight line over frequency.
    line = np.linalg.qr(np.vander(np.linspace(-1, 1, one.shape[1]), 2))[0]
    one, other = (each * turns - (each * turns) @ line @ line.T for each in (one, other))
    return sureness_of_products((one * other.conj()).real)
