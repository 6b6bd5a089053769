"""Find digital silence, and mend the gaps and clicks of single microphones.

A gap or a click is far sparser than speech, so the separation would take even a short one for the talker.
"""

from collections.abc import Sequence

import numpy as np

from rcscme.algorithms.stft import framing, istft, stft
from rcscme.settings import StftSettings

# A microphone that works never holds one value for this long, unless it is clipped.
GAP_SECONDS = 0.008
SILENCE_SECONDS = 0.02
CHUNK_SECONDS = 0.004
# A click has this many times the energy of its surroundings, in its own channel and in every other.
CLICK_ENERGY = 10.0
SURROUNDING_CHUNKS = 5
CRACKLE_CLICKS_PER_SECOND = 1.0
EDGE_SECONDS = 0.016
# Shares of another channel's energy that fall in a channel's faults.
HARMLESS_SHARE, MENDABLE_SHARE, HOPELESS_SHARE = 1e-4, 0.1, 0.6


def find_gaps(samples: np.ndarray, sample_rate: int) -> np.ndarray:
    """Mark where each channel of (channel, sample) audio stands still."""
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
    """Give start, stop, start, ... of the stretches in which every channel stands still."""
    everywhere = np.logical_and.reduce(gaps)
    return tuple(runs(everywhere, SILENCE_SECONDS * sample_rate).ravel().tolist()) if everywhere.any() else ()


def sounding(length: int, silences: Sequence[int]) -> np.ndarray:
    """Mark the samples outside the silences."""
    stretches = np.diff([0, *silences, length])
    return np.repeat(np.arange(len(stretches)) % 2 == 0, stretches)


def runs(mask: np.ndarray, shortest: float) -> np.ndarray:
    """Give (start, stop) of each long enough run of True.

    >>> runs(np.array([True, False, True, True]), 2).tolist()
    [[2, 4]]
    """
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
    return edges[edges[:, 1] - edges[:, 0] >= shortest]


def screen_dropouts(
    samples: np.ndarray, gaps: np.ndarray, sample_rate: int, numbers: Sequence[int]
) -> tuple[list[int], list[str]]:
    """Give the rows to keep, with notes. If that is all of them, their faults have been mended in place."""
    rows = list(range(len(samples)))
    clicks, counts = _find_clicks(samples, sample_rate)
    faults = gaps | clicks
    if not faults.any():
        return rows, []
    energy = np.square(samples - samples.mean(1, keepdims=True), dtype=np.float64)
    missed = np.array([np.max(energy[:, gap].sum(1) / energy.sum(1)) for gap in gaps])
    crackles = counts > max(CRACKLE_CLICKS_PER_SECOND * samples.shape[1] / sample_rate, 2)

    worst = int(np.argmax(missed + crackles * MENDABLE_SHARE))
    can_spare = len(rows) > 2
    if missed[worst] > (MENDABLE_SHARE if can_spare else HOPELESS_SHARE) or (crackles[worst] and can_spare):
        rows.remove(worst)
        fault = "crackles" if crackles[worst] else "drops out"
        return rows, [f"channel {numbers[worst]} {fault} and was left out"]

    faulty = [row for row in rows if missed[row] > HARMLESS_SHARE or counts[row]]
    for row in faulty:
        mend(samples, faults, row, sample_rate)
    return rows, [
        f"gaps or clicks in channel {numbers[row]} were filled in from the others" for row in faulty
    ]


def _find_clicks(samples: np.ndarray, sample_rate: int) -> tuple[np.ndarray, np.ndarray]:
    """A mask of the clicks that only one channel has, and their number in each."""
    size = round(CHUNK_SECONDS * sample_rate)
    chunks = (samples.shape[1] - 1) // size
    steps = np.diff(samples[:, : chunks * size + 1]).reshape(len(samples), chunks, size)
    energy = np.einsum("cki,cki->ck", steps, steps)
    typical = np.partition(energy, chunks // 2)[:, [chunks // 2]]
    energy = np.maximum(energy / np.maximum(typical, 1e-3 * energy.mean(1, keepdims=True) + 1e-30), 1)

    reach = SURROUNDING_CHUNKS
    padded = np.pad(energy, ((0, 0), (reach, reach)))
    shifted = {shift: padded[:, reach + shift :][:, :chunks] for shift in range(-reach, reach + 1)}
    # A click may spill into the next chunk, but it has no reverberation.
    own = np.max([values for shift, values in shifted.items() if abs(shift) > 1], 0)
    found = energy > CLICK_ENERGY * own
    if found.any():
        # The loudest channel around a click is its own, so the second speaks for the rest.
        found &= energy > CLICK_ENERGY * np.sort(np.max(list(shifted.values()), 0), 0)[-2]

    mask = np.zeros(samples.shape, bool)
    for row, chunk in np.argwhere(found):
        mask[row, max(chunk - 1, 0) * size : (chunk + 2) * size] = True
    return mask, found.sum(1)


def mend(samples: np.ndarray, faults: np.ndarray, row: int, sample_rate: int) -> None:
    """Replace a channel's faults by what the others predict, plus noise as loud as they fail to predict."""
    from scipy.ndimage import maximum_filter1d, uniform_filter1d

    fault = faults[row].copy()
    shared = np.delete((faults & fault).sum(1), row)
    others = np.delete(np.arange(len(samples)), row)[shared == shared.min()]
    window, shift = framing(StftSettings(), sample_rate)

    outside = stft(samples[[*others, row]] * ~fault, window, shift).astype(complex)
    given, wanted = outside[:, :-1], outside[:, -1:]
    covariance = given @ given.conj().mT
    loading = 1e-5 * np.trace(covariance, axis1=1, axis2=2).real + 1e-20
    covariance += loading[:, None, None] * np.eye(len(others))
    weights = np.linalg.solve(covariance, given @ wanted.conj().mT).conj().mT
    unexplained = np.mean(np.abs(wanted - weights @ given) ** 2, 2, keepdims=True) / np.mean(~fault)

    white = np.random.default_rng(row).standard_normal((1, len(fault)), np.float32)
    guess = weights @ stft(samples[others], window, shift) + np.sqrt(unexplained) * stft(white, window, shift)
    filling = istft(guess.astype(np.complex64), window, shift, len(fault))[0]
    # A hard edge would be a click of its own.
    width = 2 * round(EDGE_SECONDS * sample_rate / 2) + 1
    share = uniform_filter1d(maximum_filter1d(fault, width).astype(np.float32), width)
    samples[row] += share * (filling - samples[row])
    faults[row] = False
