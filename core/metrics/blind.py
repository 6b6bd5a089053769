"""Scores that need no reference.

The estimate says when the talker speaks; the microphone says how much louder it is then. A poor estimate
can therefore lower the confidence, but cannot raise it by merely being sparse or loud.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft

from rcscme.signals import Signal

NO_TALKER_BELOW = 0.4

_EVEN_MARGIN_DB = 3.0  # the margin that gives a confidence of one half
_FRAME_S, _SHIFT_S = 0.064, 0.048
_EDGES_HZ = (150, 300, 500, 800, 1200, 1800, 2600)
_EVEN_BEAM_MARGIN_DB = 8.2
_VOTING_BANDS, _VOTE_DB = 4, 2.0
_BEAM_EDGES_HZ = (*_EDGES_HZ, 3600)
_LONGEST_TURN_S = 2.0  # so that a few words in a long recording are judged by themselves
_ECHO = (0, 0, 0, 0, 1, 1, 0.5, 0.25, 0.125)  # a pause starts only when the room has died down
_SNR_RANGE_DB = (-30.0, 60.0)
_TINY = 1e-12

VOICED = 0.45  # a harmonicity; noise has about 0.15, and a clear vowel 0.7
_PITCH_HZ = (70, 400)
_VOICE_HZ = (90, 4000)
_ENVELOPE_BINS = 15
_QUIET_SHARE = 0.25  # of the frames, which give the noise floor
_ABOVE_FLOOR = 5.0
_SYLLABLE_S, _PHRASE_S = 0.35, 1.0


@dataclass(frozen=True)
class Assessment:
    input_snr_db: float
    confidence: float  # 0 to 1


def assess(signal: Signal, row: int, estimate: np.ndarray) -> Assessment:
    """Judge the estimate of the talker at channel `row` of the signal."""
    heard, talker = (_spectra(samples, signal.sample_rate) for samples in (signal.samples[row], estimate))
    powers = [_band_power(spectra) for spectra in (heard, talker, heard - talker)]
    level, kept, removed = (power[:, 1:-1] for power in powers)
    activity = np.log(kept / (kept + removed)).sum(1)  # a voice holds every band
    margin = max(float(10 * np.mean(_margins(level, activity))), 0.0)
    return Assessment(_input_snr_db(*powers), margin**2 / (margin**2 + _EVEN_MARGIN_DB**2))


def beam_confidence(
    microphone: np.ndarray, linear: np.ndarray, filtered: np.ndarray, sample_rate: int
) -> float:
    """The confidence from the margin at a beamformer's linear output, which is what a recogniser meets.

    A beam finds some margin in noise alone, where the microphone finds none. So the microphone has a
    bounded vote, cast by its best bands: rumble may drown the others.
    """
    spectra = [
        _spectra(samples, sample_rate) for samples in (microphone, linear, filtered, linear - filtered)
    ]
    heard, beam, talker, removed = (_band_power(each, _BEAM_EDGES_HZ)[:, 1:-1] for each in spectra)
    activity = np.log1p(talker / removed.mean(0)).sum(1)  # a drowned band has no say in where the pauses are
    vote = 10 * np.sort(_margins(heard, activity))[-_VOTING_BANDS:].mean() - _EVEN_MARGIN_DB
    margin = max(float(10 * _margins(beam, activity).mean() + np.clip(vote, -_VOTE_DB, _VOTE_DB)), 0.0)
    return margin**3 / (margin**3 + _EVEN_BEAM_MARGIN_DB**3)


@dataclass(frozen=True)
class Retention:
    """What an estimate holds of the voiced sound that stands out at the microphone."""

    seconds: float  # of such sound
    kept: float  # its share of the energy, in which loud phrases count most
    kept_frames: float  # the share of the frames that keep a quarter of their energy
    lost: float  # the share of the energy that is missing
    lost_to_noise: float  # the same energy, as a multiple of the steady noise's
    sustained: float  # the share of all that is missing which outlasts a syllable, as music and sirens do


class VoiceMeter:
    """Measures estimates against the voice at one microphone, within `span` of its samples.

    >>> time = np.arange(32000) / 16000
    >>> voice = np.sign(np.sin(2 * np.pi * 150 * time)) * (time % 1 < 0.5)
    >>> meter = VoiceMeter(voice + np.random.default_rng(0).normal(0, 0.01, 32000), 16000)
    >>> [round(meter.retention(estimate).kept, 2) for estimate in (voice, voice / 2)]
    [1.0, 0.25]
    """

    def __init__(self, microphone: np.ndarray, sample_rate: int, span: slice = slice(None)) -> None:
        self._rate, self._span = sample_rate, span
        self._band = slice(*(round(edge * _FRAME_S) for edge in _VOICE_HZ))
        whole = frame_power(microphone, sample_rate)[0]
        power = whole if span == slice(None) else frame_power(microphone[span], sample_rate)[0]
        floor = noise_floor(whole)
        self._voiced = harmonicity(np.maximum(power - floor, 0)) > VOICED
        self._loud = (power * (power > _ABOVE_FLOOR * floor))[:, self._band]
        self._noise = float(floor[self._band].sum()) * len(power) + _TINY

    def retention(self, estimate: np.ndarray, headroom: float = 1.0) -> Retention:
        """Measure an estimate. One that is meant to lack reverberation gets `headroom` times its power."""
        power = frame_power(estimate[self._span], self._rate)[0][:, self._band]
        held = np.minimum(headroom * power, self._loud)
        missing = np.square(np.sqrt(self._loud) - np.sqrt(held)).sum(1, dtype=float)
        voice, kept = (each.sum(1, dtype=float) * self._voiced for each in (self._loud, held))
        lost = float(missing[self._voiced].sum())
        width = round(_SYLLABLE_S / _SHIFT_S)
        lasting = np.lib.stride_tricks.sliding_window_view(np.pad(missing, (0, width)), width).min(1)
        phrase = _moving_mean(voice, round(_PHRASE_S / _SHIFT_S))
        frames = int(np.count_nonzero(voice))
        return Retention(
            seconds=frames * _SHIFT_S,
            kept=float((phrase @ kept + _TINY) / (phrase @ voice + _TINY)),
            kept_frames=int(np.count_nonzero(kept > voice / 4)) / max(frames, 1),
            lost=lost / (float(voice.sum()) + _TINY),
            lost_to_noise=lost / self._noise,
            sustained=float(lasting.sum() / (missing.sum() + _TINY)),
        )


def frame_power(samples: np.ndarray, sample_rate: int) -> tuple[np.ndarray, float]:
    """Give the (frame, frequency) power that `harmonicity` takes, and the seconds between frames."""
    return np.abs(_spectra(samples, sample_rate)) ** 2, _SHIFT_S


def harmonicity(power: np.ndarray) -> np.ndarray:
    """Measure in each frame, from 0 to about 1, how regularly the spectrum ripples at a voice's pitch.

    The spectral envelope is taken off first, since a narrow band of noise also repeats itself.
    """
    bins = round(_VOICE_HZ[1] * _FRAME_S)
    magnitude = np.sqrt(power[:, :bins])
    envelope = _moving_mean(magnitude, _ENVELOPE_BINS)
    ripple = scipy.fft.irfft((magnitude - envelope) * envelope, 4 * bins)
    longest, shortest = (round(4 * _VOICE_HZ[1] / hz) for hz in _PITCH_HZ)
    return ripple[:, shortest:longest].max(1) * 2 * bins / (np.square(envelope).sum(1) + _TINY)


def noise_floor(power: np.ndarray) -> np.ndarray:
    """Estimate the mean power of the steady noise from the quiet frames of (frame, frequency) power."""
    rank = int(_QUIET_SHARE * len(power))
    return np.partition(power, rank, axis=0)[rank] / -math.log1p(-_QUIET_SHARE)


def _moving_mean(values: np.ndarray, width: int) -> np.ndarray:
    """Along the last axis, with mirrored ends."""
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(width // 2, width // 2)], "symmetric")
    total = sum(padded[..., start : start + values.shape[-1]] for start in range(width))
    return np.asarray(total / np.float32(width))


def _spectra(samples: np.ndarray, sample_rate: int) -> np.ndarray:
    """(frame, frequency), from whole frames only: a padded one would pass for a pause."""
    size = round(_FRAME_S * sample_rate)
    padded = np.pad(samples.astype(np.float32), (0, max(0, size - len(samples))))
    frames = np.lib.stride_tricks.sliding_window_view(padded, size)[:: round(_SHIFT_S * sample_rate)]
    return scipy.fft.rfft(frames * np.hanning(size).astype(np.float32))


def _band_power(spectra: np.ndarray, edges_hz: tuple[int, ...] = _EDGES_HZ) -> np.ndarray:
    """(frame, band). The first and last bands hold what lies below and above the edges."""
    starts = np.minimum([round(edge * _FRAME_S) for edge in (0, *edges_hz)], spectra.shape[1] - 1)
    return np.add.reduceat(np.abs(spectra) ** 2, starts, axis=1).astype(float) + _TINY


def _margins(heard: np.ndarray, activity: np.ndarray) -> np.ndarray:
    """How far each band's level rises, in bels, from the frames the talker holds least to those held most.

    The level's own spread in the former is taken off: babble rises and falls with no talker in it.
    """
    ranked = heard[np.argsort(activity)]
    fifth = max(1, len(ranked) // 5)
    pauses, turns = ranked[:fifth], ranked[-min(fifth, round(_LONGEST_TURN_S / _SHIFT_S)) :]
    return np.log10(turns.mean(0) / pauses.mean(0)) - np.log10(pauses).std(0)


def _input_snr_db(heard: np.ndarray, talker: np.ndarray, removed: np.ndarray) -> float:
    """The noise is what the microphone hears in the talker's pauses, and at most what was removed."""
    level = heard.sum(1)
    activity = np.convolve(talker[:, 1:].sum(1), _ECHO)[len(_ECHO) // 2 :][: len(level)]
    pauses = np.argsort(activity)[: max(1, len(level) // 10)]
    ratio = max(level.mean() / level[pauses].mean() - 1, talker.sum() / removed.sum())
    return float(np.clip(10 * np.log10(ratio), *_SNR_RANGE_DB))
