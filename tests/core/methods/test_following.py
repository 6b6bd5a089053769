"""Following a talker who moves: the track, the test of movement, and what the methods make of them."""

import functools
import itertools
import warnings

import numpy as np
import pytest
import scipy.signal
import soundfile

import rcscme
from rcscme.algorithms import tracking
from rcscme.algorithms.stft import framing, stft
from rcscme.channels.prepare import prepare
from rcscme.methods import following
from rcscme.metrics.sdr import SdrMeter
from rcscme.settings import Settings
from rcscme.signals import Block
from tests.scenes import talker

RATE, SECONDS = 16000, 5
TIME = np.arange(SECONDS * RATE) / RATE
ROOM = np.array([5.0, 4.3, 2.7])
MICROPHONES = np.array([[2.3, 1.5, 1], [2.42, 1.5, 1], [2.42, 1.6, 1], [2.3, 1.6, 1]])
PATHS = {  # metres from the middle of the room, sideways and away from the array
    "still": (0 * TIME, 0 * TIME),
    "sways": (0.12 * np.sin(2 * TIME), 0.1 * np.cos(2 * TIME)),
    "walks": (0.5 * TIME - 1.2, 0 * TIME),
    "stops": (np.clip(0.4 * (TIME - 1.25), 0, 1), 0 * TIME),
    "elsewhere": (0 * TIME - 0.5, 0 * TIME - 2.4),
}
METHODS = ("rcscme-plus", "rcscme-wpe")

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def mouth(motion):
    return np.stack([*PATHS[motion], 0 * TIME], 1) + np.array([2.4, 2.8, 1.5])


@functools.cache
def heard(motion, seed=0, echo=0.7):
    """(sample, channel) of a voice with its reflections of the first two orders."""
    fine = scipy.signal.resample_poly(talker(np.random.default_rng(seed), len(TIME), RATE), 8, 1)
    image, places = np.zeros((len(TIME), len(MICROPHONES))), mouth(motion)[::100]
    for cell in map(np.array, itertools.product((-1, 0, 1), repeat=3)):
        if (order := abs(cell).sum()) <= 2:
            source = places * (1 - 2 * (cell % 2)) + (cell + cell % 2) * ROOM
            for channel, microphone in enumerate(MICROPHONES):
                metres = np.interp(TIME, TIME[::100], np.linalg.norm(source - microphone, axis=1))
                sent = np.maximum(np.rint((TIME - metres / 343) * 8 * RATE), 0).astype(int)
                image[:, channel] += echo**order / metres * fine[sent]
    return 0.05 * image / image[:, 0].std()


def recorded(image, snr_db=15):
    return image + 0.05 * 10 ** (-snr_db / 20) * np.random.default_rng(1).standard_normal(image.shape)


def moves(audio, rate=RATE):
    return following.talker_moves(prepare(Block(audio, rate), Settings().input))


def sdr(estimate, image):
    return SdrMeter(image).sdr(estimate.astype(float))


def test_the_best_path_is_the_best_of_all_paths(monkeypatch):
    monkeypatch.setattr(tracking, "FASTEST", 2)
    scores = 0.02 * np.random.default_rng(0).standard_normal((5, 6))

    def total(path):
        steps = abs(np.diff(path))
        return scores[range(5), path].sum() - tracking.STIFFNESS * sum(steps**1.5) - 9 * (steps.max() > 2)

    assert tuple(tracking.best_path(scores)) == max(itertools.product(range(6), repeat=5), key=total)


@pytest.mark.parametrize("polarity", [(1, 1, 1, 1), (1, -1, 1, 1)])
def test_the_track_has_the_delays_of_the_direct_sound(polarity):
    window, shift = framing(following.TEST_FRAMES, RATE)
    spectra = stft((recorded(heard("walks")) * polarity).T.astype(np.float32), window, shift)
    track = tracking.track_talker(spectra, RATE / len(window), shift / RATE)
    seconds = np.linalg.norm(mouth("walks")[:, None] - MICROPHONES, axis=2) / 343
    truth = (seconds - seconds[:, :1])[np.linspace(0, len(TIME) - 1, track.delays.shape[1]).astype(int)].T
    assert tuple(track.signs) == polarity
    assert np.median(abs(track.delays - truth)[1:]) < 15e-6 < np.ptp(truth[1]) / 20


