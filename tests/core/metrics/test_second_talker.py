import numpy as np
import pytest

from rcscme.metrics.second_talker import SECOND_TALKER, second_talker_notes
from rcscme.signals import Signal
from tests.meetings import RATE, meeting, span_of

TURNS = [(0, 3, "A"), (3.5, 5.5, "B"), (6, 8, "A")]


def notes(heard, estimate):
    signal = Signal(heard[None], np.array([0]), (0,), RATE, 1.0, ())
    return second_talker_notes(signal, 0, estimate.astype(np.float32))


@pytest.fixture(scope="module")
def talkers():
    """The microphone, and each talker alone."""
    audio, sounds = meeting(TURNS, 8)
    alone = {"A": np.zeros(len(audio)), "B": np.zeros(len(audio))}
    for turn, sound in zip(TURNS, sounds, strict=True):
        alone[turn[2]][span_of(turn)] = sound
    return audio[:, 0], alone["A"], alone["B"]


def test_a_removed_talker_is_noted_and_a_kept_one_is_not(talkers):
    heard, first, second = talkers
    assert notes(heard, first) == (SECOND_TALKER,)
    assert notes(heard, first + second) == ()


def test_removed_bursts_of_noise_and_the_talkers_own_echo_are_no_talker(talkers):
    heard, first, second = talkers
    bursts = np.abs(second) * np.random.default_rng(0).standard_normal(len(second))
    assert notes((heard - second + bursts).astype(np.float32), first) == ()
    echo = 0.7 * np.roll(first, RATE // 8)
    assert notes((heard - second + echo).astype(np.float32), first) == ()
