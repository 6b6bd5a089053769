"""Name channels in a note."""

from collections.abc import Sequence


def named(channels: Sequence[int]) -> str:
    """As in "channel 2" or "channels 2, 3 and 5"."""
    *others, last = sorted(channels)
    return f"channels {', '.join(map(str, others))} and {last}" if others else f"channel {last}"


def were(channels: Sequence[int]) -> str:
    return "were" if len(channels) > 1 else "was"
