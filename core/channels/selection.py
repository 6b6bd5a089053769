"""Choose the best channels of a recording that has more than a method takes."""

from collections.abc import Callable, Sequence

import numpy as np

from rcscme.channels.limits import MAX_CHANNELS
from rcscme.channels.prepare import prepare
from rcscme.channels.screening import BINS_PER_BAND, CLOSE_FRAMES, spread_spectra
from rcscme.settings.recording import InputSettings
from rcscme.signals import Block, row_power

EXCERPTS, EXCERPT_SECONDS = 8, 2.0


def excerpts(read: Callable[[int, int], np.ndarray], length: int, sample_rate: int) -> Block:
    """A short recording whole, or evenly spread parts of a long one."""
    size = round(EXCERPT_SECONDS * sample_rate)
    if length <= EXCERPTS * size:
        return Block(read(0, length), sample_rate)
    starts = np.linspace(0, length - size, EXCERPTS).astype(int).tolist()
    return Block(np.concatenate([read(start, start + size) for start in starts]), sample_rate)


def surplus_channels(block: Block, offered: Sequence[int], reference: int) -> tuple[int, ...]:
    """All but the best `MAX_CHANNELS`. Broken channels rank last, and a working reference first."""
    signal = prepare(block, InputSettings(tuple(offered)))
    merit = dict.fromkeys(offered, -np.inf)
    if not signal.obstacle:
        variances = envelope_variance(signal.samples, signal.sample_rate)
        merit.update(zip(signal.channel.tolist(), variances.tolist(), strict=True))
    if signal.obstacle or reference in signal.channel:
        merit[reference] = np.inf
    return tuple(sorted(sorted(offered, key=lambda channel: -merit[channel])[MAX_CHANNELS:]))


def envelope_variance(samples: np.ndarray, sample_rate: int) -> np.ndarray:
    """How much each row's band envelopes vary. Noise and reverberation both flatten them."""
    spectra, band = spread_spectra(samples, row_power(samples), sample_rate, CLOSE_FRAMES)
    power = np.abs(spectra[..., band]) ** 2
    envelopes = np.cbrt(power.reshape(*power.shape[:2], -1, BINS_PER_BAND).sum(3)) + 1e-6
    # Dividing by the geometric mean takes out the microphone's gain and frequency response.
    variances = np.var(envelopes / np.exp(np.log(envelopes).mean(1, keepdims=True)), 1)
    return np.mean(variances / (variances.max(0) + 1e-20), 1)
