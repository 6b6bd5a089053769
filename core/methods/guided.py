"""What rcscme-plus and rcscme-wpe do with turns: a tuned guided source separation."""

import numpy as np

from rcscme.algorithms import beamformers
from rcscme.algorithms.stft import Spectrogram
from rcscme.kernels.matrices import as_complex, multiply
from rcscme.meetings.graphs import masking_steps
from rcscme.meetings.masks import Labels, Masks
from rcscme.meetings.turn_audio import Excerpt, TurnAudio, turn_audio
from rcscme.methods.following import moves, tracked_beam
from rcscme.settings import AudioSettings, Settings
from rcscme.signals import Signal
from rcscme.steps import Step, keyed

SQUARINGS = 2
TEST_CHANNELS = 3  # with more, the test of movement would add over a tenth to the time
TRACKED_SHARE = 0.6  # the fixed beam keeps the rest, as it is better at removing the other talkers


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
    """Run a beamformer and a soft mask on each turn. A second beam follows a talker who moves."""
    bin_hz, frame_s = signal.sample_rate / len(mixture.window), mixture.shift / signal.sample_rate

    def estimate(excerpt: Excerpt) -> np.ndarray:
        spectra, mask, turn, row = excerpt.spectra, excerpt.masks[excerpt.talker], excerpt.turn, excerpt.row
        spectra = as_complex(spectra)  # one copy serves all the kernels
        filters = beamformers.souden_mvdr(*beamformers.covariances(spectra, mask), SQUARINGS)
        output = multiply(filters[:, excerpt.rows], spectra)
        output *= beamformers.mask_gain(output[:, excerpt.rows.index(row)], mask, least_gain)[:, None]
        # The mixture model takes some of a moving talker for noise, so only other talkers are left out.
        share = mask + excerpt.masks[-1]
        if moves(spectra[:, :, turn], bin_hz, frame_s, share[:, turn], TEST_CHANNELS):
            beam = tracked_beam(spectra, bin_hz, frame_s, row, excerpt.rows, share)
            gain = least_gain + (1 - least_gain) * np.sqrt(beam.gain)
            output += TRACKED_SHARE * (beam.direct * gain[:, None] - output)
        return excerpt.samples(output)

    return turn_audio(signal, mixture, labels, masks, audio, estimate)
