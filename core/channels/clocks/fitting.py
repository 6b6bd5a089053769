"""Fit one device's clock against another's, a fault at a time, and say how far it can be believed.

A source that moves shifts its own direct sound. A clock also shifts the noise and every reflection.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np
import scipy.fft

from rcscme.channels.clocks.evidence import Evidence, steadiness, views
from rcscme.channels.clocks.phases import BACKGROUND_SHARE, BAND_HZ, Clock, Pairs, Phases
from rcscme.channels.clocks.slips import place_slips, unmatched_ends
from rcscme.channels.dropouts import runs

MOST_FAULTS = 12
HARMLESS_SECONDS = 30e-6  # drift that adds up to less than this within a block costs under 1 dB
SMALLEST_SLIP_SECONDS = 45e-6
WIDE_SHIFT_SECONDS = 0.4e-3  # leaves nothing of the fine structure that reflections give the phase
JUMP_SECONDS = 0.001
SLIGHT_OFFSET_SECONDS = 0.003
ACOUSTIC_SECONDS = 0.03  # sound takes this long for 10 m, so a shorter offset may be the array's own
# In standard deviations of chance.
SOME_GAIN, SURE_GAIN, SURE, LINKED, CLEAR_PEAK = 3.0, 4.0, 5.0, 6.0, 8.0
LENIENT = 1.5  # a factor on those, where there is less evidence or a fault is expected
STILL = 0.75  # a steadiness
DIFFUSE_COHERENCE = 0.55
# A far peak must be this many times the highest near one, since a sound that repeats gives both.
FAR_PEAK_RATIO = 1.5
WEAK_MATCH = 0.2
SEARCH_WINDOW_SECONDS, MOST_SEARCHES = 2.5, 4


def fit_clock(phases: Phases, pairs: Pairs, reach: int) -> Clock | None:
    """Fit the clock of the pairs' second channels. None if they share no sound within `reach` samples."""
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


def is_likely(clock: Clock, background: Evidence, whole: Evidence, leniency: float = 1.0) -> bool:
    """Say whether `clock` beats that of the evidence in more than one direct sound, which may have moved."""

    def either(measure: Callable[[Evidence, Clock], float]) -> float:
        return leniency * max(measure(background, clock), measure(whole, clock))

    excursion = whole.excursion(clock)
    if excursion < HARMLESS_SECONDS or leniency * background.gain(clock) < SOME_GAIN:
        return False
    late = either(Evidence.late_gain)
    if max(late, leniency * background.steady_gain(clock)) >= SURE:
        return True
    is_wide = excursion >= WIDE_SHIFT_SECONDS
    return either(Evidence.recurrence) >= SURE and (
        is_wide or late >= SURE / 2 or either(Evidence.indirect_gain) >= SOME_GAIN
    )


def is_beyond_doubt(phases: Phases, pairs: Pairs, clock: Clock) -> bool:
    """Say whether a fitted clock is one that no moving talker, vehicle or array could have made."""
    if np.abs(clock.offsets).max() >= ACOUSTIC_SECONDS * phases.sample_rate:
        return True
    before, after = views(phases, pairs, Clock(offsets=clock.offsets[:1])), views(phases, pairs, clock)
    if (recurrence := max(view.recurrence(clock) for view in before)) < SURE:
        return False
    # The late reflections come from all sides, and only a clock shifts them all alike.
    late_gain = max(view.late_gain(clock) for view in before)
    late_peak = max(view.late_peak() for view in after)
    if late_gain >= SURE_GAIN and late_peak >= SURE_GAIN / 2:
        return True
    is_still = steadiness(phases, pairs, clock) >= STILL
    # Nothing jumps by 34 cm at once. Another talker may take over, but has other reflections.
    if np.abs(np.diff(clock.offsets)).max(initial=0) >= JUMP_SECONDS * phases.sample_rate:
        return is_still or recurrence >= 2 * SURE
    # Diffuse noise serves too, unless it may be a talker's early reflections, which partly follow them.
    background, are_arrays = before[0], all(len(set(side)) > 1 for side in zip(*pairs, strict=True))
    return (
        is_still
        and after[0].coherence() < DIFFUSE_COHERENCE * BACKGROUND_SHARE
        and background.indirect_gain(clock) >= SURE_GAIN
        and (background.steady_gain(clock) >= SURE_GAIN or (are_arrays and late_peak > -SOME_GAIN / 2))
    )


