"""A round of the WPD beamformer (Nakatani and Kinoshita 2019), steered by an estimate of the talker.

In its factorised form it is one pass of WPE and then a distortionless beam, both of which minimise the
output's power where the talker is quiet.
"""

from dataclasses import dataclass

import numpy as np

from rcscme.algorithms.beamformers import souden_mvdr, trace, wiener_gain
from rcscme.algorithms.power import TINY, channel_power, decompose_power, phases_of, power_of, smooth
from rcscme.algorithms.wpe import affordable_taps, inverse_variance, wpe
from rcscme.finish import JudgedWaveform
from rcscme.kernels.matrices import covariance, multiply, whiten
from rcscme.methods.framing import Framing
from rcscme.methods.wpe.direction import agreement, direct_filters, direct_path
from rcscme.metrics.blind import beam_confidence
from rcscme.settings import AudioSettings
from rcscme.signals import Signal, Waveform
from rcscme.steps import keyed

REGRESSORS = 24
RIDGE = 8.0  # frames with no echo, which steady the prediction on a short clip
# The talker's variance is raised by these shares of the mean noise power, as the guide misses faint speech.
WPE_FLOOR, BEAM_FLOOR = 0.3, 0.05
LOADING = 1e-9
CLEAN_LOADING = 3e-3
SQUARINGS = 3
LOWEST_HZ = 60


@dataclass(frozen=True)
class Beam:
    """Spectra, as (frequency, frame) unless they have a row for each output microphone."""

    image: np.ndarray  # the talker with their early reflections, at the reference microphone
    direct: np.ndarray  # (frequency, row, frame): the same without those reflections
    gain: np.ndarray  # the postfilter's, for either


@keyed("wpd_guide")
def better_guide(
    signal: Signal, guide: Waveform, window_ms: float, taps: int | None, delay: int, audio: AudioSettings
) -> Waveform:
    """Run a round before the last, whose result steers the next."""
    framing = Framing(signal, audio, window_ms)
    beam = wpd_beamform(framing, framing.spectra(guide.samples)[:, 0], taps, delay)
    return Waveform(framing.filtered(beam.image[:, None], beam.gain))


@keyed("wpd_output")
def last_round(
    signal: Signal,
    guide: Waveform,
    window_ms: float,
    taps: int | None,
    delay: int,
    gain_floor: float,
    audio: AudioSettings,
) -> JudgedWaveform:
    """Extract the talker's direct sound. A share of the linear output fills the postfilter's holes."""
    framing = Framing(signal, audio, window_ms)
    beam = wpd_beamform(framing, framing.spectra(guide.samples)[:, 0], taps, delay)
    linear, filtered = framing.samples(beam.direct), framing.filtered(beam.direct, beam.gain)
    confidence = beam_confidence(
        signal.samples[framing.row], linear[framing.column], filtered[framing.column], signal.sample_rate
    )
    return JudgedWaveform(gain_floor * linear + (1 - gain_floor) * filtered, confidence)


def wpd_beamform(framing: Framing, guide: np.ndarray, taps: int | None, delay: int) -> Beam:
    """Run one round, guided by the (frequency, frame) estimate at the reference microphone."""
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
    sure = np.square(trust**2)
    weights = inverse_variance(speech * sure + BEAM_FLOOR * removed.mean(1, keepdims=True))
    noise, with_talker = map(
        _at_unit_trace, covariance(mixture, weights=np.stack([weights, mask * sure / total]))
    )
    # With hardly any noise, this is the talker's own covariance, and the beam would turn against them.
    own = (weights * speech).sum(1) / (weights * total).sum(1)
    noise += (LOADING + CLEAN_LOADING * own**2)[:, None, None] * np.eye(noise.shape[1])
    beams = souden_mvdr(with_talker, noise, SQUARINGS)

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
    return wpe(mixture, taps, delay, 1, variance=variance, ridge=RIDGE)


def _at_unit_trace(covariances: np.ndarray) -> np.ndarray:
    """Scale to unit trace. An empty frequency gets the covariance of white noise."""
    filled = covariances + 1e-60 * np.eye(covariances.shape[1])
    return filled / trace(filled)


def _rejected(mixture: np.ndarray, beams: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Measure the whitened power outside the beam. As in the paper's EM, it gauges the noise within."""
    blocking = whiten(noise, np.full(noise.shape[:2], LOADING), np.eye(noise.shape[1]) - beams)
    return channel_power(multiply(blocking, mixture)) / noise.shape[1] + TINY
