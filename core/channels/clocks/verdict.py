"""Tell a faulty clock from a talker who moves or takes over.

Such a talker shifts their own direct sound. A clock also shifts the noise and every reflection.
"""

from collections.abc import Callable

from rcscme.channels.clocks.clock import Clock
from rcscme.channels.clocks.evidence import Evidence

# Drift that adds up to less than this within a block costs under 1 dB.
HARMLESS_SECONDS = 30e-6
# Past this, a shift leaves nothing of the fine structure that reflections give the phase.
WIDE_SHIFT_SECONDS = 0.4e-3
COMPACT_COHERENCE = 0.75
# In standard deviations of chance.
SURE_GAIN, SURE_STEADY_GAIN = 4.0, 5.0
LATE_AGAINST, SURE_LATE, SURE_LATE_ALONE = -1.0, 2.5, 5.0
SURE_INDIRECT = 3.5
SURE_RECURRENCE, SURE_RECURRENCE_ALONE = 5.0, 9.0


def is_sure(clock: Clock, background: Evidence, whole: Evidence, leniency: float) -> bool:
    """Whether `clock` is to replace that of the evidence. `leniency` multiplies every measure of sureness."""

    def either(measure: Callable[[Evidence, Clock], float]) -> float:
        return leniency * max(measure(background, clock), measure(whole, clock))

    excursion = whole.excursion(clock)
    if excursion < HARMLESS_SECONDS or (gain := leniency * background.gain(clock)) < SURE_GAIN / 2:
        return False
    late = either(Evidence.late_gain)
    noise_moves = gain >= SURE_GAIN and leniency * background.steady_gain(clock) >= SURE_STEADY_GAIN
    if late >= SURE_LATE_ALONE or noise_moves:
        return True
    if late < LATE_AGAINST and excursion < WIDE_SHIFT_SECONDS:
        return False
    # Within a compact array a talker has to walk to shift anything, and then the reflections change.
    is_compact = whole.low_coherence(clock) >= COMPACT_COHERENCE
    if excursion >= WIDE_SHIFT_SECONDS:
        recurrence = either(Evidence.recurrence)
        # Steady motion repeats the early reflections too, where another talker does not.
        slips = clock.drift == whole.clock.drift or clock.slips != whole.clock.slips
        if slips and recurrence >= SURE_RECURRENCE_ALONE:
            return True
        return recurrence >= SURE_RECURRENCE and (is_compact or late >= SURE_LATE)
    return gain >= SURE_GAIN and (
        late >= SURE_LATE
        or (
            is_compact
            and either(Evidence.indirect_gain) >= SURE_INDIRECT
            and either(Evidence.recurrence) >= SURE_RECURRENCE
        )
    )
