"""Make the paper's chains at several windows agree on the talker, and join their estimates."""

import numpy as np

from rcscme.algorithms.ilrma import Separation
from rcscme.algorithms.power import power_of
from rcscme.algorithms.scm import SpatialModel, spatial_model
from rcscme.algorithms.stft import Spectrogram, stft
from rcscme.algorithms.target_choice import output_images, speech_band
from rcscme.signals import Waveform, reference_row
from rcscme.steps import keyed


@keyed("follow")
def follow(
    mixture: Spectrogram, separation: Separation, leader: Waveform, reference_channel: int | None
) -> SpatialModel:
    """Take for the talker the output that is most coherent with the one that another chain picked."""
    band = speech_band(mixture.frequency)
    row = reference_row(mixture.channel, reference_channel)
    images = output_images(mixture.spectrogram[band], separation.demixing[band], row)
    picked = stft(leader.samples, mixture.window, mixture.shift)[band]
    shared = np.abs((images * picked.conj()).sum(2)) ** 2
    scores = np.mean(shared / (power_of(images).sum(2) * power_of(picked).sum(2)), 0)
    return spatial_model(mixture.spectrogram, separation.demixing, int(np.argmax(scores)), scores)


@keyed("average")
def average(*estimates: Waveform) -> Waveform:
    return Waveform(np.mean([estimate.samples for estimate in estimates], 0))
