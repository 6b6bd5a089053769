"""Digital silence: in every channel at once, or as a dropout of one microphone."""

from collections.abc import Sequence

import numpy as np

# A microphone that works never holds one value for this long.
GAP_SECONDS = 0.02
# Shares of another channel's energy that fall in a channel's gaps.
DROPOUT_SHARE = 0.02
HOPELESS_SHARE = 0.5


def find_gaps(samples: np.ndarray, sample_rate: int) -> np.ndarray:
    """Where each channel of (channel, sample) audio stands still."""
    gaps = np.zeros(samples.shape, bool)
    for row, channel in enumerate(samples):
        for start, stop in _runs(channel[1:] == channel[:-1], sample_rate):
            gaps[row, start : stop + 1] = True
    return gaps


def find_silences(gaps: np.ndarray, sample_rate: int) -> tuple[int, ...]:
    """Start, stop, start, ... of the stretches in which every channel stands still."""
    return tuple(_runs(gaps.all(0), sample_rate).ravel().tolist())


def sounding(length: int, silences: Sequence[int]) -> np.ndarray:
    """A mask of the samples outside the silences."""
    stretches = np.diff([0, *silences, length])
    return np.repeat(np.arange(len(stretches)) % 2 == 0, stretches)


def screen_dropouts(
    samples: np.ndarray, gaps: np.ndarray, numbers: Sequence[int]
) -> tuple[list[int], list[str]]:
    """The rows to keep, and notes on those that fall silent while another still hears sound."""
    rows = list(range(len(samples)))
    if not gaps.any():
        return rows, []
    energy = np.square(samples - samples.mean(1, keepdims=True), dtype=np.float64)
    missed = [np.max(energy[:, gap].sum(1) / energy.sum(1)) for gap in gaps]
    notes = []
    for rank, row in enumerate(np.argsort(missed, kind="stable").tolist()):
        if missed[row] < DROPOUT_SHARE:
            continue
        needed = rank == 0 or (rank == 1 and missed[row] < HOPELESS_SHARE)
        notes.append(f"channel {numbers[row]} drops out {'but was needed' if needed else 'and was left out'}")
        if not needed:
            rows.remove(row)
    return rows, notes


def _runs(mask: np.ndarray, sample_rate: int) -> np.ndarray:
    """(start, stop) of each stretch of True that is long enough for a gap."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    return edges[edges[:, 1] - edges[:, 0] >= GAP_SECONDS * sample_rate]
