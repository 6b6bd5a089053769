"""Ways in which a microphone or a recording breaks. Audio is (samples, channels)."""

import numpy as np
from scipy.signal import istft, lfilter, resample_poly, stft

from rcscme.channels.reader import BlockReader
from rcscme.settings import Settings


def taken_in(audio, rate=16000, span=None, **changes):
    """A span of the audio, by default all of it, as a method would get it."""
    block_reader = BlockReader(
        lambda start, stop: audio[start:stop], *audio.shape, rate, Settings().updated(changes)
    )
    return block_reader.block(span or slice(0, len(audio)))


def to_16_bits(samples):
    return np.round(samples * 32768) / 32768


def _crackle(random, length, peak):
    clicks = random.laplace(size=length) * (random.random(length) < 0.002)
    return lfilter([peak / 8], [1, -0.6], clicks)


# Each gives the broken channel from what it should have heard, the other channels and a random generator.
CHANNEL_FAULTS = {
    "dead": lambda own, others, random: 0 * own,
    "constant": lambda own, others, random: 0 * own + 0.25,
    "40 dB quieter": lambda own, others, random: to_16_bits(own / 100),
    "hiss": lambda own, others, random: random.normal(0, own.std(), len(own)),
    "loud hiss": lambda own, others, random: random.normal(0, 50 * own.std(), len(own)),
    "rumble": lambda own, others, random: lfilter([own.std() / 5], [1, -0.98], random.normal(size=len(own))),
    "crackle": lambda own, others, random: to_16_bits(_crackle(random, len(own), np.abs(own).max())),
    "crackle over hiss": lambda own, others, random: (
        _crackle(random, len(own), np.abs(own).max()) + random.normal(0, own.std() / 30, len(own))
    ),
    "hum alone": lambda own, others, random: to_16_bits(0.1 * np.sin(0.0197 * np.arange(len(own)))),
    "dies halfway": lambda own, others, random: own * (np.arange(len(own)) < len(own) / 2),
}
# With these it cannot be told which of the channels involved is the broken one.
COPY_FAULTS = {
    "duplicate": lambda own, others, random: others[:, 0],
    "scaled inverted copy": lambda own, others, random: to_16_bits(-0.3 * others[:, 0] + 0.01),
    "mix of others": lambda own, others, random: to_16_bits(others[:, :2].mean(1)),
}


def broken(audio, fault, channel, seed=0):
    audio = audio.copy()
    make = (CHANNEL_FAULTS | COPY_FAULTS)[fault]
    audio[:, channel] = make(audio[:, channel], np.delete(audio, channel, 1), np.random.default_rng(seed))
    return audio


def with_hum(audio, rate):
    """50 Hz and its harmonics, about as loud as the sound."""
    time = np.arange(len(audio))[:, None] / rate
    hum = sum(np.sin(2 * np.pi * 50 * harmonic * time) / harmonic for harmonic in (1, 2, 3, 5, 7))
    return audio + audio.std() * hum * np.linspace(1, 1.5, audio.shape[1])


def clipped(audio):
    return np.clip(audio, *np.quantile(audio, [0.01, 0.99]))


def without_upper_band(audio):
    return resample_poly(resample_poly(audio, 1, 2), 2, 1)[: len(audio)]


def drifting(audio, channels, ppm, offset=0):
    """These channels come from a device whose clock is slow by `ppm`. It began `offset` samples late."""
    audio, fine = audio.copy(), resample_poly(audio[:, channels], 16, 1, window=("kaiser", 8))
    positions = 16 * (offset + np.arange(len(audio)) * (1 + ppm * 1e-6))
    for column, channel in enumerate(channels):
        audio[:, channel] = np.interp(positions, np.arange(len(fine)), fine[:, column], 0, 0)
    return audio


def slipped(audio, channels, at, lost):
    """These channels lose samples at one moment, or repeat some if `lost` is negative."""
    audio = audio.copy()
    rest = np.pad(audio[at + lost :, channels], ((0, max(lost, 0)), (0, 0)))
    audio[at:, channels] = rest[: len(audio) - at]
    return audio


def denoised(audio, rate=16000, floor=0.15, latency=0):
    """What a USB array gives beside its microphones: their mean, after spectral subtraction."""
    size = round(0.016 * rate)
    spectra = stft(audio.mean(1), nperseg=size)[2]
    power = np.abs(spectra) ** 2 + 1e-12
    gains = np.clip(1 - 2 * np.quantile(power, 0.4, axis=1, keepdims=True) / power, floor, 1)
    return np.pad(istft(spectra * gains, nperseg=size)[1], (latency, 0))[: len(audio)]
