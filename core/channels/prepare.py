"""Check a block, keep its usable channels and bring them to unit power."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rcscme.channels.dropouts import find_gaps, find_silences, screen_dropouts, sounding
from rcscme.channels.limits import MIN_SECONDS
from rcscme.channels.screening import screen_channels
from rcscme.errors import InputError
from rcscme.settings import InputSettings
from rcscme.signals import MONO, ONE_CHANNEL, SILENT, TOO_SHORT, Block, Signal, row_power
from rcscme.steps import keyed

# A DC offset is removed from this share of a channel's power, and noted once it outweighs the sound.
OFFSET_POWER = 0.02
CLIPPED_SHARE = 0.001
# Channels keep their own gains unless their powers are further apart than this.
UNEVEN_POWER = 10 ** (20 / 10)
FILLER_CHANNEL = -1


@dataclass(frozen=True)
class _Channels:
    """Some channels of a block without their common silence, each scaled to a peak of 0.5 to 1."""

    samples: np.ndarray
    scale: np.ndarray  # undoes that
    power: np.ndarray  # of `samples`, 0 where they are constant
    gaps: np.ndarray
    silences: tuple[int, ...]
    notes: list[str]


@keyed("prepare")
def prepare(block: Block, settings: InputSettings) -> Signal:
    """Bring a block's usable channels to unit power. One that cannot be separated gets an `obstacle`."""
    present = tuple(range(block.samples.shape[1]))
    offered = settings.channels if settings.channels and len(present) > 1 else present
    rate = block.sample_rate
    numbers, notes = [number for number in offered if number not in block.left_out], list(block.notes)
    # Starting afresh after each drop gives the very result of never offering that channel.
    while True:
        channels = _take(block, numbers)
        rows, findings = _examine(channels, numbers, rate)
        notes += [finding for finding in findings if finding not in notes]
        if len(rows) in (0, len(numbers)):
            break
        numbers = [numbers[row] for row in rows]

    if not rows:
        silence = np.zeros((1, 0), np.float32)
        everything = (0, len(block.samples))
        return _filled(Signal(silence, np.array(offered), offered, rate, 0.0, (), (), everything), SILENT)
    signal = _at_unit_power(channels, numbers, offered, rate, (*notes, *channels.notes))
    if block.is_mono:
        return _filled(signal, MONO)
    if signal.samples.shape[1] < MIN_SECONDS * rate:
        return _filled(signal, TOO_SHORT)
    return signal if len(numbers) > 1 else _filled(signal, ONE_CHANNEL)


def _take(block: Block, numbers: Sequence[int]) -> _Channels:
    # Rounding to float32 first makes the result the same whichever precision the samples were read in.
    samples = np.empty((len(numbers), len(block.samples)), np.float32)
    with np.errstate(over="ignore"):
        for row, number in enumerate(numbers):
            samples[row] = block.samples[:, number]
    low, high = samples.min(1), samples.max(1)
    peak = np.maximum(high, -low)
    if not np.isfinite(peak).all():
        raise InputError(
            f"Channel {numbers[np.isfinite(peak).argmin()]} has NaN or infinite samples. Mend or export the "
            "recording again, or leave that channel out with --channels (input.channels)."
        )

    notes = []
    gaps = find_gaps(samples, block.sample_rate)
    silences = find_silences(gaps, block.sample_rate)
    if silences:
        heard = sounding(samples.shape[1], silences)
        samples, gaps = samples.compress(heard, 1), gaps.compress(heard, 1)
        notes.append("digital silence was left silent")
    length = max(samples.shape[1], 1)
    if any(_is_clipped(*channel) for channel in zip(samples, low, high, strict=True)):
        notes.append("the input is clipped")

    # A power of two loses nothing, and keeps the squares of any level within float32.
    scale = np.ldexp(1.0, np.clip(np.frexp(peak)[1], -126, 126))
    samples *= (1 / scale).astype(np.float32)[:, None]
    mean = samples.sum(1, keepdims=True) / length
    power = row_power(samples)
    if block.samples.shape[1] == 1:  # a mono recording is passed on as it is
        mean[:] = 0
    if np.any(mean[:, 0] ** 2 > OFFSET_POWER * power):
        samples -= mean
        # Rounding can leave a constant channel a trace of power.
        power = row_power(samples) * (samples != samples[:, :1]).any(1)
    if np.any(mean[:, 0] ** 2 > power):
        notes.append("a DC offset was removed")
    return _Channels(samples, scale, power, gaps, silences, notes)


def _is_clipped(channel: np.ndarray, low: float, high: float) -> bool:
    at_limit = np.count_nonzero(channel == low) * (low < 0) + np.count_nonzero(channel == high) * (high > 0)
    return bool(at_limit > max(CLIPPED_SHARE * len(channel), 20))


def _examine(channels: _Channels, numbers: Sequence[int], rate: int) -> tuple[list[int], list[str]]:
    """The rows that pass the first test that any of them fails, with notes."""
    live = np.flatnonzero(channels.power).tolist()
    if len(live) < len(numbers):
        still = [number for row, number in enumerate(numbers) if row not in live]
        return live, [f"channel {number} is dead (silent or constant) and was left out" for number in still]
    if len(live) == 1 or channels.samples.shape[1] < MIN_SECONDS * rate:
        return live, []
    rows, notes = screen_channels(channels.samples, channels.power, channels.scale, rate, numbers)
    if len(rows) < len(numbers):
        return rows, notes
    rows, dropouts = screen_dropouts(channels.samples, channels.gaps, rate, numbers)
    return rows, notes + dropouts


def _at_unit_power(
    channels: _Channels, numbers: list[int], offered: tuple[int, ...], rate: int, notes: tuple[str, ...]
) -> Signal:
    power = channels.power * channels.scale**2
    gain = float(np.sqrt(power.mean()))
    trims = np.ones(len(power))
    if uneven := power.max() > UNEVEN_POWER * power.min():
        trims = np.sqrt(power) / gain
        notes += ("the channels differ widely in level and were evened out for the separation",)
    samples = channels.samples
    samples *= (channels.scale / (gain * trims)).astype(np.float32)[:, None]
    kept_trims = tuple(trims.tolist()) if uneven else ()
    return Signal(samples, np.array(numbers), offered, rate, gain, notes, kept_trims, channels.silences)


def _filled(signal: Signal, obstacle: str) -> Signal:
    """The first channel, with noise after it and beside it, so that no later step needs a special case."""
    length = signal.samples.shape[1]
    filler = max(signal.sample_rate - length, 0)
    samples = np.random.default_rng(0).standard_normal((2, length + filler), np.float32)
    samples[0, :length] = signal.samples[0]
    channel = np.array([signal.channel[0], FILLER_CHANNEL])
    return replace(signal, samples=samples, channel=channel, obstacle=obstacle, filler=filler)
