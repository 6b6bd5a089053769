"""Find the clock of one device against another, one fault at a time."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
import scipy.fft

from rcscme.channels.clocks.clock import Clock
from rcscme.channels.clocks.edges import unmatched_ends
from rcscme.channels.clocks.evidence import Evidence, views
from rcscme.channels.clocks.phases import BAND_HZ, Pairs, Phases
from rcscme.channels.clocks.slips import place_slips
from rcscme.channels.clocks.verdict import HARMLESS_SECONDS, SURE_GAIN, WIDE_SHIFT_SECONDS, is_sure
from rcscme.channels.dropouts import runs

MOST_FAULTS = 12
EXPECTED_LENIENCY = 1.5
SMALLEST_SLIP_SECONDS = 45e-6
# Sound takes this long for 10 m, so a shorter constant offset may be the array's own.
ACOUSTIC_SECONDS = 0.03
SLIGHT_OFFSET_SECONDS = 0.003
# In standard deviations of chance.
LINKED = 6.0
CLEAR_PEAK = 8.0
# A far peak must be this many times the highest near one, since a sound that repeats gives both.
FAR_PEAK_RATIO = 1.5
WEAK_MATCH = 0.2
SEARCH_WINDOW_SECONDS, MOST_SEARCHES = 2.5, 4


def fit_clock(phases: Phases, pairs: Pairs, reach: int) -> Clock | None:
    """The clock of the pairs' second channels, or None if they share no sound within `reach` samples."""
    clock = Clock()
    background, whole = views(phases, pairs, clock)
    for _ in range(MOST_FAULTS):
        better = near_fault(background, whole) or far_fault(whole, pairs[0], reach)
        if better is None or (better := _tidied(phases, place_slips(phases, pairs, better))) == clock:
            break
        clock = better
        background, whole = views(phases, pairs, clock)
    if whole.link() < LINKED and clock == Clock():
        return None
    if clock.drift or clock.slips:
        clock = _tidied(phases, max((background.refined(clock), whole.refined(clock)), key=background.score))
    return clock if clock == Clock() else _centred(whole, clock)


def near_fault(background: Evidence, whole: Evidence, leniency: float = 1.0) -> Clock | None:
    """The clock with one more drift or slip, if there is sure to be one."""
    clearer = background if background.link() > 2 * LINKED else whole
    drift = clearer.best_drift()
    slips = []
    for view in (background, whole):
        size = view.excursion(slip := view.best_slip())
        # Drift and motion also look a little like a small slip halfway.
        beats_drift = size >= SMALLEST_SLIP_SECONDS and view.score(slip) > view.score(drift)
        if beats_drift or size >= WIDE_SHIFT_SECONDS:
            slips.append(slip)
    if whole.clock.slips:
        slips.append(whole.best_stretch())
    sure = [slip for slip in slips if is_sure(slip, background, whole, leniency)]
    # An offset or a slip has shown that there are two devices, and two clocks nearly always drift.
    is_expected = whole.clock != Clock() and not whole.clock.drift
    if is_sure(drift, background, whole, EXPECTED_LENIENCY if is_expected else leniency):
        sure.append(drift)
    if not sure and whole.excursion(drift) >= HARMLESS_SECONDS and background.gain(drift) >= SURE_GAIN:
        # Each fault can hide the other.
        drifting = whole.assuming(drift)
        if drifting.excursion(both := drifting.best_slip()) >= WIDE_SHIFT_SECONDS:
            sure = [both] if is_sure(both, background, whole, leniency) else []
    return max(sure, key=background.score, default=None)


def far_fault(whole: Evidence, pair: tuple[int, int], reach: int) -> Clock | None:
    """The clock with an offset or a slip that is too long to show within a frame."""
    phases, clock = whole.phases, whole.clock
    longest = SEARCH_WINDOW_SECONDS * phases.sample_rate
    searches = [
        (start, stop, window)
        for start, stop in sorted(_unmatched(whole), key=lambda stretch: stretch[0] - stretch[1])
        for window in _windows(start, stop, longest)
    ]
    ends = [(*end, end) for end in unmatched_ends(phases, [pair], clock)]
    for start, stop, window in searches[:MOST_SEARCHES] + ends:
        expected = round(float(clock.delays(np.array(window).mean())))
        if lag := _far_lag(phases, pair, window, expected, reach):
            moved = clock.shifted(lag, start or -np.inf)
            return moved.shifted(-lag, stop) if stop < phases.length else moved
    return None


def _unmatched(whole: Evidence) -> list[tuple[int, int]]:
    """The stretches, in samples, in which the channels do not agree as they do elsewhere."""
    phases = whole.phases
    if whole.link() < LINKED or abs(whole.lag()) > ACOUSTIC_SECONDS * phases.sample_rate:
        return [(0, phases.length)]
    matches = whole.matches()
    edges = np.array([0, *(whole.times[1:] + whole.times[:-1]) / 2, phases.length], int)
    weak = runs(matches < WEAK_MATCH * np.quantile(matches, 0.75), 1)
    return [(start, stop) for start, stop in edges[weak].tolist()]


def _windows(start: int, stop: int, longest: float) -> Iterator[tuple[int, int]]:
    edges = np.linspace(start, stop, int(np.ceil((stop - start) / longest)) + 1).astype(int).tolist()
    return pairwise(edges)


def _far_lag(
    phases: Phases, pair: tuple[int, int], window: tuple[int, int], expected: int, reach: int
) -> int:
    """The clear peak of the whitened cross-correlation, counted from `expected`, or 0 if none is far."""
    (start, stop), rate = window, phases.sample_rate
    first = phases.excerpt(pair[0], start, stop)
    second = phases.excerpt(pair[1], start + expected - reach, stop + expected + reach)
    points = scipy.fft.next_fast_len(len(second), real=True)
    tapered = (first - first[0]) * np.hanning(len(first)).astype(np.float32) ** 0.5
    cross = scipy.fft.rfft(second, points) * scipy.fft.rfft(tapered, points).conj()
    cross *= 1 / (np.abs(cross) + np.float32(1e-20))
    low, high = (round(edge / rate * points) for edge in BAND_HZ)
    cross[:low] = cross[high:] = 0
    heights = np.abs(scipy.fft.irfft(cross, points)[: 2 * reach + 1])
    peak, near = int(heights.argmax()), round(ACOUSTIC_SECONDS * rate)
    # The level of chance varies with the lag, as the loudness of the sound does with time.
    chance = np.sqrt(np.mean(heights[max(peak - 4 * near, 0) : peak + 4 * near] ** 2))
    rival = heights[reach - near : reach + near + 1].max()
    return peak - reach if heights[peak] > max(CLEAR_PEAK * chance, FAR_PEAK_RATIO * rival) else 0


def _tidied(phases: Phases, clock: Clock) -> Clock:
    """Without what a later fault has shown to be none."""
    harmless = HARMLESS_SECONDS * phases.sample_rate
    clock = clock.without_slips_under(harmless)
    return clock if abs(clock.drift) * phases.length >= harmless else replace(clock, drift=0.0)


def _centred(whole: Evidence, clock: Clock) -> Clock:
    """A device that has to be moved anyway also loses the offset that it had gathered before the block."""
    lag = round(whole.lag())
    is_slight = abs(clock.offsets[0] + lag) < SLIGHT_OFFSET_SECONDS * whole.phases.sample_rate
    return clock.shifted(-clock.offsets[0] if is_slight else lag)
