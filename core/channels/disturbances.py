"""Undo what one fixed spatial filter cannot model: bumps, gains that vary, and channels that change order.

Each function finds nothing in healthy audio. What it does find is a hypothesis, which the last defence tests.
"""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from rcscme.algorithms.power import TINY, power_of, smooth
from rcscme.algorithms.stft import compute_stft, framing, stft
from rcscme.algorithms.target_choice import speech_band
from rcscme.channels.dropouts import runs
from rcscme.metrics.blind import VOICED, frame_power, harmonicity
from rcscme.settings import StftSettings
from rcscme.signals import Signal

# A bump has this many times the power that a fifth of the frames exceed, and no pitch.
BUMP_POWER, PITCHLESS = 6.0, 0.27
BUMP_SHARE = 0.2  # of the estimate's energy, from which bumps matter
LEAST_VOICE_S = 0.3
GAIN_FRAMES = StftSettings(32.0, 16.0, "hann")
UNSTEADY_DB = 0.9  # chance gives about 0.5 dB
SHORTEST_PART_S = 0.75
ORDER_FRAMES = StftSettings(64.0, 32.0, "hann")
OTHER_PAIR = 0.25  # a correlation, by which another pair must beat twice that of the same pair


def without_bumps(signal: Signal, row: int, estimate: np.ndarray) -> Signal | None:
    """Bring brief, loud, pitchless sounds down to the usual level, if the estimate at this row holds any."""
    rate = signal.sample_rate
    if not _bumps(*frame_power(estimate, rate), BUMP_SHARE):
        return None
    power, frame_s = frame_power(signal.samples[row], rate)
    bumps = _bumps(power, frame_s, 0)
    if not bumps:
        return None
    mixture = compute_stft(signal, GAIN_FRAMES)
    during = np.zeros(len(mixture.frame), bool)
    for start, stop in bumps:
        during |= (mixture.frame > (start - 1) * frame_s) & (mixture.frame < (stop + 2) * frame_s)
    heard = power_of(mixture.spectrogram).mean(1)
    usual = heard[:, ~during].mean(1, keepdims=True)
    gain = np.where(during, np.sqrt(np.minimum(usual / smooth(heard), 1)), 1)
    return replace(signal, samples=mixture.waveform(mixture.spectrogram * gain[:, None]))


def _bumps(power: np.ndarray, frame_s: float, least_share: float) -> list[tuple[int, int]]:
    """Find the bumps' frames in (frame, frequency) power, if they hold this share beside a voice."""
    level = power.sum(1)
    usual = np.quantile(level, 0.8)
    excess = np.maximum(level - BUMP_POWER * usual, 0)
    if excess.sum() <= least_share * level.sum():
        return []
    pitch = harmonicity(power)
    bumps = [
        (start, stop)
        for start, stop in runs(level > usual, 1).tolist()
        if pitch[start:stop] @ excess[start:stop] < PITCHLESS * excess[start:stop].sum()
    ]
    matter = sum(excess[start:stop].sum() for start, stop in bumps) > least_share * level.sum()
    return bumps if matter and np.sum(pitch > VOICED) * frame_s >= LEAST_VOICE_S else []


def varying_gains(signal: Signal, row: int) -> np.ndarray | None:
    """Estimate each channel's gain against this row as (channel, sample), or None if all are steady."""
    mixture = compute_stft(signal, GAIN_FRAMES)
    levels = np.log(power_of(mixture.spectrogram[speech_band(mixture.frequency).start :])).mean(0)
    ratios = 10 / math.log(10) * (levels - levels[row])  # in dB
    course = ratios - ratios.mean(1, keepdims=True)
    course[:, 1:-1] = (course[:, :-2] + 2 * course[:, 1:-1] + course[:, 2:]) / 4
    unsteady = course.std(1) > UNSTEADY_DB
    if not unsteady.any():
        return None
    times = np.arange(mixture.length) / signal.sample_rate
    gains = [np.interp(times, mixture.frame, 10 ** (each / 20)) for each in course * unsteady[:, None]]
    return np.array(gains, np.float32)


def change_of_order(signal: Signal) -> int | None:
    """Find the sample from which two channels hear what another pair heard before, if there is one."""
    window, shift = framing(ORDER_FRAMES, signal.sample_rate)
    band = speech_band(np.fft.rfftfreq(len(window), 1 / signal.sample_rate))
    spectra = stft(signal.samples, window, shift)[band][::2]
    phases = spectra / (np.abs(spectra) + TINY)
    frames, least = phases.shape[2], round(SHORTEST_PART_S * signal.sample_rate / shift)
    if frames <= 2 * least:
        return None
    # The change point of the neighbours' phase differences, by cumulative sums.
    cross = phases[:, 1:] * phases[:, :-1].conj()
    sums = np.cumsum(cross - cross.mean(2, keepdims=True), 2)
    counts = np.arange(least, frames - least)
    cut = int(counts[np.argmax(power_of(sums).sum((0, 1))[counts - 1] / (counts * (frames - counts)))])

    before, after = (part @ part.conj().mT for part in (phases[..., :cut], phases[..., cut:]))
    # Without its broad course over frequency, a pair's coherence is the room's fingerprint of that pair.
    before, after = (np.diff(each, axis=0) for each in (before, after))
    before, after = (each / (np.linalg.norm(each, axis=0) + TINY) for each in (before, after))
    for one, other in pairwise(range(phases.shape[1])):
        matches = np.einsum("f,fkl->kl", before[:, one, other].conj(), after).real
        np.fill_diagonal(matches, 0)
        if matches.max() > 2 * max(matches[one, other], 0) + OTHER_PAIR:
            return cut * shift - shift // 2
    return None
