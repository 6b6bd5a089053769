"""Synthetic voices around a ring of microphones, in a room with a few reflections."""

import numpy as np
from scipy.signal import lfilter

from rcscme.diarisation.der import diarisation_errors
from rcscme.meetings.turns import Turn

RATE = 8000
# Pitch in Hz, and the scale of the formants.
VOICES = {"A": (105, 0.9), "B": (210, 1.2), "C": (150, 1.05)}
SEATS = {"A": 0.5, "B": 2.2, "C": 4.2}  # radians
TURNS = [Turn(1.0, 4.5, "A"), Turn(3.5, 7.5, "B"), Turn(8.0, 10.5, "C"), Turn(10.0, 13.0, "A")]


def voice(random, length, speaker, rate):
    """Vowels of a quarter of a second, each with its own pitch and formants."""
    pitch, scale = VOICES[speaker]
    size, syllables = rate // 4, []
    for _ in range(-(-length // size)):
        hertz = pitch * 2 ** np.linspace(*random.normal(0, 0.07, 2), size)
        sound = np.diff(np.floor(np.cumsum(hertz) / rate), prepend=0) + 0.005 * random.standard_normal(size)
        for formant in scale * random.uniform((400, 1100, 2300), (700, 1700, 2700)):
            pole = np.exp((2j * formant - 250) * np.pi / rate)
            sound = sound + lfilter([0.5 * 8000 / rate], np.poly([pole, pole.conj()]).real, sound)
        sound = lfilter([1, *random.normal(0, 0.1, 40)], 1, sound)  # no two are coloured alike
        syllables.append((sound - sound.mean()) / sound.std() * np.hanning(size) ** 0.5)
    return np.concatenate(syllables)[:length]


def arriving(sound, seat, channels, across, rate):
    """(sample, channel). The seat also decides the reflections."""
    random = np.random.default_rng(round(seat * 1000))
    frequency = np.fft.rfftfreq(len(sound), 1 / rate)[:, None]
    microphones = 2 * np.pi * np.arange(channels) / channels
    paths = [
        (1, 0, seat),
        *zip([0.2] * 6, random.uniform(0.003, 0.02, 6), random.uniform(0, 7, 6), strict=True),
    ]
    response = sum(
        gain * np.exp(-2j * np.pi * frequency * (late - across / 686 * np.cos(angle - microphones)))
        for gain, late, angle in paths
    )
    return np.fft.irfft(np.fft.rfft(sound)[:, None] * response, len(sound), 0)


def conversation(turns=TURNS, seconds=14, channels=4, across=0.1, seats=None, rate=RATE):
    """The mixture at 20 dB SNR. `seats` has one for each turn."""
    random = np.random.default_rng(0)
    mixture = 0.1 * random.standard_normal((round(seconds * rate), channels))
    for number, (start, end, speaker) in enumerate(turns):
        sound = np.pad(voice(random, round((end - start) * rate), speaker, rate), (0, rate // 10))
        image = arriving(sound, seats[number] if seats else SEATS[speaker], channels, across, rate)
        mixture[round(start * rate) :][: len(image)] += image
    return (0.03 * mixture).astype(np.float32)


def talkers(turns):
    return len({turn[2] for turn in turns})


def der(reference, found):
    errors = diarisation_errors(reference, [Turn(*turn) for turn in found])
    return errors.errors / errors.spoken
