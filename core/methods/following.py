"""Follow a talker who moves, with a beam that is steered along their track.

A fixed filter takes a talker's other positions for noise, and cancels them. The beam here is steered at the
direct sound alone, frame by frame, while its noise covariance comes from the whole recording.
"""

from dataclasses import dataclass

import numpy as np

from rcscme.algorithms.beamformers import trace, wiener_gain
from rcscme.algorithms.power import TINY, channel_power, noise_floor, power_of, smooth, widen
from rcscme.algorithms.stft import framing, stft
from rcscme.algorithms.tracking import change_of, speech_in_transit, track_talker
from rcscme.algorithms.wpe import affordable_taps, inverse_variance, without_wpe, wpe
from rcscme.finish import JudgedWaveform
from rcscme.kernels.matrices import covariance, multiply
from rcscme.methods.framing import Framing
from rcscme.metrics.blind import NO_TALKER_BELOW, beam_confidence
from rcscme.settings import AudioSettings, Settings, StftSettings
from rcscme.signals import Signal, Waveform
from rcscme.steps import Step, keyed

TEST_FRAMES = StftSettings(64.0, 32.0, "hann")
TEST_CHANNELS = 4
SHORTEST_S, SURE_S = 1.5, 5.0  # a clip between these needs clearer evidence
LEAST_DRIFT = 0.01
MOVES_BELOW = 0.4  # the persistence
# A talker who goes far leaves nothing of their pattern. If much is left, the track has visited other sources.
FAR_DRIFT, FAR_FACTOR = 0.1, 0.72
JUMP_DRIFT = 0.35
LEAST_TRANSIT, TRANSIT_FACTOR = 0.65, 1.25

WINDOW_MS = 48
REGRESSORS, WPE_FLOOR, RIDGE = 24, 0.02, 8.0
ROUNDS = 2
LOADING = 3e-3  # covers errors in the delays, and microphones that are not quite alike
COLOUR_HZ = 700
LOWEST_HZ = 60
STEADY_WEIGHT, VARYING_WEIGHT = 1.5, 0.5


def with_following(signal: Step, fixed: Step, settings: Settings, gain_floor: float) -> Step:
    """Add the step that follows movement to a fixed filter's estimate, unless the user picked an output."""
    if settings.scm.target is not None:
        return fixed
    reads = {
        "taps": settings.wpe.taps,
        "delay": settings.wpe.delay,
        "gain_floor": gain_floor,
        "audio": settings.audio,
    }
    return Step("movement", "audio", follow_movement, (without_wpe(signal), fixed), reads, bulky=True)


@keyed("follow_movement")
def follow_movement(
    signal: Signal, fixed: Waveform, taps: int | None, delay: int, gain_floor: float, audio: AudioSettings
) -> JudgedWaveform:
    """Replace a fixed filter's estimate by the tracked beam's if the talker moves, and else pass it on."""
    if talker_moves(signal):
        followed = _followed(Framing(signal, audio, WINDOW_MS), taps, delay, gain_floor)
        # Noise alone has no lasting pattern either.
        if (followed.confidence or 0) >= NO_TALKER_BELOW:
            return followed
    return fixed if isinstance(fixed, JudgedWaveform) else JudgedWaveform(fixed.samples)


def _followed(frames: Framing, taps: int | None, delay: int, gain_floor: float) -> JudgedWaveform:
    signal = frames.signal
    spectra = frames.spectra(signal.samples)
    if taps := affordable_taps(taps, spectra.shape[1], spectra.shape[2], REGRESSORS):
        spectra = wpe(spectra, taps, delay, 1, floor=WPE_FLOOR, ridge=RIDGE)
    beam = tracked_beam(spectra, frames.bin_hz, frames.frame_s, frames.row, frames.rows)
    linear, filtered = frames.samples(beam.direct), frames.filtered(beam.direct, beam.gain)
    confidence = beam_confidence(
        signal.samples[frames.row], linear[frames.column], filtered[frames.column], signal.sample_rate
    )
    return JudgedWaveform(gain_floor * linear + (1 - gain_floor) * filtered, confidence)


