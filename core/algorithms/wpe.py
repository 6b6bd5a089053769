"""Dereverberation by weighted prediction error, WPE (Nakatani et al. 2010)."""

from dataclasses import replace

import numpy as np

from rcscme.algorithms.stft import framing, istft, stft
from rcscme.kernels.matrices import as_complex
from rcscme.kernels.wpe import subtract_prediction
from rcscme.settings.paper import StftSettings
from rcscme.settings.wpe import WpeSettings
from rcscme.signals import Signal
from rcscme.steps import Step, keyed

FRAMES = StftSettings(64.0, 16.0, "hann")
REGRESSORS = 40  # taps times channels
TAPS = (2, 16)
FRAMES_PER_REGRESSOR = 4  # with fewer, the filter predicts the speech itself
VARIANCE_FLOOR = 1e-6  # of a frequency's highest variance


def with_wpe(signal: Step, settings: WpeSettings) -> Step:
    """The step whose `Signal` a method works on."""
    return (
        Step("wpe", "stft", dereverberate, (signal,), {"settings": settings}) if settings.enabled else signal
    )


def without_wpe(signal: Step) -> Step:
    """The step that has the same channels as they were recorded."""
    return signal.inputs[0] if signal.run is dereverberate else signal


@keyed("dereverberate")
def dereverberate(signal: Signal, settings: WpeSettings) -> Signal:
    """Every channel without its late reverberation. A clip too short for one tap comes back as it is."""
    window, shift = framing(FRAMES, signal.sample_rate)
    channels, length = signal.samples.shape
    taps = affordable_taps(settings.taps, channels, length // shift)
    if signal.obstacle or not taps:
        return signal
    spectra = wpe(stft(signal.samples, window, shift), taps, settings.delay, settings.iterations)
    return replace(signal, samples=istft(spectra, window, shift, length))


def affordable_taps(wanted: int | None, channels: int, frames: int, regressors: int = REGRESSORS) -> int:
    """More channels need fewer taps, and a short clip can pay for only a few, or none."""
    wanted = wanted or min(max(regressors // channels, TAPS[0]), TAPS[1])
    return min(wanted, frames // (FRAMES_PER_REGRESSOR * channels))


def wpe(spectrogram: np.ndarray, taps: int, delay: int = 2, iterations: int = 3) -> np.ndarray:
    """Dereverberate (frequency, channel, frame). Each iteration takes its variances from the one before."""
    dry = spectrogram
    for _ in range(iterations):
        dry = subtract_prediction(spectrogram, inverse_variance(_channel_power(dry)), taps, delay)
    return dry


def inverse_variance(variance: np.ndarray) -> np.ndarray:
    """Weights for `subtract_prediction` from (frequency, frame) variances, at any level and in silence."""
    highest = np.maximum(variance.max(1, keepdims=True), np.finfo(variance.dtype).tiny)
    return 1 / np.maximum(variance / highest, VARIANCE_FLOOR)


def _channel_power(spectrogram: np.ndarray) -> np.ndarray:
    """The sum over channels of |x|^2."""
    x = as_complex(spectrogram)
    parts = x.view(x.real.dtype)
    squares = np.einsum("fmj,fmj->fj", parts, parts)
    return squares[:, ::2] + squares[:, 1::2]
