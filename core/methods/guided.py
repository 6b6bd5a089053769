"""What rcscme-plus and rcscme-wpe do with turns: a tuned guided source separation."""

import numpy as np

from rcscme.algorithms import beamformers
from rcscme.algorithms.stft import Spectrogram
from rcscme.kernels.matrices import multiply
from rcscme.meetings.graphs import masking_steps
from rcscme.meetings.masks import Labels, Masks
from rcscme.meetings.turn_audio import Excerpt, TurnAudio, turn_audio
from rcscme.settings import Settings
from rcscme.settings.recording import AudioSettings
from rcscme.signals import Signal, output_rows, reference_row
from rcscme.steps import Step, keyed


def build_guided(settings: Settings) -> Step:
    reads = {"audio": settings.audio, "least_gain": settings.turns.least_gain}
    return Step("audio", "audio", masked_beams, masking_steps(settings), reads, slow=True)


@keyed("masked_beams")
def masked_beams(
    signal: Signal,
    mixture: Spectrogram,
    labels: Labels,
    masks: Masks,
    least_gain: float,
    audio: AudioSettings,
) -> TurnAudio:
    column = output_rows(signal.channel, audio).index(reference_row(signal.channel, audio.reference_channel))

    def estimate(excerpt: Excerpt) -> np.ndarray:
        mask = excerpt.masks[excerpt.talker]
        filters = beamformers.souden_mvdr(
            *beamformers.covariances(excerpt.spectra, mask), beamformers.SQUARINGS
        )
        output = multiply(filters[:, excerpt.rows], excerpt.spectra)
        return excerpt.samples(output * beamformers.mask_gain(output[:, column], mask, least_gain)[:, None])

    return turn_audio(signal, mixture, labels, masks, audio, estimate)
