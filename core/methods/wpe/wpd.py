"""A round of the WPD beamformer (Nakatani and Kinoshita 2019), steered by an estimate of the talker.

In its factorised form it is one pass of WPE and then a distortionless beam, both of which minimise the
output's power where the talker is quiet.
"""

from dataclasses import dataclass

import numpy as np

from rcscme.algorithms.power import decompose_power, power_of, smooth
from rcscme.algorithms.wpe import affordable_taps, inverse_variance
from rcscme.kernels.covariance import weighted_covariance
from rcscme.kernels.matrices import invert, multiply, whiten
from rcscme.kernels.wpe import subtract_prediction
from rcscme.methods.plus.framing import Framing
from rcscme.methods.wpe.direction import agreement, direct_filters, direct_path, phases_of

REGRESSORS = 24
RIDGE = 8.0  # frames with no echo, which steady the prediction on a short clip
# The talker's variance is raised by these shares of the mean noise power, as the guide misses faint speech.
WPE_FLOOR, BEAM_FLOOR = 0.3, 0.05
LOADING = 1e-9
CLEAN_LOADING = 3e-3
SQUARINGS = 3
NOISE_WEIGHT = 1.5
LOWEST_HZ = 60


@dataclass(frozen=True)
class Beam:
    """Spectra, as (frequency, frame) unless they have a row for each output microphone."""

    image: np.ndarray  # the talker with their early reflections, at the reference microphone
    direct: np.ndarray  # (frequency, row, frame): the same without those reflections
    gain: np.ndarray  # the postfilter's, for either


def wpd_beamform(framing: Framing, guide: np.ndarray, taps: int | None, delay: int) -> Beam:
    """`guide` is the (frequency, frame) spectrum of the estimate at the reference microphone."""
    row, bin_hz = framing.row, framing.bin_hz
    sharp = power_of(guide)
    blurred = smooth(sharp)
    speech = (sharp + blurred) / 2
    mixture = _dereverberated(framing, guide, sharp, taps, delay)
    removed = smooth(power_of(mixture[:, row] - guide))
    total = speech + removed
    mask = speech / total

    phases = phases_of(mixture)
    path = direct_path(phases, mask, bin_hz, row)
    # The filters can spare frames, so they doubt the guide more than the postfilter may.
    trust = agreement(phases, path, bin_hz) ** 2
    weights = inverse_variance(speech * trust**4 + BEAM_FLOOR * removed.mean(1, keepdims=True))
    noise = _at_unit_trace(weighted_covariance(mixture, weights))
    # With hardly any noise, this is the talker's own covariance, and the beam would turn against them.
    own = (weights * speech).sum(1) / (weights * total).sum(1)
    noise += (LOADING + CLEAN_LOADING * own**2)[:, None, None] * np.eye(noise.shape[1])
    beams = image_filters(weighted_covariance(mixture, mask * trust**4 / total), noise)

    image = multiply(beams[:, row, None], mixture)[:, 0]
    power = power_of(image)
    causes = [sharp, blurred, smooth(_rejected(mixture, beams, noise)), framing.steady()]
    *_, varying, steady = decompose_power(power, causes)
    gain = wiener_gain(power, speech * trust, varying + steady)
    direct = multiply(direct_filters(beams, noise, path, bin_hz)[:, framing.rows], mixture)
    rumble = slice(int(LOWEST_HZ / bin_hz) + 1)
    image[rumble] = direct[rumble] = 0
    return Beam(image, direct, gain)


def _dereverberated(
    framing: Framing, guide: np.ndarray, speech: np.ndarray, taps: int | None, delay: int
) -> np.ndarray:
    mixture = framing.spectra(framing.signal.samples)
    channels, length = framing.signal.samples.shape
    taps = affordable_taps(taps, channels, length // framing.shift, REGRESSORS)
    if not taps:
        return mixture
    variance = speech + WPE_FLOOR * power_of(mixture[:, framing.row] - guide).mean(1, keepdims=True)
    return subtract_prediction(mixture, inverse_variance(variance), taps, delay, RIDGE)


def image_filters(speech: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """A high power of speech @ inv(noise), at unit trace: row m is the MVDR beam for microphone m."""
    matrix = multiply(_at_unit_trace(speech), invert(noise))
    for _ in range(SQUARINGS):
        matrix = multiply(matrix, matrix)
        matrix /= np.einsum("fmm->f", matrix).real[:, None, None]
    return matrix


def _at_unit_trace(covariances: np.ndarray) -> np.ndarray:
    """An empty frequency gets the covariance of white noise."""
    filled = covariances + 1e-60 * np.eye(covariances.shape[1])
    return filled / np.einsum("fmm->f", filled).real[:, None, None]


def _rejected(mixture: np.ndarray, beams: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The whitened power outside the beam. As in the paper's EM, it gauges the noise within."""
    blocking = whiten(noise, np.full(noise.shape[:2], LOADING), np.eye(noise.shape[1]) - beams)
    return power_of(multiply(blocking, mixture)).mean(1)


def wiener_gain(power: np.ndarray, speech: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The gain after one EM step for the talker's variance, which lets the beam's output amend the guide."""
    gain = speech / (speech + noise)
    expected = gain * (gain * power + noise)
    speech = (expected + smooth(expected)) / 2
    return speech / (speech + NOISE_WEIGHT * noise)
