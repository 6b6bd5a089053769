"""Recordings with a microphone for each talker, such as lapels, car seats or the lines of a call.

Everyone but its owner is faint at such a microphone, and it may be cleaner than a separation can make it.
Turns are rows of (start, stop, talker), in samples.
"""

from collections.abc import Collection

import numpy as np

from rcscme.signals import row_power

_FRAME_S = 0.032
_LEAST_ALONE_S = 0.3  # of speech without overlap, to tell where a talker is loudest
_COLLAR_FRAMES = 10  # a talker's speech reaches past rough labels
_ABOVE_MEDIAN_DB = 9.0  # of the other channels; the microphones of one array differ by less
_ABOVE_THIRD_DB = 5.0  # so that the nearest of several arrays is no talker's own microphone


def own_channels(
    samples: np.ndarray, sample_rate: int, turns: np.ndarray, left_out: Collection[int] = ()
) -> tuple[int, ...]:
    """Find each talker's own channel of (sample, channel) audio. An array has none, and gives ()."""
    power = _frame_power(samples, sample_rate)
    live = [channel for channel, own in enumerate(power.T) if own.any()]
    if len(live) < 2 or not len(turns) or not np.isfinite(power).all():
        return ()
    power = power[:, live] + 1e-9 * power[:, live].mean()
    speaks = _activity(turns, len(power), sample_rate)
    alone = {
        talker: power[frames]
        for talker, frames in enumerate(speaks & (speaks.sum(0) == 1))
        if frames.sum() * _FRAME_S >= _LEAST_ALONE_S
    }
    noise = _noise(power, speaks)
    close = [_speech_db(own, noise) for own in alone.values() if _has_close_microphone(own, noise)]

    def is_own(level: np.ndarray) -> bool:
        """A channel with more gain is louder in the pauses too, and a device's denoised one is left out."""
        rise = level - _db(noise)
        return rise.argmax() == level.argmax() and _stands_out(rise) and live[level.argmax()] not in left_out

    if len({level.argmax() for level in close}) < 2 and not any(map(is_own, close)):
        return ()

    def own_channel(talker: int) -> int:
        if talker in alone:
            return live[_speech_db(alone[talker], noise).argmax()]
        # One who only speaks over others has the channel that rises most when they do.
        inside, outside = power[speaks[talker]].sum(0), power[~speaks[talker]].sum(0)
        return live[(inside / (outside + power.min())).argmax()]

    return tuple(map(own_channel, range(len(speaks))))


def interference(close: np.ndarray, sample_rate: int, turns: np.ndarray, talker: int, span: slice) -> float:
    """Estimate the mean power of all but the talker in a span of their channel of (talker, sample) audio.

    The noise is measured in pauses, and each other talker's leakage where they speak alone. What cannot be
    measured counts as nothing, which leaves the output nearer to the raw channel.
    """
    power = _frame_power(close.T, sample_rate)
    speaks, size = _activity(turns, len(power), sample_rate), _frame_size(sample_rate)
    noise, inside = _noise(power, speaks), slice(span.start // size, -(-span.stop // size))
    speech = np.maximum(power - noise, 0)
    unwanted = np.full(len(power), noise[talker])
    for other, frames in enumerate(speaks):
        alone = frames & (speaks.sum(0) == 1) & ~_with_collars(speaks[talker])
        leaked, spoken = speech[alone, talker].sum(), speech[alone, other].sum()
        if leaked < spoken:
            unwanted += frames * speech[:, other] * leaked / spoken
        elif alone.any():  # the two share a microphone
            unwanted += frames * leaked / alone.sum()
    return float(unwanted[inside].mean()) if unwanted[inside].size else 0.0


def separated_share(raw: np.ndarray, separated: np.ndarray, interference: float) -> float:
    """Find the share of the separation's change to the raw channel to keep.

    The change is the interference N that was removed and the harm D that was done to the talker. The share
    N / (N + D) leaves an error of N D / (N + D), which is less than either. It is squared, since N is
    only an estimate and too large a share would make the output worse than the channel.

    >>> separated_share(np.ones(4), np.zeros(4), 0.5)
    0.25
    """
    change = float(np.mean(np.square(raw - separated, dtype=float)))
    return (interference / change) ** 2 if change > interference else 1.0


def _frame_size(sample_rate: int) -> int:
    return max(round(_FRAME_S * sample_rate), 1)


def _frame_power(samples: np.ndarray, sample_rate: int) -> np.ndarray:
    """Measure (frame, channel) power, without any DC offset."""
    size = _frame_size(sample_rate)
    power = np.empty((len(samples) // size, samples.shape[1]))
    for channel, own in enumerate(samples[: len(power) * size].T):
        frames = own.astype(np.float32).reshape(-1, size)
        frames -= frames.mean(1, keepdims=True)
        power[:, channel] = row_power(frames)
    return power


def _activity(turns: np.ndarray, frames: int, sample_rate: int) -> np.ndarray:
    speaks, size = np.zeros((turns[:, 2].max() + 1, frames), bool), _frame_size(sample_rate)
    for start, stop, talker in turns:
        speaks[talker, start // size : -(-stop // size)] = True
    return speaks


def _with_collars(speaks: np.ndarray) -> np.ndarray:
    return np.convolve(speaks, np.ones(2 * _COLLAR_FRAMES + 1))[_COLLAR_FRAMES:-_COLLAR_FRAMES] > 0


def _noise(power: np.ndarray, speaks: np.ndarray) -> np.ndarray:
    """Measure each channel's power between the turns, or else in its quietest frames."""
    pauses = power[~speaks.any(0)]
    if len(pauses) * _FRAME_S < _LEAST_ALONE_S:
        return np.quantile(power, 0.05, axis=0)
    # A pause may hold a turn that has no label.
    return np.minimum(np.median(pauses, 0), 4 * np.quantile(power, 0.05, axis=0))


def _speech_db(power: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Measure a talker's level at each channel. A quantile is not moved by a knock."""
    loud = np.quantile(power, 0.75, axis=0)
    return _db(np.maximum(loud - noise, loud / 4))


def _has_close_microphone(power: np.ndarray, noise: np.ndarray) -> bool:
    """Tell whether one channel stands out while a talker speaks, and does so for their speech, not wind."""
    level = _speech_db(power, noise)
    if not _stands_out(level):
        return False
    course, elsewhere = (
        _db(power[:, level.argmax()]),
        np.median(np.delete(_db(power / noise), level.argmax(), 1), 1),
    )
    is_heard_elsewhere = np.quantile(elsewhere, 0.9) > 6
    return not is_heard_elsewhere or np.cov(course, elsewhere)[0, 1] > 0.5 * course.std() * elsewhere.std()


def _stands_out(level: np.ndarray) -> bool:
    loudest, *others = np.sort(level)[::-1]
    third = others[1] if len(others) > 2 else others[0]
    return bool(loudest - np.median(others) >= _ABOVE_MEDIAN_DB and loudest - third >= _ABOVE_THIRD_DB)


def _db(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(power)
