"""Digital silence: in every channel at once, or as a gap in one."""

from collections.abc import Sequence

import numpy as np

# A microphone that works never holds one value for this long, unless it is clipped.
GAP_SECONDS = 0.008
SILENCE_SECONDS = 0.02


def find_gaps(samples: np.ndarray, sample_rate: int) -> np.ndarray:
    """Where each channel of (channel, sample) audio stands still."""
    gaps = np.zeros(samples.shape, bool)
    # Any gap holds five of these samples in a row, which rules out most channels cheaply.
    spaced = samples[:, :: int(GAP_SECONDS * sample_rate / 5)]
    same = spaced[:, 1:] == spaced[:, :-1]
    for row in np.flatnonzero((same[:, :-3] & same[:, 1:-2] & same[:, 2:-1] & same[:, 3:]).any(1)):
        channel = samples[row]
        rails = {channel.min(), channel.max()} - {0}
        for start, stop in runs(channel[1:] == channel[:-1], GAP_SECONDS * sample_rate):
            gaps[row, start : stop + 1] = channel[start] not in rails
    return gaps


def find_silences(gaps: np.ndarray, sample_rate: int) -> tuple[int, ...]:
    """Start, stop, start, ... of the stretches in which every channel stands still."""
    everywhere = np.logical_and.reduce(gaps)
    return tuple(runs(everywhere, SILENCE_SECONDS * sample_rate).ravel().tolist()) if everywhere.any() else ()


def sounding(length: int, silences: Sequence[int]) -> np.ndarray:
    """A mask of the samples outside the silences."""
    stretches = np.diff([0, *silences, length])
    return np.repeat(np.arange(len(stretches)) % 2 == 0, stretches)


def runs(mask: np.ndarray, shortest: float) -> np.ndarray:
    """(start, stop) of each long enough stretch of True."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    return edges[edges[:, 1] - edges[:, 0] >= shortest]
