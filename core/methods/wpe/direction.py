"""The talker's direct path: one delay for each microphone, found blindly.

A beam learns each frequency alone, so in a band where bursts of noise outweigh the talker it follows
the bursts. The delays hold for all frequencies, and let the clear bands speak for the others.
"""

import numpy as np
import scipy.fft

from rcscme.algorithms.power import TINY, band_step, power_of, smooth, widen
from rcscme.kernels.matrices import covariance, invert, multiply

VOICE_HZ = (100, 1000)  # where a voice most surely shows when it speaks
HALF_WEIGHT_HZ = 4000
UPSAMPLING = 8
SWEEPS = 3
INVERTED_PEAK = 1.5  # a microphone is wired the other way round if its negative peak is this much higher
AGREEMENT_HZ = 1000
FULL_AGREEMENT = 0.9  # the quantile over frames
DIFFUSE_HZ = 700
DIFFUSE_LOADING = 0.1


def direct_path(phases: np.ndarray, mask: np.ndarray, bin_hz: float, row: int) -> np.ndarray:
    """Find the (frequency, channel) phases of the talker's direct sound, against the microphone in `row`.

    This is SRP-PHAT on what sets the talker's bins apart from all bins, so a steady noise source cancels.
    """
    voiced = mask[round(VOICE_HZ[0] / bin_hz) : round(VOICE_HZ[1] / bin_hz)].mean(0) + TINY
    claimed = mask**2 * voiced + TINY
    weights = claimed / (claimed.mean(1, keepdims=True) + 0.3 * claimed.mean()) + voiced / voiced.mean()
    contrast = covariance(phases, weights=weights - weights.mean(1, keepdims=True))
    frequency = np.arange(len(phases)) * bin_hz
    path = _align(contrast / (1 + (frequency / HALF_WEIGHT_HZ) ** 2)[:, None, None])
    return path * path[:, row, None].conj()


def _align(cross_spectra: np.ndarray) -> np.ndarray:
    """Give each channel in turn the delay at which it best matches the others, as they are aligned so far."""
    frequencies, channels, _ = cross_spectra.shape
    size = 2 * (frequencies - 1) * UPSAMPLING
    lags = np.arange(-(size // 4), size // 4 + 1)
    path = np.zeros((frequencies, channels), complex)
    path[:, 0] = 1
    for channel in [*range(1, channels), *list(range(channels)) * (SWEEPS - 1)]:
        path[:, channel] = 0
        correlation = scipy.fft.irfft((cross_spectra[:, channel] * path).sum(1), size)[lags]
        sign = -1 if -correlation.min() > INVERTED_PEAK * correlation.max() else 1
        lag = lags[np.argmax(sign * correlation)]
        path[:, channel] = sign * np.exp(-2j * np.pi * np.arange(frequencies) * lag / size)
    return path


def agreement(phases: np.ndarray, path: np.ndarray, bin_hz: float) -> np.ndarray:
    """Measure how well the sound around each (frequency, frame) fits the direct path, from 0 to 1."""
    fit = widen(smooth(power_of(multiply(path.conj()[:, None], phases)[:, 0])), AGREEMENT_HZ / bin_hz)
    step = band_step(AGREEMENT_HZ / bin_hz)  # the frequencies of a band share their fit
    full = np.quantile(fit[::step], FULL_AGREEMENT, axis=1, keepdims=True)
    return np.minimum(fit / np.repeat(full, step, 0)[: len(fit)], 1)


def direct_filters(beams: np.ndarray, noise: np.ndarray, path: np.ndarray, bin_hz: float) -> np.ndarray:
    """Turn filters for the talker's image at each microphone into filters for their direct sound there.

    Early reflections give each image peaks and notches of its own. A mildly superdirective sum of the images
    along the direct path evens these out. Each result then takes its microphone's delay and broad colour.
    """
    diffuse = widen(noise.reshape(len(noise), -1), DIFFUSE_HZ / bin_hz).reshape(noise.shape)
    power = np.einsum("fmm->fm", diffuse).real
    loaded = diffuse + DIFFUSE_LOADING * power[:, None] * np.eye(path.shape[1])
    steering = (path * np.exp(np.log(power).mean(0) / 2))[..., None]  # microphones differ in gain
    summing = multiply(invert(loaded), steering).conj().mT
    direct = multiply(summing / multiply(summing, steering).real, beams)
    wanted, found = (widen(_passed(each, noise), DIFFUSE_HZ / bin_hz) for each in (beams, direct))
    return (path * np.sqrt(wanted / found))[..., None] * direct


def _passed(filters: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Measure the power of the noise behind each (frequency, row, channel) filter."""
    return np.abs((multiply(filters, noise) * filters.conj()).sum(2)) + TINY**2
