"""Turn down what does not come and go with the talker.

The EM treats each frequency alone, so it keeps any peak of the noise. Speech rises in many at once.
"""

from rcscme.algorithms.power import decompose_power, power_of, widen
from rcscme.methods.plus.framing import Framing
from rcscme.settings.recording import AudioSettings
from rcscme.signals import Signal, Waveform
from rcscme.steps import keyed

WINDOW_MS = 64
NEIGHBOURHOOD_HZ = 2500
FLOOR_WEIGHT = 8  # what the EM leaves of the noise is peaky, so its mean understates it


@keyed("gate")
def gate(signal: Signal, estimate: Waveform, lowest_hz: float, audio: AudioSettings) -> Waveform:
    framing = Framing(signal, audio, WINDOW_MS)
    spectra = framing.spectra(estimate.samples)
    spectra[: round(lowest_hz / framing.bin_hz)] = 0
    talker = power_of(spectra[:, framing.column])
    prominence = talker / power_of(framing.removed(estimate)).mean(1, keepdims=True)
    speech, floor = decompose_power(
        talker, [widen(prominence, NEIGHBOURHOOD_HZ / framing.bin_hz), framing.steady()]
    )
    return Waveform(framing.filtered(spectra, speech / (speech + FLOOR_WEIGHT * floor)))
