"""Choose the channels that a method gets: the best 16, and none that the device has already denoised."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from rcscme.channels.limits import MAX_CHANNELS
from rcscme.channels.prepare import prepare
from rcscme.channels.screening import BINS_PER_BAND, CLOSE_FRAMES, FRAME_SECONDS, spread_spectra
from rcscme.settings import InputSettings
from rcscme.signals import Block, row_power, unit_rows

EXCERPTS, EXCERPT_SECONDS = 8, 2.0

# Of the search for a denoised channel.
BAND_HZ = (200, 3800)
GLANCE_FRAMES, FEWEST_FRAMES = 64, 30
# How much further than in the median channel the quiet moments must lie below the loud ones.
SUSPECT_CONTRAST_DB = 1.5
LONGEST_LATENCY_SECONDS = 0.25
MOST_PREDICTORS = 6
# Of each bin's frames, by level. In the very quietest, the prediction is mostly error.
QUIET_SHARES = (0.15, 0.5)
# In quiet moments a processed channel is this much below what the microphones predict, yet in phase with it.
SUPPRESSION_DB, IN_PHASE = 4.0, 0.6


def excerpts(read: Callable[[int, int], np.ndarray], length: int, sample_rate: int) -> Block:
    """Read a short recording whole, or evenly spread parts of a long one."""
    size = round(EXCERPT_SECONDS * sample_rate)
    if length <= EXCERPTS * size:
        return Block(read(0, length), sample_rate)
    starts = np.linspace(0, length - size, EXCERPTS).astype(int).tolist()
    return Block(np.concatenate([read(start, start + size) for start in starts]), sample_rate)


def surplus_channels(block: Block, offered: Sequence[int], reference: int) -> tuple[int, ...]:
    """Name all but the best `MAX_CHANNELS`. Broken channels rank last, and a working reference first."""
    signal = prepare(block, InputSettings(tuple(offered)))
    merit = dict.fromkeys(offered, -np.inf)
    if not signal.obstacle:
        variances = envelope_variance(signal.samples, signal.sample_rate)
        merit.update(zip(signal.channel.tolist(), variances.tolist(), strict=True))
    if signal.obstacle or reference in signal.channel:
        merit[reference] = np.inf
    return tuple(sorted(sorted(offered, key=lambda channel: -merit[channel])[MAX_CHANNELS:]))


def envelope_variance(samples: np.ndarray, sample_rate: int) -> np.ndarray:
    """Measure how much each row's band envelopes vary. Noise and reverberation both flatten them."""
    spectra, band = spread_spectra(samples, row_power(samples), sample_rate, CLOSE_FRAMES)
    power = np.abs(spectra[..., band]) ** 2
    envelopes = np.cbrt(power.reshape(*power.shape[:2], -1, BINS_PER_BAND).sum(3)) + 1e-6
    # Dividing by the geometric mean takes out the microphone's gain and frequency response.
    variances = np.var(envelopes / np.exp(np.log(envelopes).mean(1, keepdims=True)), 1)
    return np.mean(variances / (variances.max(0) + 1e-20), 1)


def processed_channels(block: Block, channels: Sequence[int]) -> tuple[int, ...]:
    """Find channels that the device has already denoised, as USB arrays give beside their microphones.

    Their gain changes from moment to moment, which the separation cannot model. A microphone close to the
    talker is as clean, but its noise does not follow the others' in phase. Two channels are always spared.
    """
    rate = block.sample_rate
    size = scipy.fft.next_fast_len(round(FRAME_SECONDS * rate), real=True)
    if len(channels) < 3 or len(block.samples) < FEWEST_FRAMES * size:
        return ()
    glance = [
        block.samples[start : start + size] for start in _starts(len(block.samples), size, GLANCE_FRAMES)
    ]
    frames = unit_rows(np.concatenate(glance), channels).reshape(len(channels), -1, size)
    power = np.abs(_transformed(frames, rate)) ** 2
    live = np.flatnonzero(power.any((1, 2)))
    if len(live) < 3:
        return ()
    contrast = 10 * np.log10(power[live].mean(2) + 1e-20) - 10 * np.log10(power[live] + 1e-20).mean(2)
    contrast = contrast.mean(1)
    suspect = contrast > np.sort(contrast)[max((len(live) - 1) // 2, 1)] + SUSPECT_CONTRAST_DB
    if not suspect.any():
        return ()
    rows = unit_rows(block.samples, channels)
    microphones = rows[live[~suspect][:MOST_PREDICTORS]]
    return tuple(channels[row] for row in live[suspect] if _is_gated(rows[row], microphones, size, rate))


def _is_gated(channel: np.ndarray, microphones: np.ndarray, size: int, rate: int) -> bool:
    aligned = np.roll(channel, -_latency(channel, microphones, rate))
    given = _spectra(microphones, size, rate).transpose(1, 0, 2).astype(complex)
    own = _spectra(aligned[None], size, rate).transpose(1, 0, 2)
    covariance = given @ given.conj().mT
    loading = 1e-4 * np.trace(covariance, axis1=1, axis2=2).real + 1e-20
    covariance += loading[:, None, None] * np.eye(given.shape[1])
    weights = np.linalg.solve(covariance, given @ own.conj().mT)
    predicted, own = (weights.conj().mT @ given)[:, 0], own[:, 0]

    level = np.abs(predicted)
    heard = np.sort(level[:, level.any(0)], 1)  # without digital silence
    if not heard.size:
        return False
    low, high = (heard[:, [int(share * heard.shape[1])]] for share in QUIET_SHARES)
    ratio = own / np.where(level > 0, predicted, 1)
    quiet = ratio[(level >= low) & (level <= high) & (ratio != 0)]
    if not len(quiet):
        return False
    suppression_db, in_phase = -20 * np.log10(np.median(np.abs(quiet))), np.mean(quiet.real / np.abs(quiet))
    return bool(suppression_db > SUPPRESSION_DB and in_phase > IN_PHASE)


def _latency(channel: np.ndarray, microphones: np.ndarray, rate: int) -> int:
    reach = round(LONGEST_LATENCY_SECONDS * rate)
    points = scipy.fft.next_fast_len(len(channel) + reach, real=True)
    cross = scipy.fft.rfft(channel, points) * scipy.fft.rfft(microphones[:2], points).conj()
    heights = np.abs(scipy.fft.irfft(cross / (np.abs(cross) + np.float32(1e-20)), points)).sum(0)
    return int(np.roll(heights, reach)[: 2 * reach + 1].argmax()) - reach


def _starts(length: int, size: int, most: int) -> np.ndarray:
    return np.linspace(0, length - size, min(most, 2 * length // size)).astype(int)


def _spectra(rows: np.ndarray, size: int, rate: int) -> np.ndarray:
    """(row, bin, frame) of evenly spread frames."""
    starts = _starts(rows.shape[1], size, CLOSE_FRAMES)
    return _transformed(sliding_window_view(rows, size, axis=1)[:, starts], rate)


def _transformed(frames: np.ndarray, rate: int) -> np.ndarray:
    size = frames.shape[2]
    frames = (frames - frames[..., :1]) * np.hanning(size).astype(np.float32)
    low, high = (round(min(edge / rate, 0.45) * size) for edge in BAND_HZ)
    return scipy.fft.rfft(frames)[..., low:high].mT
