"""Baselines that put one gain for each bin and frame behind ILRMA: BSSA and two Wiener filters.

The paper gives only their names, and two constants for BSSA, so they may differ from what its authors ran.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from rcscme.algorithms.scm import SpatialModel
from rcscme.algorithms.stft import Spectrogram
from rcscme.chain import image_waveform, paper_chain
from rcscme.settings import AudioSettings, BssaSettings, MwfSettings, Settings
from rcscme.signals import Waveform
from rcscme.steps import Method, Step, keyed

# Minima-controlled recursive averaging (Cohen and Berdugo 2002). The weights are those of the last frame.
POWER_WEIGHT = 0.8
PRESENCE_WEIGHT = 0.2
NOISE_WEIGHT = 0.95
PRESENCE_RATIO = 5.0
MINIMUM_SPAN_S = 1.5


@keyed("bssa_waveform")
def bssa_waveform(
    mixture: Spectrogram, model: SpatialModel, settings: BssaSettings, audio: AudioSettings
) -> Waveform:
    """Apply the blind spatial subtraction array (Takahashi et al. 2009), with ILRMA as its noise estimator.

    It subtracts the power of a delay-and-sum beam on the noise image from that of the beam on the mixture.
    """
    # The phases of the steering vector are the talker's delays, so no geometry is needed.
    delays = np.exp(-1j * np.angle(model.steering))
    summed = _filtered(mixture, delays / np.abs(model.steering).sum(1, keepdims=True))
    # The beamformer has unit gain on the talker, so on the noise image x - a y it gives this.
    noise = summed - _filtered(mixture, model.demixing[:, model.target])
    left = 1 - settings.oversubtraction * np.abs(noise) ** 2 / _floored(np.abs(summed) ** 2)
    gain = np.where(left > 0, np.sqrt(np.maximum(left, 0)), settings.floor)
    return image_waveform(mixture, model, gain * summed, audio)


@keyed("mwf1_waveform")
def mwf1_waveform(
    mixture: Spectrogram, model: SpatialModel, settings: MwfSettings, audio: AudioSettings
) -> Waveform:
    """Apply a Wiener gain to the talker's output, with the noise power tracked in that output alone."""
    output = _filtered(mixture, model.demixing[:, model.target])
    power = _floored(np.abs(output) ** 2)
    noise = track_noise(power, speech_presence(power, mixture.frame))
    return image_waveform(mixture, model, wiener_gain(power, noise, settings) * output, audio)


@keyed("mwf2_waveform")
def mwf2_waveform(
    mixture: Spectrogram, model: SpatialModel, settings: MwfSettings, audio: AudioSettings
) -> Waveform:
    """Apply the same gain, with a noise power that follows the other outputs from frame to frame."""
    outputs = model.demixing.astype(mixture.spectrogram.dtype) @ mixture.spectrogram
    powers = _floored(np.abs(outputs) ** 2)
    power, others = powers[:, model.target], np.delete(powers, model.target, 1)
    course = _across_bins(np.mean(others / others.mean(2, keepdims=True), 1))
    absence = 1 - speech_presence(power, mixture.frame)
    noise = course * (_mean(power, absence) / _mean(course, absence))[:, None]
    gain = wiener_gain(power, noise, settings)
    return image_waveform(mixture, model, gain * outputs[:, model.target], audio)


def _build(run: Callable[..., Waveform], section: str, settings: Settings) -> Step:
    chain = paper_chain(settings)
    return chain.ending("postfilter", run, (chain.stft, chain.scm), settings=getattr(settings, section))


METHODS = (
    Method(
        "bssa",
        "Delay-and-sum, then spectral subtraction of ILRMA's noise estimate",
        partial(_build, bssa_waveform, "bssa"),
    ),
    Method(
        "mwf1",
        "ILRMA, then a Wiener gain with noise tracked in the talker's output",
        partial(_build, mwf1_waveform, "mwf"),
    ),
    Method(
        "mwf2",
        "ILRMA, then a Wiener gain with noise taken from the other outputs",
        partial(_build, mwf2_waveform, "mwf"),
    ),
)


def speech_presence(power: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Estimate the probability of speech in each bin, from the ratio of its power to the nearby minimum."""
    from scipy.ndimage import minimum_filter1d

    smooth = _running_mean(_across_bins(power), POWER_WEIGHT, power.mean(1))
    minimum = minimum_filter1d(smooth, np.count_nonzero(times < times[0] + MINIMUM_SPAN_S), axis=1)
    loud = (smooth > PRESENCE_RATIO * minimum).astype(power.dtype)
    return _running_mean(loud, PRESENCE_WEIGHT, loud[:, 0])


def track_noise(power: np.ndarray, presence: np.ndarray) -> np.ndarray:
    """Take a running mean of the power that stands still during speech."""
    return _running_mean(power, NOISE_WEIGHT + (1 - NOISE_WEIGHT) * presence, _mean(power, 1 - presence))


def wiener_gain(power: np.ndarray, noise: np.ndarray, settings: MwfSettings) -> np.ndarray:
    """Return the Wiener gain with a decision-directed a priori SNR (Ephraim and Malah 1984)."""
    gain = np.empty_like(power.T, order="C")
    speech = np.zeros_like(gain[0])
    for frame, (heard, floor) in enumerate(zip(power.T.copy(), noise.T.copy(), strict=True)):
        expected = settings.smoothing * speech + (1 - settings.smoothing) * np.maximum(heard - floor, 0)
        gain[frame] = np.maximum(expected / (expected + floor), settings.floor)
        speech = gain[frame] ** 2 * heard
    return gain.T


def _filtered(mixture: Spectrogram, weights: np.ndarray) -> np.ndarray:
    return (weights[:, None].astype(mixture.spectrogram.dtype) @ mixture.spectrogram)[:, 0]


def _floored(power: np.ndarray) -> np.ndarray:
    """Add a floor to the power, so that it can be divided by in digital silence or an empty band."""
    return power + (1e-10 * power.mean(-1, keepdims=True) + 1e-20)


def _across_bins(power: np.ndarray) -> np.ndarray:
    padded = np.pad(power, ((1, 1), (0, 0)), mode="edge")
    return 0.5 * power + 0.25 * (padded[:-2] + padded[2:])


def _mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Take the weighted mean over frames, or the plain mean where every weight is zero."""
    return np.average(values, 1, weights + 1e-6)


def _running_mean(values: np.ndarray, weight: float | np.ndarray, start: np.ndarray) -> np.ndarray:
    weights = np.broadcast_to(np.asarray(weight, values.dtype), values.shape)
    means = ((1 - weights) * values).T.copy()
    last = start
    for mean, kept in zip(means, weights.T, strict=True):
        mean += kept * last
        last = mean
    return means.T
