"""A small synthetic scene for tests that must run without the real audio."""

import numpy as np

from rcscme.metrics.sdr import score_stream


def talker(random, length, rate):
    """Voiced syllables with a moving pitch, and pauses between them."""
    time = np.arange(length) / rate
    pitch = 150 + 40 * np.sin(2 * np.pi * 0.7 * time + random.uniform(0, 6))
    phase = 2 * np.pi * np.cumsum(pitch) / rate
    voice = sum(np.sin(k * phase + random.uniform(0, 6)) / k**0.7 for k in range(1, 20))
    envelope = np.maximum(np.sin(2 * np.pi * 2.3 * time + random.uniform(0, 6)), 0) ** 2
    return (voice + 0.3 * random.standard_normal(length)) * envelope


def scene(seed=0, seconds=2.0, channels=3, rate=16000, snr_db=0.0):
    """The mixture as (samples, channels) and the talker at channel 0, on a line of microphones 4 cm apart."""
    random = np.random.default_rng(seed)
    length = round(seconds * rate)
    frequency = np.fft.rfftfreq(length, 1 / rate)[:, None]

    def arriving(source, sine):
        delays = np.arange(channels) * 0.04 * sine / 343
        return np.fft.irfft(
            np.fft.rfft(source)[:, None] * np.exp(-2j * np.pi * frequency * delays), length, 0
        )

    speech = arriving(talker(random, length, rate), 0.4)
    noise = sum(arriving(random.standard_normal(length), sine) for sine in np.linspace(-1, 1, 13))
    noise += 0.05 * random.standard_normal(noise.shape)
    noise *= speech[:, 0].std() / noise[:, 0].std() * 10 ** (-snr_db / 20)
    scale = 0.5 / np.abs(speech + noise).max()
    return scale * (speech + noise), scale * speech[:, 0]


def snr_db(estimate, target):
    return 10 * np.log10(np.sum(target**2) / np.sum((estimate - target) ** 2))


def score(estimate, reference, rate, microphone=None):
    def read(start, stop):
        return [None if each is None else each[start:stop] for each in (estimate, reference, microphone)]

    return score_stream(read, len(reference), rate)
