"""Measure where a piece of speech comes from, and what the voice is like."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.fft

LONGEST_DELAY_S = 0.006  # across two metres
PITCHES_HZ = 65 * 2 ** (np.arange(136) / 48)
BANDS = 24
_HARMONICS = (1, 2, 3, 5, 7, 11, 13, 17, 19, 23, 29)
_PITCH_BAND_HZ, _FORMANT_HZ = 2000, 1200
_VOICED = 0.35  # a comb's fit, of at most 1
_PITCH_STEP = 0.12  # octaves from one frame to the next
_LAG_RATE_HZ = 64000
_SMOOTH_HZ = 270


class Place(NamedTuple):
    delays: np.ndarray  # (pair,), in seconds
    directness: float  # the mean height of the GCC-PHAT peaks, which falls with distance
    echoes: np.ndarray  # (pair, frequency)


def microphone_pairs(channels: int) -> np.ndarray:
    """Rows (pair, 2) of channels: all pairs of a small array, and about 1.5 a channel of a large one."""
    steps = (1, 2) if channels < 6 else (2, channels // 2)
    pairs = {tuple(sorted((row, (row + step) % channels))) for row in range(channels) for step in steps}
    return np.array(sorted(pair for pair in pairs if pair[0] != pair[1]))


def locate(spectra: np.ndarray, mask: np.ndarray, pairs: np.ndarray, frequency: np.ndarray) -> Place:
    """Run GCC-PHAT (Knapp and Carter 1976) on the masked bins of (frequency, channel, frame) spectra.

    The echoes are what is left of each pair's phases without the smooth part that the direct sound and the
    microphones give. They are the same only for sounds from within a few centimetres of each other.
    """
    step = frequency[1] - frequency[0]
    cross_spectra = _cross_spectra(spectra / (np.abs(spectra) + 1e-12), mask, pairs)
    size = np.abs(cross_spectra) + 1e-10
    weight = np.minimum(size.mean(0), 2.0)  # a frequency that was hardly heard has no say
    phases = cross_spectra / size
    padded = np.pad(phases * weight, ((0, 0), (round(frequency[0] / step), 0)))
    lags, reach = scipy.fft.next_fast_len(int(_LAG_RATE_HZ / step)), round(LONGEST_DELAY_S * _LAG_RATE_HZ)
    gcc = np.roll(scipy.fft.irfft(padded, lags), reach, 1)[:, : 2 * reach + 1]
    peak, rows = gcc[:, 1:-1].argmax(1) + 1, np.arange(len(gcc))
    before, top, after = (gcc[rows, peak + offset] for offset in (-1, 0, 1))
    delays = (peak - reach + 0.5 * (before - after) / np.minimum(before - 2 * top + after, -1e-20)) / (
        step * lags
    )
    steering = np.exp(-2j * np.pi * np.outer(delays, frequency))
    direct = (
        scipy.ndimage.uniform_filter1d(phases * steering.conj(), round(_SMOOTH_HZ / step) | 1, axis=1)
        * steering
    )
    return Place(delays, float(top.mean() * lags / 2 / weight.sum()), (phases - direct) * weight)


def echo_similarity(echoes: np.ndarray) -> np.ndarray:
    """The cosines between all of (place, pair, frequency) echoes."""
    vectors = np.ascontiguousarray(echoes, np.complex64).reshape(len(echoes), -1).view(np.float32)
    products = vectors @ vectors.T
    sizes = np.sqrt(np.diag(products)) + 1e-10
    return products / np.outer(sizes, sizes)


def clusters(similarity: np.ndarray, least: float) -> list[np.ndarray]:
    """Cluster by average linkage, until no two clusters are as similar as `least`.

    >>> clusters(np.array([[1, 0.1, 0.9], [0.1, 1, 0.2], [0.9, 0.2, 1]]), least=0.5)
    [array([0, 2]), array([1])]
    """
    from scipy.cluster.hierarchy import fcluster, linkage  # slow to import, and few runs need it

    if len(similarity) < 2:
        return [np.array([index]) for index in range(len(similarity))]
    distance = (1 - similarity[np.triu_indices(len(similarity), 1)]).clip(0)
    labels = fcluster(linkage(distance, "average"), 1 - least, "distance")
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def spacing(reverberation: np.ndarray, pairs: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    """Estimate each pair's spacing in seconds, from where a diffuse field's coherence falls to a half."""
    cross = _cross_spectra(reverberation, np.ones((1, 1), np.float32), pairs)
    size = np.linalg.norm(reverberation, axis=2).T
    coherence = scipy.ndimage.uniform_filter1d(cross.real / (size[pairs].prod(1) + 1e-20), 5, axis=1)
    coherent_hz = frequency[0] + (coherence > 0.5).sum(1) * (frequency[1] - frequency[0])
    return 1.9 / (2 * np.pi * coherent_hz) * size.any()  # sin(x) / x is a half at 1.9


def _cross_spectra(spectra: np.ndarray, weights: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    spectra = np.ascontiguousarray(spectra)
    return ((spectra * weights[:, None]) @ spectra.conj().swapaxes(1, 2))[:, pairs[:, 0], pairs[:, 1]].T


def track_pitch(power: np.ndarray, frequency: np.ndarray) -> np.ndarray:
    """The pitch in Hz of each frame of (frequency, frame) power, or 0, after SWIPE' (Camacho 2007)."""
    band = frequency < _PITCH_BAND_HZ
    loudness = np.sqrt(np.sqrt(power[band]))
    fits = _combs(tuple(frequency[band])) @ loudness / (np.linalg.norm(loudness, axis=0) + 1e-10)
    pitch = PITCHES_HZ[fits.argmax(0)]
    steady = np.abs(np.diff(np.log2(pitch))) < _PITCH_STEP
    # A ringing glass has a pitch too, but a vowel has its power in the first formant.
    is_vowel = (fits.max(0) > _VOICED) & (power[frequency < _FORMANT_HZ].sum(0) > 0.1 * power.sum(0))
    return pitch * (is_vowel & (np.append(steady, False) | np.append(False, steady)))


@functools.cache
def _combs(frequencies: tuple[float, ...]) -> np.ndarray:
    """(pitch, frequency) weights, with a peak at the first and each prime harmonic and a dip on each side."""
    ratio = np.array(frequencies) / PITCHES_HZ[:, None]
    distance = np.abs(ratio[..., None] - _HARMONICS)
    lobes = ((distance < 0.25) + 0.5 * ((distance >= 0.25) & (distance < 0.75))).sum(2)
    combs = lobes * np.cos(2 * np.pi * ratio) / np.sqrt(frequencies)
    return (combs / np.linalg.norm(combs.clip(0), axis=1, keepdims=True)).astype(np.float32)


def mel_bands(frequency: np.ndarray) -> np.ndarray:
    """(band, frequency) triangles."""
    mel = np.log1p(frequency / 700)
    centres, width = np.linspace(mel[0], mel[-1], BANDS + 2, retstep=True)
    return (1 - np.abs(mel - centres[1:-1, None]) / width).clip(0).astype(np.float32)
