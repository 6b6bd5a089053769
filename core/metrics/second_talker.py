"""Tell when a method has taken a second talker for noise."""

import numpy as np
import scipy.fft

from rcscme.signals import Signal

SECOND_TALKER = (
    "another talker seems to have been removed: to keep each one, use --diarise or give their turns (--rttm)"
)

_FRAME_S, _SHIFT_S = 0.064, 0.032
_BAND_HZ = (120, 2000)
_PITCH_HZ = (70, 400)
_ECHO_FRAMES = 8
_ABOVE_FLOOR = 6.0  # times the power of the quiet frames
_ABOVE_TALKER = 8.0  # times the most that the output has held just before, whose echo it could be
_AUDIBLE = 0.1  # of the output's loud frames
_VOICED = 0.3  # the autocorrelation at the pitch period
_SHORTEST_S = 0.4


def second_talker_notes(signal: Signal, row: int, estimate: np.ndarray) -> tuple[str, ...]:
    """Give a note if what was removed at channel `row` holds loud, voiced sound while the output pauses."""
    rate = signal.sample_rate
    size, shift = round(_FRAME_S * rate), round(_SHIFT_S * rate)
    count = len(estimate) // shift
    if count < 2 * _ECHO_FRAMES:
        return ()
    removed = signal.samples[row] - estimate
    lost, kept = (_power(samples[: count * shift].reshape(count, shift)) for samples in (removed, estimate))
    recent = np.lib.stride_tricks.sliding_window_view(np.pad(kept, (_ECHO_FRAMES, 0)), _ECHO_FRAMES + 1).max(
        1
    )
    least = max(_ABOVE_FLOOR * np.quantile(lost, 0.2), _AUDIBLE * np.quantile(kept, 0.9))
    starts = shift * np.flatnonzero(lost > np.maximum(least, _ABOVE_TALKER * recent))
    starts = starts[starts + size <= len(removed)]
    if len(starts) * _SHIFT_S < _SHORTEST_S:
        return ()
    voiced = _voicing(np.lib.stride_tricks.sliding_window_view(removed, size)[starts], rate) > _VOICED
    return (SECOND_TALKER,) if voiced.sum() * _SHIFT_S >= _SHORTEST_S else ()


def _power(steps: np.ndarray) -> np.ndarray:
    """Of the frame that begins with each step."""
    power = np.einsum("ij,ij->i", steps, steps)
    return power[:-1] + power[1:]


def _voicing(frames: np.ndarray, rate: int) -> np.ndarray:
    """The peak of each frame's autocorrelation. Taken from magnitudes, so that one tone does not make it."""
    size = frames.shape[1]
    magnitudes = np.abs(scipy.fft.rfft(frames * np.hanning(size).astype(np.float32), 2 * size))
    low, high = (round(2 * _FRAME_S * edge) for edge in _BAND_HZ)
    magnitudes[:, :low] = magnitudes[:, high:] = 0
    correlation = scipy.fft.irfft(magnitudes)
    return correlation[:, rate // _PITCH_HZ[1] : rate // _PITCH_HZ[0]].max(1) / (correlation[:, 0] + 1e-20)
