"""Hand back the talker's reverberation, or take more of it away."""

from rcscme.algorithms.power import decompose_power, echo, power_of, smooth, widen
from rcscme.methods.plus.framing import Framing
from rcscme.settings.recording import AudioSettings
from rcscme.signals import Signal, Waveform
from rcscme.steps import keyed

RESTORE_WINDOW_MS = 128
NEIGHBOURHOOD_HZ = 500  # lets a band that the estimate lost come back with its neighbours
DECAY_S = 0.06  # of the power, by a factor e: a T60 of 0.8 s
DRY_WINDOW_MS = 64
DRY_TAIL_WEIGHT = 0.3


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
    framing = Framing(signal, audio, DRY_WINDOW_MS)
    spectra = framing.spectra(estimate.samples)
    talker = smooth(power_of(spectra[:, framing.column]))
    tail = echo(talker, DECAY_S / framing.frame_s)
    return Waveform(framing.filtered(spectra, talker / (talker + DRY_TAIL_WEIGHT * tail)))
