"""The last step of every method: back to the input's level and channels, with blind scores."""

import numpy as np

from rcscme.confidence import assess
from rcscme.settings.recording import AudioSettings
from rcscme.signals import Enhanced, Signal, Waveform, reference_row


def finish(signal: Signal, estimate: Waveform, audio: AudioSettings) -> Enhanced:
    row = reference_row(signal.channel, audio.reference_channel)
    column = row if audio.all_channels else 0
    judged = assess(signal, row, estimate.samples[column])
    return Enhanced(
        samples=np.ascontiguousarray(estimate.samples.T * np.float32(signal.gain)),
        sample_rate=signal.sample_rate,
        reference_channel=int(signal.channel[row]),
        reference_column=column,
        input_snr_db=judged.input_snr_db,
        confidence=judged.confidence,
        notes=signal.notes,
    )