def near_fault(background: Evidence, whole: Evidence, leniency: float = 1.0) -> Clock | None:
    """Add one more drift or slip to the clock, if one is likely."""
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
    sure = [slip for slip in slips if is_likely(slip, background, whole, leniency)]
    # An offset or a slip has shown that there are two devices, and two clocks nearly always drift.
    is_expected = whole.clock != Clock() and not whole.clock.drift
    if is_likely(drift, background, whole, LENIENT if is_expected else leniency):
        sure.append(drift)
    if not sure and whole.excursion(drift) >= HARMLESS_SECONDS and background.gain(drift) >= SURE_GAIN:
        # Each fault can hide the other.
        drifting = whole.assuming(drift)
        if drifting.excursion(both := drifting.best_slip()) >= WIDE_SHIFT_SECONDS:
            sure = [both] if is_likely(both, background, whole, leniency) else []
    return max(sure, key=background.score, default=None)


def far_fault(whole: Evidence, pair: tuple[int, int], reach: int) -> Clock | None:
    """Add an offset or a slip that is too long to show within a frame, if there is one."""
    phases, clock = whole.phases, whole.clock
    longest = SEARCH_WINDOW_SECONDS * phases.sample_rate
    searches = [
        (start, stop, window)
        for start, stop in sorted(_unmatched(whole), key=lambda stretch: stretch[0] - stretch[1])
        for window in pairwise(
            np.linspace(start, stop, int((stop - start) // longest) + 2, dtype=int).tolist()
        )
    ]
    ends = [(*end, end) for end in unmatched_ends(phases, [pair], clock)]
    for start, stop, window in searches[:MOST_SEARCHES] + ends:
        expected = round(float(clock.delays(np.array(window).mean())))
        if lag := _far_lag(phases, pair, window, expected, reach):
            moved = clock.shifted(lag, start or -np.inf)
            return moved.shifted(-lag, stop) if stop < phases.length else moved
    return None


def _unmatched(whole: Evidence) -> list[tuple[int, int]]:
    """Find the spans in which the channels do not agree as they do elsewhere."""
    phases = whole.phases
    if whole.link() < LINKED or abs(whole.lag()) > ACOUSTIC_SECONDS * phases.sample_rate:
        return [(0, phases.length)]
    matches = whole.matches()
    edges = np.array([0, *(whole.times[1:] + whole.times[:-1]) / 2, phases.length], int)
    weak = runs(matches < WEAK_MATCH * np.quantile(matches, 0.75), 1)
    return [(start, stop) for start, stop in edges[weak].tolist()]


def _far_lag(
    phases: Phases, pair: tuple[int, int], window: tuple[int, int], expected: int, reach: int
) -> int:
    """Find a clear, far peak of the whitened cross-correlation, counted from `expected`, or give 0."""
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
    """Drop what a later fault has shown to be none."""
    harmless = HARMLESS_SECONDS * phases.sample_rate
    clock = clock.without_slips_under(harmless)
    return clock if abs(clock.drift) * phases.length >= harmless else replace(clock, drift=0.0)


def _centred(whole: Evidence, clock: Clock) -> Clock:
    """A device that has to be moved anyway also loses the offset that it had gathered before the block."""
    lag = round(whole.lag())
    is_slight = abs(clock.offsets[0] + lag) < SLIGHT_OFFSET_SECONDS * whole.phases.sample_rate
    return clock.shifted(-clock.offsets[0] if is_slight else lag)
