"""What rcscme-plus and rcscme-wpe do with turns: a tuned guided source separation."""

import numpy as np

from rcscme.algorithms import beamformers
from rcscme.algorithms.stft import Spectrogram
from rcscme.kernels.matrices import multiply
from rcscme.meetings.graphs import masking_steps
from rcscme.meetings.masks import Labels, Masks
from rcscme.meetings.turn_audio import Excerpt, TurnAudio, turn_audio
from rcscme.methods.following import moves, tracked_beam
from rcscme.settings import AudioSettings, Settings
from rcscme.signals import Signal, reference_row
from rcscme.steps import Step, keyed

SQUARINGS = 2


def build_guided(settings: Settings) -> Step:
    reads = {"audio": settings.audio, "least_gain": settings.turns.least_gain}
    return Step("audio", "audio", masked_beams, masking_steps(settings), reads, version=2, slow=True)


@keyed("masked_beams")
def masked_beams(
    signal: Signal,
    mixture: Spectrogram,
    labels: Labels,
    masks: Masks,
    least_gain: float,
    audio: AudioSettings,
) -> TurnAudio:
    """Run a beamformer and a soft mask on each turn. The beam is fixed unless the talker moves."""
    row = reference_row(signal.channel, audio.reference_channel)
    bin_hz, frame_s = signal.sample_rate / len(mixture.window), mixture.shift / signal.sample_rate

    def estimate(excerpt: Excerpt) -> np.ndarray:
        mask, turn = excerpt.masks[excerpt.talker], excerpt.turn
        # The mixture model takes some of a moving talker for noise, so only other talkers are left out.
        share = mask + excerpt.masks[-1]
        if moves(excerpt.spectra[:, :, turn], bin_hz, frame_s, share[:, turn]):
            beam = tracked_beam(excerpt.spectra, bin_hz, frame_s, row, excerpt.rows, share)
            output, gain = beam.direct, least_gain + (1 - least_gain) * np.sqrt(beam.gain)
        else:
            filters = beamformers.souden_mvdr(*beamformers.covariances(excerpt.spectra, mask), SQUARINGS)
            output = multiply(filters[:, excerpt.rows], excerpt.spectra)
            gain = beamformers.mask_gain(output[:, excerpt.rows.index(row)], mask, least_gain)
        return excerpt.samples(output * gain[:, None])

    return turn_audio(signal, mixture, labels, masks, audio, estimate)
