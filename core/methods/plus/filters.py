"""The passes that an estimate of the talker guides: a gate, a beamformer, and their reverberation."""

import numpy as np

from rcscme.algorithms.beamformers import souden_mvdr, trace
from rcscme.algorithms.power import TINY, decompose_power, echo, power_of, smooth, widen
from rcscme.kernels.matrices import covariance, multiply
from rcscme.methods.framing import OVERLAP, Framing
from rcscme.settings import AudioSettings
from rcscme.signals import Signal, Waveform
from rcscme.steps import keyed

WINDOW_MS = 64

GATE_NEIGHBOURHOOD_HZ = 2500
FLOOR_WEIGHT = 8  # what the EM leaves of the noise is peaky, so its mean understates it

FRAMES_PER_CHANNEL = 12  # with fewer, the beamformer can copy its guide's errors
SHORTEST_WINDOW_MS = 16
LOADING = 1e-10  # a close array needs its weakest directions at low frequencies
SQUARINGS = 2
NOISE_WEIGHT = 2  # the guide holds some of the same noise
NEIGHBOUR_WEIGHT = 0.2

RESTORE_WINDOW_MS = 128
NEIGHBOURHOOD_HZ = 500  # lets a band that the estimate lost come back with its neighbours
DECAY_S = 0.06  # of the power, by a factor e: a T60 of 0.8 s
DRY_TAIL_WEIGHT = 0.3


@keyed("gate")
def gate(signal: Signal, estimate: Waveform, lowest_hz: float, audio: AudioSettings) -> Waveform:
    """Turn down what does not come and go with the talker.

    The EM treats each frequency alone, so it keeps any peak of the noise. Speech rises in many at once.
    """
    framing = Framing(signal, audio, WINDOW_MS)
    spectra = framing.spectra(estimate.samples)
    spectra[: round(lowest_hz / framing.bin_hz)] = 0
    talker = power_of(spectra[:, framing.column])
    prominence = talker / power_of(framing.removed(estimate)).mean(1, keepdims=True)
    speech, floor = decompose_power(
        talker, [widen(prominence, GATE_NEIGHBOURHOOD_HZ / framing.bin_hz), framing.steady()]
    )
    return Waveform(framing.filtered(spectra, speech / (speech + FLOOR_WEIGHT * floor)))


@keyed("steer")
def mvdr_beamform(signal: Signal, guide: Waveform, window_ms: float, audio: AudioSettings) -> Waveform:
    """Run an MVDR beamformer in frames so long that it takes in most of the room's impulse response."""
    channels, length = signal.samples.shape
    affordable_ms = 1000 * length / signal.sample_rate * OVERLAP / (FRAMES_PER_CHANNEL * channels)
    framing = Framing(signal, audio, min(window_ms, max(affordable_ms, SHORTEST_WINDOW_MS)))
    mixture, talker = framing.spectra(signal.samples), framing.talker(guide)
    sharp = power_of(talker)
    speech, noise = (sharp + smooth(sharp)) / 2, smooth(power_of(mixture[:, framing.row] - talker))
    with_talker, without_talker = covariance(
        mixture, weights=np.stack([speech, noise]) / (speech + noise) ** 2
    )
    # Diffuse noise looks alike at nearby frequencies. Two bins away, the frames are new evidence.
    nearby = np.pad(without_talker, ((2, 2), (0, 0), (0, 0)), mode="reflect")
    without_talker += NEIGHBOUR_WEIGHT * (nearby[:-4] + nearby[4:])
    weights = souden_mvdr(_loaded(with_talker), _loaded(without_talker), SQUARINGS)
    return Waveform(framing.samples(multiply(weights[:, framing.rows], mixture)))


def _loaded(covariances: np.ndarray) -> np.ndarray:
    return covariances + (LOADING * trace(covariances) + TINY**2) * np.eye(covariances.shape[1])


@keyed("filter_beam")
def postfilter(signal: Signal, beamformed: Waveform, guide: Waveform, audio: AudioSettings) -> Waveform:
    """Run a Wiener filter in short frames. The residual noise follows what the beamformer rejected."""
    framing = Framing(signal, audio, WINDOW_MS)
    spectra = framing.spectra(beamformed.samples)
    sharp = power_of(framing.talker(guide))
    blurred, rejected = smooth(sharp), smooth(power_of(framing.removed(beamformed)))
    *_, varying, floor = decompose_power(
        power_of(spectra[:, framing.column]), [sharp, blurred, rejected, framing.steady()]
    )
    speech = (sharp + blurred) / 2
    return Waveform(framing.filtered(spectra, speech / (speech + NOISE_WEIGHT * (varying + floor))))


@keyed("restore")
def restore(signal: Signal, estimate: Waveform, audio: AudioSettings) -> Waveform:
    """Add the part of what was removed that follows the talker. In a clean recording that is all of it."""
    framing = Framing(signal, audio, RESTORE_WINDOW_MS)
    removed = framing.spectra(signal.samples[framing.rows] - estimate.samples)
    talker = smooth(power_of(framing.talker(estimate)))
    tail = echo(talker, DECAY_S / framing.frame_s)
    causes = [talker, tail, widen(tail, NEIGHBOURHOOD_HZ / framing.bin_hz), framing.steady()]
    now, later, nearby, floor = decompose_power(power_of(removed[:, framing.column]), causes)
    speech = now + later + nearby
    return Waveform(estimate.samples + framing.filtered(removed, (speech / (speech + floor)) ** 2))


@keyed("dry")
def dry(signal: Signal, estimate: Waveform, audio: AudioSettings) -> Waveform:
    """Turn down the tail of each sound, which a beamformer in long frames keeps."""
    framing = Framing(signal, audio, WINDOW_MS)
    spectra = framing.spectra(estimate.samples)
    talker = smooth(power_of(spectra[:, framing.column]))
    tail = echo(talker, DECAY_S / framing.frame_s)
    return Waveform(framing.filtered(spectra, talker / (talker + DRY_TAIL_WEIGHT * tail)))
