"""Turn down what does not come and go with the talker.

The EM treats each frequency alone, so it keeps any peak of the noise. Speech rises in many at once.
"""

from rcscme.plus.power import explain, power_of, widen
from rcscme.plus.view import View
from rcscme.settings.recording import AudioSettings
from rcscme.signals import Signal, Waveform

WINDOW_MS = 64
NEIGHBOURHOOD_HZ = 2500
FLOOR_WEIGHT = 8  # what the EM leaves of the noise is peaky, so its mean understates it


def gate(signal: Signal, estimate: Waveform, lowest_hz: float, audio: AudioSettings) -> Waveform:
    view = View(signal, audio, WINDOW_MS)
    spectra = view.spectra(estimate.samples)
    spectra[: round(lowest_hz / view.bin_hz)] = 0
    talker = power_of(spectra[:, view.column])
    prominence = talker / power_of(view.removed(estimate)).mean(1, keepdims=True)
    speech, floor = explain(talker, [widen(prominence, NEIGHBOURHOOD_HZ / view.bin_hz), view.steady()])
    return Waveform(view.filtered(spectra, speech / (speech + FLOOR_WEIGHT * floor)))
