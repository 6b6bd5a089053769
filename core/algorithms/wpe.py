"""Dereverberation by weighted prediction error, WPE (Nakatani et al. 2010).

plain/wpe.py has the same in plain NumPy.
"""

import math
from dataclasses import replace

import numpy as np

from rcscme.algorithms.power import channel_power
from rcscme.algorithms.stft import framing, istft, stft
from rcscme.kernels.wpe import subtract_prediction
from rcscme.settings import StftSettings, WpeSettings
from rcscme.signals import Signal
from rcscme.steps import Step, keyed

FRAMES = StftSettings(64.0, 16.0, "hann")
REGRESSORS = 40  # taps times channels
TAPS = (2, 16)
FRAMES_PER_REGRESSOR = 4  # with fewer, the filter predicts the speech itself
VARIANCE_FLOOR = 1e-6  # of a frequency's highest variance


def with_wpe(signal: Step, settings: WpeSettings) -> Step:
    """Put WPE behind the step that gives the `Signal`, if the settings ask for it."""
    return (
        Step("wpe", "stft", dereverberate, (signal,), {"settings": settings}) if settings.enabled else signal
    )


def without_wpe(signal: Step) -> Step:
    """Undo `with_wpe`: return the step that has the channels as they were recorded."""
    return signal.inputs[0] if signal.run is dereverberate else signal


@keyed("dereverberate")
def dereverberate(signal: Signal, settings: WpeSettings) -> Signal:
    """Remove late reverberation from every channel. A clip too short for one tap comes back as it is."""
    window, shift = framing(FRAMES, signal.sample_rate)
    channels, length = signal.samples.shape
    taps = affordable_taps(settings.taps, channels, length // shift)
    if signal.obstacle or not taps:
        return signal
    spectra = wpe(stft(signal.samples, window, shift), taps, settings.delay, settings.iterations)
    return replace(signal, samples=istft(spectra, window, shift, length))


def affordable_taps(wanted: int | None, channels: int, frames: int, regressors: int = REGRESSORS) -> int:
    """Choose the number of taps. More channels need fewer, and a short clip affords few or none."""
    wanted = wanted or min(max(regressors // channels, TAPS[0]), TAPS[1])
    return min(wanted, frames // (FRAMES_PER_REGRESSOR * channels))


def inverse_variance(variance: np.ndarray) -> np.ndarray:
    """Turn (frequency, frame) variances into weights that are finite at any level and in silence."""
    highest = np.maximum(variance.max(1, keepdims=True), np.finfo(variance.dtype).tiny)
    return 1 / np.maximum(variance / highest, VARIANCE_FLOOR)


def wpe(
    spectrogram: np.ndarray,
    taps: int,
    delay: int = 2,
    iterations: int = 3,
    *,
    variance: np.ndarray | None = None,
    floor: float | None = None,
    early_taps: float = 1.0,
    ridge: float = 0.0,
) -> np.ndarray:
    """Dereverberate (frequency, channel, frame). Each iteration takes its variances from the one before.

    Args:
        variance: The talker's (frequency, frame) variance for the first iteration, if it is known.
        floor: Raises the variances by this share of their mean, so that pauses do not rule the fit.
        early_taps: The share of the taps in iterations before the last, which only weight the frames.
        ridge: Shrinks the filter as so many frames with no echo would, which steadies it on a short clip.
    """

    def weights(power: np.ndarray) -> np.ndarray:
        if floor is None:
            return inverse_variance(power)
        return 1 / (power + floor * power.mean(1, keepdims=True) + 1e-20)

    power, early = channel_power(spectrogram) if variance is None else variance, math.ceil(early_taps * taps)
    for _ in range(iterations - 1):
        power = subtract_prediction(spectrogram, weights(power), early, delay, ridge, as_power=True)
    return subtract_prediction(spectrogram, weights(power), taps, delay, ridge)
