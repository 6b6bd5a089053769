"""An MVDR beamformer and a Wiener postfilter, both guided by an estimate of the talker."""

import numpy as np

from rcscme.algorithms.power import TINY, decompose_power, power_of, smooth
from rcscme.kernels.matrices import covariance, invert, multiply
from rcscme.methods.plus.framing import OVERLAP, Framing
from rcscme.settings.recording import AudioSettings
from rcscme.signals import Signal, Waveform
from rcscme.steps import keyed

FRAMES_PER_CHANNEL = 12  # with fewer, the beamformer can copy its guide's errors
SHORTEST_WINDOW_MS = 16
LOADING = 1e-10  # a close array needs its weakest directions at low frequencies
SQUARINGS = 2
FILTER_WINDOW_MS = 64
NOISE_WEIGHT = 2  # the guide holds some of the same noise
NEIGHBOUR_WEIGHT = 0.2


@keyed("steer")
def mvdr_beamform(signal: Signal, guide: Waveform, window_ms: float, audio: AudioSettings) -> Waveform:
    """A linear filter. Its frames are long, so that it takes in most of the room's impulse response."""
    channels, length = signal.samples.shape
    affordable_ms = 1000 * length / signal.sample_rate * OVERLAP / (FRAMES_PER_CHANNEL * channels)
    framing = Framing(signal, audio, min(window_ms, max(affordable_ms, SHORTEST_WINDOW_MS)))
    mixture, talker = framing.spectra(signal.samples), framing.talker(guide)
    sharp = power_of(talker)
    speech, noise = (sharp + smooth(sharp)) / 2, smooth(power_of(mixture[:, framing.row] - talker))
    total = speech + noise
    with_talker = covariance(mixture * (np.sqrt(speech) / total)[:, None])
    without_talker = covariance(mixture * (np.sqrt(noise) / total)[:, None])
    # Diffuse noise looks alike at nearby frequencies. Two bins away, the frames are new evidence.
    nearby = np.pad(without_talker, ((2, 2), (0, 0), (0, 0)), mode="reflect")
    without_talker += NEIGHBOUR_WEIGHT * (nearby[:-4] + nearby[4:])
    weights = mvdr_projection(with_talker, without_talker)
    return Waveform(framing.samples(multiply(weights[:, framing.rows], mixture)))


def mvdr_projection(speech: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """(speech @ inv(noise))^4 at unit trace, for stacks of covariances.

    Where one generalised eigenvalue leads, this is the MVDR beamformer, projected back to each microphone.
    Where none does, it blends the candidates rather than bet on one.
    """
    identity = np.eye(speech.shape[1])
    speech, noise = (each + (LOADING * _trace(each) + TINY**2) * identity for each in (speech, noise))
    matrix = multiply(speech, invert(noise))
    for _ in range(SQUARINGS):
        matrix = multiply(matrix, matrix)
    return matrix / _trace(matrix)


def _trace(matrices: np.ndarray) -> np.ndarray:
    return np.einsum("fmm->f", matrices).real[:, None, None]


@keyed("filter_beam")
def postfilter(signal: Signal, beamformed: Waveform, guide: Waveform, audio: AudioSettings) -> Waveform:
    """A Wiener filter in short frames. The residual noise follows what the beamformer rejected."""
    framing = Framing(signal, audio, FILTER_WINDOW_MS)
    spectra = framing.spectra(beamformed.samples)
    sharp = power_of(framing.talker(guide))
    blurred, rejected = smooth(sharp), smooth(power_of(framing.removed(beamformed)))
    *_, varying, floor = decompose_power(
        power_of(spectra[:, framing.column]), [sharp, blurred, rejected, framing.steady()]
    )
    speech = (sharp + blurred) / 2
    return Waveform(framing.filtered(spectra, speech / (speech + NOISE_WEIGHT * (varying + floor))))
