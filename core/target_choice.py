"""Scores that tell the talker's output from the noise outputs. The largest wins."""

import numpy as np

from rcscme.stft import Spectrogram

SPEECH_BAND_HZ = (150.0, 4000.0)


def score_outputs(mixture: Spectrogram, demixing: np.ndarray, row: int, rule: str) -> np.ndarray:
    """Score each output as the microphone in `row` hears it."""
    to_images = np.linalg.inv(demixing)[:, row, :, None] * demixing
    images = to_images.astype(mixture.spectrogram.dtype) @ mixture.spectrogram
    if rule == "kurtosis":
        return kurtosis(mixture.waveform(images))
    low, high = SPEECH_BAND_HZ
    return sparsity(np.abs(images[(mixture.frequency >= low) & (mixture.frequency <= high)]) ** 2)


def kurtosis(waveforms: np.ndarray) -> np.ndarray:
    """Excess kurtosis of each row."""
    power = (waveforms - waveforms.mean(1, keepdims=True)).astype(np.float64) ** 2
    return np.mean(power**2, 1) / power.mean(1) ** 2 - 3


def sparsity(power: np.ndarray) -> np.ndarray:
    """How much sparser in time than Gaussian noise each output of (frequency, output, frame) is."""
    mean = power.mean(2)
    spread = np.log(mean) - np.log(power + 1e-12 * mean[..., None]).mean(2) - np.euler_gamma
    return np.mean(spread * mean / mean.sum(1, keepdims=True), 0)
