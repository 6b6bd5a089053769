"""Ways in which a microphone or a recording breaks. Audio is (samples, channels)."""

from functools import cache

import numpy as np
import soundfile
from scipy.signal import butter, istft, lfilter, oaconvolve, resample_poly, sosfilt, stft

from rcscme.channels.reader import BlockReader
from rcscme.settings import Settings
from tests.scenes import scene


def taken_in(audio, rate=16000, span=None, files=(), **changes):
    """A span of the audio, by default all of it, as a method would get it."""
    block_reader = BlockReader(
        lambda start, stop: audio[start:stop], *audio.shape, rate, Settings().updated(changes), files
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


DISTURBANCES = ("television", "bumps", "gain control", "channel order", "overload")


def disturbed(data, kind, seed, seconds=None):
    """A talker in a measured room with one of `DISTURBANCES`, or "none". Gives the mixture and the talker.

    The seed draws the voices, seats, array, noise and levels.
    """
    random = np.random.default_rng([seed, sum(kind.encode())])
    length = round(16000 * (seconds or random.uniform(5, 12)))
    microphones = np.sort(random.choice(6, random.choice([2, 3, 4, 4, 4, 6]), replace=False))
    seats = random.permutation(sorted(data.glob("rooms/[12]*.flac")))
    voices = random.choice(16, 2, replace=False)

    def placed(sound, seat):
        heard = oaconvolve(sound[:, None], _read(seat)[:, microphones], axes=0)[:length]
        return heard / heard[:, 0].std()

    def voice(number):
        paths = random.permutation(sorted(data.glob(f"conversations/speech/{number:02}-*.flac")))
        return np.concatenate([_read(path)[:, 0] for path in paths])[:length]

    def level(low_db, high_db):
        return 10 ** (random.uniform(low_db, high_db) / 20)

    talker = placed(voice(voices[0]), seats[0])
    source = _read(data / "noise" / random.choice(["cafe.mp3", "station.mp3", "traffic.ogg"]))[:, 0]
    noise = sum(placed(np.resize(np.roll(source, 37000 * k), length), seats[2 + k]) for k in range(10))
    mixture = talker + noise / noise[:, 0].std() * level(-25, -7)
    if kind == "television":
        mixture += placed(voice(voices[1]), seats[1]) * level(-10, -4)
    elif kind == "bumps":
        mixture += _bumps(random, mixture.shape, lambda sound: placed(sound, seats[1])) * level(0, 15)
    elif kind == "gain control":
        rate = 1 / (16000 * random.choice([0.05, 0.1, 0.3, 1.0]))
        power = lfilter([rate], [1, rate - 1], mixture[:, 0] ** 2, zi=[1.0])[0]
        levelled = random.permutation(len(microphones)) < len(microphones) // 2
        gains = np.where(levelled, power[:, None] ** -0.5, 1)
        mixture, talker = mixture * gains, talker * gains
    elif kind == "channel order":
        at, shift = round(random.uniform(0.25, 0.75) * length), random.integers(1, len(microphones))
        mixture, talker = (np.r_[each[:at], np.roll(each[at:], shift, 1)] for each in (mixture, talker))
    elif kind == "overload":
        top = np.quantile(np.abs(mixture), 1 - 10 ** random.uniform(-3.3, -2))
        mixture = (mixture + top) % (2 * top) - top
    scale = 0.9 / np.abs(mixture).max()
    return scale * mixture, scale * talker[:, 0]


def _bumps(random, shape, placed):
    """A few thuds through the desk, or knocks through the air."""
    sound, fade = np.zeros(shape), np.exp(-np.arange(4000) / random.uniform(200, 900))[:, None]
    for at in random.integers(0, shape[0] - 4000, random.integers(1, 7)):
        shake = random.normal(size=(4000, 1)) * random.uniform(0.6, 1, shape[1])
        sound[at : at + 4000] += fade * (shake + random.normal(size=shake.shape) / 5)
    is_airborne = random.random() < 0.4
    highest_hz = random.uniform(1000, 6000) if is_airborne else random.uniform(150, 600)
    sound = sosfilt(butter(2, highest_hz, fs=16000, output="sos"), sound, axis=0)
    return placed(sound[:, 0]) if is_airborne else sound / sound[:, 0].std()


@cache
def _read(path):
    """Up to 30 s of a file, at 16 kHz."""
    samples, rate = soundfile.read(path, always_2d=True, frames=30 * soundfile.info(path).samplerate)
    return samples if rate == 16000 else resample_poly(samples[:, :1], 16000, rate)


def street(voice, seed, channels=4, talker_db=10.0, diffuse_db=-60.0):
    """One device out of doors, a talker who keeps still, and a car that passes. Gives the mixture."""
    random = np.random.default_rng(seed)
    time = np.arange(len(voice)) / 16000
    line = (np.arange(channels) - (channels - 1) / 2) * random.uniform(0.03, 0.1)

    def outdoors(sound, x, y):
        fine = resample_poly(sound, 8, 1)
        arrivals = [(time - np.hypot(x - at, y) / 343) * 8 * 16000 for at in line]
        heard = np.stack([np.interp(each, np.arange(len(fine)), fine) for each in arrivals], 1)
        return heard / heard[:, 0].std()

    rumble = lfilter([1], [1, -random.uniform(0.5, 0.95)], random.normal(size=len(voice)))
    car = outdoors(
        rumble, random.uniform(2, 12) * (time - random.uniform(0.3, 0.7) * time[-1]), random.uniform(8, 40)
    )
    talker = outdoors(voice, random.uniform(-1, 1), 1.0) * 10 ** (talker_db / 20)
    town = scene(seed, len(voice) / 16000, channels, snr_db=-200)[0]
    town *= 10 ** (diffuse_db / 20) / town.std()
    return (talker + car + town + random.normal(size=car.shape) / 30) / 60
