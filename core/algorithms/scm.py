"""Pick the talker among the outputs, and form the rank-deficient covariance of the noise."""

import numpy as np

from rcscme.algorithms.ilrma import Separation
from rcscme.algorithms.stft import Spectrogram
from rcscme.algorithms.target_choice import score_outputs
from rcscme.errors import InputError
from rcscme.kernels.matrices import covariance, invert
from rcscme.settings import ScmSettings
from rcscme.signals import reference_row
from rcscme.steps import axes, keyed, step_result


@step_result
class SpatialModel:
    demixing: np.ndarray = axes("frequency", "source", "channel")
    steering: np.ndarray = axes("frequency", "channel")
    noise_covariance: np.ndarray = axes("frequency", "channel", "channel_conjugate")  # R', of rank M - 1
    target_score: np.ndarray = axes("source")
    target: int


@keyed("model_space")
def estimate_scm(
    mixture: Spectrogram, separation: Separation, settings: ScmSettings, reference_channel: int | None
) -> SpatialModel:
    row = reference_row(mixture.channel, reference_channel)
    scores = score_outputs(mixture, separation.demixing, row, settings.rule)
    target = int(np.argmax(scores)) if settings.target is None else settings.target
    if target >= len(scores):
        raise InputError(f"scm.target is {target}, but the outputs are 0 to {len(scores) - 1}. Choose one.")
    return spatial_model(mixture.spectrogram, separation.demixing, target, scores)


def spatial_model(
    spectrogram: np.ndarray, demixing: np.ndarray, target: int, scores: np.ndarray
) -> SpatialModel:
    steering = invert(demixing)[:, :, target].copy()
    noise_covariance = covariance(spectrogram, without=(steering, demixing[:, target]))
    return SpatialModel(demixing, steering, noise_covariance, scores, target)