def moves(
    spectra: np.ndarray,
    bin_hz: float,
    frame_s: float,
    share: np.ndarray | None = None,
    channels: int = TEST_CHANNELS,
) -> bool:
    """Tell whether the talker in (frequency, channel, frame) spectra moves too much for a fixed filter.

    Every recording pays for this test, so it reads only some of the bins and frames, and few `channels`.
    """
    if (seconds := spectra.shape[2] * frame_s) < SHORTEST_S:
        return False
    hop = max(round(TEST_FRAMES.shift_ms / 1000 / frame_s), 1)
    some = np.stack([spectra[::2, channel, ::hop] for channel in _spread(spectra.shape[1], channels)], 1)
    track = track_talker(some, 2 * bin_hz, hop * frame_s, None if share is None else share[::2, ::hop])
    change = change_of(track)
    if change.drift > max(JUMP_DRIFT, 10 * change.least_drift):  # it leaps between the seats of two talkers
        return False
    limit = MOVES_BELOW * min(seconds / SURE_S, 1) ** 0.5 * (FAR_FACTOR if change.drift > FAR_DRIFT else 1)
    if change.drift > LEAST_DRIFT and change.persistence < limit:
        return True
    # The pattern of a talker who stops and starts, or goes slowly, lasts for seconds but not throughout.
    has_changed = seconds >= SURE_S and change.overall_persistence < TRANSIT_FACTOR * MOVES_BELOW
    return has_changed and speech_in_transit(track) > LEAST_TRANSIT


def talker_moves(signal: Signal) -> bool:
    """Tell whether the talker in a signal moves too much for a fixed filter."""
    if signal.obstacle:
        return False
    window, shift = framing(TEST_FRAMES, signal.sample_rate)
    spectra = stft(signal.samples[_spread(len(signal.samples), TEST_CHANNELS)], window, shift)
    return moves(spectra, signal.sample_rate / len(window), shift / signal.sample_rate)


def _spread(channels: int, most: int) -> np.ndarray:
    return np.linspace(0, channels - 1, min(channels, most)).round().astype(int)


@dataclass(frozen=True)
class TrackedBeam:
    direct: np.ndarray  # (frequency, row, frame): the talker's direct sound at each wanted microphone
    gain: np.ndarray  # (frequency, frame): a Wiener postfilter's


def tracked_beam(
    spectra: np.ndarray,
    bin_hz: float,
    frame_s: float,
    row: int,
    rows: list[int],
    share: np.ndarray | None = None,
) -> TrackedBeam:
    """Run a weighted MPDR beamformer whose steering vector follows the talker.

    `row` is the reference microphone. See `track_talker` for `share`.
    """
    frequencies, channels, frames = spectra.shape
    heard = channel_power(spectra) / channels + TINY
    levels = np.sqrt(widen((power_of(spectra) / heard[:, None]).mean(2), COLOUR_HZ / bin_hz))
    steering = track_talker(spectra, bin_hz, frame_s, share).steering(frequencies, frames, row)
    steering *= levels[..., None]  # microphones differ in gain

    own, power = np.float32(1) if share is None else share, heard
    for _ in range(ROUNDS):
        blurred = smooth(power)
        floor = noise_floor(blurred)
        weights = inverse_variance((power + blurred) / 2 * own + floor)
        output, rejected = _mpdr(spectra, steering, covariance(spectra, weights=weights))
        power = power_of(output)

    blurred = smooth(power)
    noise = STEADY_WEIGHT * noise_floor(blurred) + VARYING_WEIGHT * smooth(rejected) + (1 - own) * blurred
    gain = wiener_gain(power, np.maximum((power + blurred) / 2 - noise, 0.03 * noise), noise)
    # The talker keeps the level and the broad colour that they have at the microphone, reflections included.
    wanted, found = (
        widen((each * gain**2).mean(1, keepdims=True), COLOUR_HZ / bin_hz) for each in (heard, power)
    )
    output *= np.sqrt(np.clip(wanted / found, 1, 4))
    output[: int(LOWEST_HZ / bin_hz) + 1] = 0
    return TrackedBeam(steering[:, rows] * output[:, None], gain)


def _mpdr(spectra: np.ndarray, steering: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the beam's output, and the noise power in it as gauged by the sound outside the beam."""
    channels = spectra.shape[1]
    loaded = noise / (trace(noise) + TINY**2) + LOADING / channels * np.eye(channels)
    whitener = np.linalg.inv(np.linalg.cholesky(loaded))
    white, path = multiply(whitener, spectra), multiply(whitener, steering)
    length = channel_power(path)
    output = np.einsum("fmj,fmj->fj", path.conj(), white) / length
    return output, np.maximum(channel_power(white) / length - power_of(output), TINY) / (channels - 1)