@pytest.mark.parametrize(
    ("motion", "echo", "expected"),
    [
        ("still", 0.7, False),
        ("still", 0, False),
        ("sways", 0.7, True),
        ("walks", 0.7, True),
        ("walks", 0, True),
    ],
)
@pytest.mark.parametrize("channels", [2, 4])
def test_movement_is_told_with_and_without_reflections(motion, echo, expected, channels):
    assert moves(recorded(heard(motion, echo=echo))[:, :channels]) == expected


@pytest.mark.parametrize("rate", [8000, 44100])
def test_movement_is_told_at_other_rates(rate):
    still, walks = (scipy.signal.resample_poly(recorded(heard(m)), rate, RATE) for m in ("still", "walks"))
    assert (moves(still, rate), moves(walks, rate)) == (False, True)


def test_a_talker_who_changes_places_while_speaking_is_told_from_two_talkers():
    def transit(image):
        window, shift = framing(following.TEST_FRAMES, RATE)
        spectra = stft(recorded(image).T.astype(np.float32), window, shift)
        return tracking.speech_in_transit(tracking.track_talker(spectra, RATE / len(window), shift / RATE))

    one = heard("stops")
    two = one * (abs(TIME[:, None] - 2.5) > 1.25)
    assert transit(two) < following.LEAST_TRANSIT < transit(one)
    assert moves(recorded(one))


def test_two_still_talkers_in_turn_are_no_movement():
    assert not moves(recorded(np.where(TIME[:, None] < 2.5, heard("still"), heard("elsewhere", 1))))


def test_a_conversation_is_no_movement(data):
    audio, _ = soundfile.read(data / "meetings/meeting1.flac")
    assert not any(map(moves, np.array_split(audio, 10)))


def test_a_slow_walk_round_a_measured_array_is_movement(data):
    voice, stations = talker(np.random.default_rng(0), 8 * RATE, RATE), np.linspace(0, 4, 8 * RATE)
    responses = [soundfile.read(data / f"rooms/150cm-{30 * k:03}deg.flac")[0][:, :4] for k in range(5)]
    shares = [np.maximum(1 - abs(stations - k), 0) for k in range(5)]
    image = sum(
        scipy.signal.fftconvolve((voice * share)[:, None], response, axes=0)
        for share, response in zip(shares, responses, strict=True)
    )
    assert moves(recorded(0.05 * image / image.std()))


def test_no_still_talker_of_the_real_audio_is_taken_to_move(data):
    paths = sorted(data.glob("recognition/*/mixture/*.flac"))[::2]
    assert len(paths) == 36
    assert [path.name for path in paths if moves(*soundfile.read(path))] == []


@pytest.mark.parametrize("method", METHODS)
def test_a_still_talker_keeps_every_bit(method, monkeypatch):
    audio = recorded(heard("still"))[: 3 * RATE, :2]
    found = rcscme.enhance(audio, RATE, method)
    monkeypatch.setattr(following, "MOVES_BELOW", -np.inf)
    np.testing.assert_array_equal(found, rcscme.enhance(audio, RATE, method))


@pytest.mark.parametrize("method", METHODS)
def test_a_walker_is_kept_at_every_microphone_with_no_note(method):
    image = heard("walks", echo=0.3)
    audio = recorded(image, 10)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        found = rcscme.enhance(audio, RATE, method, settings={"audio.all_channels": True})
    for channel in (0, 2):
        assert sdr(found[:, channel], image[:, channel]) > sdr(audio[:, channel], image[:, channel]) + 1


def test_a_walker_is_followed_within_a_turn_and_the_other_talker_is_removed(monkeypatch):
    image = heard("walks", echo=0.3)
    audio = recorded(image + heard("elsewhere", 1, 0.3) * (TIME[:, None] > 2.5), 20)

    def score():
        tracks = rcscme.enhance(audio, RATE, "rcscme-wpe", turns=[(0, 4, "walker"), (2.5, 5, "other")])
        return sdr(tracks["walker"][: 4 * RATE], image[: 4 * RATE, 0])

    followed = score()
    monkeypatch.setattr(following, "MOVES_BELOW", -np.inf)
    assert followed > max(score(), sdr(audio[: 4 * RATE, 0], image[: 4 * RATE, 0])) + 2


@pytest.mark.parametrize("level", [0, 1e-20, 1])
def test_silence_and_bare_noise_give_a_finite_beam(level):
    parts = np.random.default_rng(0).standard_normal((129, 3, 120, 2), np.float32)
    spectra = level * parts.view(np.complex64)[..., 0]
    beam = following.tracked_beam(spectra, 62.5, 0.016, 0, [0])
    assert np.isfinite(beam.direct * beam.gain[:, None]).all()
    assert not following.moves(spectra, 62.5, 0.016)
