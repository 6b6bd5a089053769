"""The last word on a clock that the search has found: could a talker have made it?

The search tries many clocks, and the best of them for a talker who moves can pass its tests. A recording is
changed only on evidence that a talker does not give.
"""

from functools import cached_property

import numpy as np

from rcscme.channels.clocks.changes import Changes
from rcscme.channels.clocks.clock import Clock
from rcscme.channels.clocks.evidence import views
from rcscme.channels.clocks.fitting import ACOUSTIC_SECONDS
from rcscme.channels.clocks.phases import Pairs, Phases
from rcscme.channels.clocks.verdict import COMPACT_COHERENCE, SURE_GAIN, SURE_LATE_ALONE, SURE_RECURRENCE

# Nobody moves by 34 cm at once, so a jump of this size is a slip or another talker.
JUMP_SECONDS = 0.001
AROUND_SLIP_SECONDS = 1.5
SHORTEST_STRETCH_SECONDS = 1.5
# In standard deviations of chance.
STILL_PHASE, STILL_BALANCE, STILL_COLOUR = 5.0, 3.5, 8.0
SOME_GAIN = 3.0
SOME_LATE, SURE_TAILS = 4.0, 6.0
FAINT_PEAK, SOME_PEAK, SURE_PEAK = 1.0, 2.5, 4.5


def is_no_talker(phases: Phases, pairs: Pairs, clock: Clock) -> bool:
    rate = phases.sample_rate
    if np.abs(clock.offsets).max() >= ACOUSTIC_SECONDS * rate:
        return True
    if not (clock.drift or clock.slips):
        return False
    reach, half = round(AROUND_SLIP_SECONDS * rate), phases.length // 2
    # Talkers who take turns, or move now and then, leave the scene still for a part of the block.
    spans = [(max(round(at) - reach, 0), min(round(at) + reach, phases.length)) for at in clock.slips]
    spans = spans or [(0, half), (half // 2, half // 2 + half), (half, phases.length)]
    stretches = [
        _Trial(phases.part(start, stop), pairs, clock.since(start))
        for start, stop in spans
        if clock.slips or stop - start >= SHORTEST_STRETCH_SECONDS * rate
    ]
    # A slip shows as well right around itself, where slow motion does not.
    if not clock.drift and not any(stretch.gains() for stretch in stretches):
        return False
    block = _Trial(phases, pairs, clock)
    return (
        block.explains_all()
        or block.background_moves()
        or block.reflections_agree()
        or block.one_talker_jumps()
        or any(stretch.holds_locally() for stretch in stretches)
        or _drifts_beyond_the_block(phases, pairs, clock.drift)
    )


class _Trial:
    """A clock against none, in one stretch of sound."""

    def __init__(self, phases: Phases, pairs: Pairs, clock: Clock) -> None:
        self._phases, self._pairs, self._clock = phases, pairs, clock
        self._background, self._whole = views(phases, pairs, Clock(offsets=clock.offsets[:1]))

    def gains(self) -> bool:
        return max(view.gain(self._clock) for view in (self._background, self._whole)) >= SOME_GAIN

    def explains_all(self) -> bool:
        """Nothing else changes. Without reflections or steady noise, this is the only evidence."""
        return self._changes.of_phase() < STILL_PHASE and self._changes.of_balance() < STILL_BALANCE

    def background_moves(self) -> bool:
        """A talker's own breath and hiss can fill the quiet moments, so a gain in them is not enough."""
        background, clock = self._background, self._clock
        if background.steady_gain(clock) >= SURE_GAIN:
            return True
        gain, tails = background.gain(clock), background.late_gain(clock)
        if min(gain, tails) >= SURE_TAILS and self._peaks[0] >= SOME_PEAK and self._recurs():
            return True
        is_late = self._whole.late_gain(clock) >= SOME_LATE and max(self._peaks) >= FAINT_PEAK
        return gain >= SURE_GAIN and is_late and self._changes.of_background_phase() < STILL_PHASE

    def reflections_agree(self) -> bool:
        return max(self._peaks) >= SURE_PEAK and self._recurs()

    def one_talker_jumps(self) -> bool:
        if np.abs(np.diff(self._clock.offsets)).max(initial=0) < JUMP_SECONDS * self._phases.sample_rate:
            return False
        if not self.gains():
            return False
        # Within a compact array not even another talker is that far off.
        is_compact = self._whole.low_coherence(self._clock) >= COMPACT_COHERENCE
        return self._recurs() or (is_compact and self._changes.of_colour() < STILL_COLOUR)

    def holds_locally(self) -> bool:
        """A short stretch shows less of any motion, so it needs more evidence from the reflections."""
        if self._whole.gain(self._clock) < SURE_GAIN:
            return False
        if self._whole.late_gain(self._clock) >= SURE_LATE_ALONE and self._changes.of_phase() < STILL_PHASE:
            return True
        return bool(self._clock.slips) and self.reflections_agree()

    def _recurs(self) -> bool:
        return (
            max(view.recurrence(self._clock) for view in (self._background, self._whole)) >= SURE_RECURRENCE
        )

    @cached_property
    def _changes(self) -> Changes:
        return Changes(self._phases, self._pairs, self._clock)

    @cached_property
    def _peaks(self) -> list[float]:
        """Of the background, and of all the sound."""
        return [view.late_peak() for view in views(self._phases, self._pairs, self._clock)]


def _drifts_beyond_the_block(phases: Phases, pairs: Pairs, drift: float) -> bool:
    """Whether it also holds on both sides, or the one that there is. Nobody keeps one speed for that long."""
    sides = (-phases.margin, 0), (phases.length, phases.length + phases.margin)
    heard = [side for side in sides if phases.excerpt(pairs[0][0], *side).any()]
    rivals = Clock(), Clock(drift / 2), Clock(drift * 2)

    def holds(side: tuple[int, int]) -> bool:
        return any(
            all(view.assuming(rival).gain(Clock(drift)) >= SOME_GAIN for rival in rivals)
            for view in views(phases.part(*side), pairs, Clock())
        )

    return bool(drift and heard) and all(map(holds, heard))
