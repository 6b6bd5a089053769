"""Hand back the talker's reverberation, or take more of it away."""

from rcscme.plus.power import echo, explain, power_of, smooth, widen
from rcscme.plus.view import View
from rcscme.settings.recording import AudioSettings
from rcscme.signals import Signal, Waveform

RESTORE_WINDOW_MS = 128
NEIGHBOURHOOD_HZ = 500  # lets a band that the estimate lost come back with its neighbours
DECAY_S = 0.06  # of the power, by a factor e: a T60 of 0.8 s
DRY_WINDOW_MS = 64
DRY_TAIL_WEIGHT = 0.3


def restore(signal: Signal, estimate: Waveform, audio: AudioSettings) -> Waveform:
    """Add the part of what was removed that follows the talker. In a clean recording that is all of it."""
    view = View(signal, audio, RESTORE_WINDOW_MS)
    removed = view.spectra(signal.samples[view.rows] - estimate.samples)
    talker = smooth(power_of(view.talker(estimate)))
    tail = echo(talker, DECAY_S / view.frame_s)
    causes = [talker, tail, widen(tail, NEIGHBOURHOOD_HZ / view.bin_hz), view.steady()]
    now, later, nearby, floor = explain(power_of(removed[:, view.column]), causes)
    speech = now + later + nearby
    return Waveform(estimate.samples + view.filtered(removed, (speech / (speech + floor)) ** 2))


def dry(signal: Signal, estimate: Waveform, audio: AudioSettings) -> Waveform:
    """Turn down the tail of each sound, which a beam in long frames keeps."""
    view = View(signal, audio, DRY_WINDOW_MS)
    spectra = view.spectra(estimate.samples)
    talker = smooth(power_of(spectra[:, view.column]))
    tail = echo(talker, DECAY_S / view.frame_s)
    return Waveform(view.filtered(spectra, talker / (talker + DRY_TAIL_WEIGHT * tail)))
