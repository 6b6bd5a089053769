"""A microphone for each talker."""

import numpy as np
import pytest

import rcscme
from rcscme.meetings.close_talk import own_channels
from tests.meetings import RATE, meeting, span_of
from tests.scenes import snr_db, talker

TURNS = [(0.5, 3.0, "A"), (2.3, 5.0, "B"), (5.5, 8.0, "A"), (6.5, 7.2, "C")]


def microphones(leak_db, noise_db):
    """A channel for each of A, B and C, and the talkers alone. C only ever speaks over A."""
    random, clean = np.random.default_rng(0), np.zeros((9 * RATE, 3))
    for turn in TURNS:
        voice = talker(random, len(clean[span_of(turn)]), RATE)
        clean[span_of(turn), "ABC".index(turn[2])] = 0.05 * voice / voice.std()
    leaked = sum(np.roll(clean, (9 * step, step), (0, 1)) for step in (1, 2)) * 10 ** (leak_db / 20)
    return clean + leaked + random.normal(0, 0.05 * 10 ** (noise_db / 20), clean.shape), clean


def in_samples(turns):
    return np.array([(start * RATE, end * RATE, "ABC".index(who)) for start, end, who in turns], int)


@pytest.mark.parametrize(
    ("leak_db", "noise_db", "method"),
    [
        (-15, -30, "rcscme-plus"),
        (-15, -30, "rcscme"),
        (-25, -40, "rcscme-wpe"),
        (-25, -40, "gss"),
        (-200, -45, "rcscme-plus"),
        (-200, -200, "rcscme-plus"),
    ],
)
def test_each_talker_is_no_worse_than_their_own_channel(leak_db, noise_db, method):
    audio, clean = microphones(leak_db, noise_db)
    audio = np.round(audio * 2**15) / 2**15
    tracks = rcscme.enhance(audio, RATE, turns=TURNS, method=method)
    for turn in TURNS:
        own = span_of(turn), "ABC".index(turn[2])
        assert snr_db(tracks[turn[2]][own[0]], clean[own]) > snr_db(audio[own], clean[own]) - 0.1, turn


def test_leakage_into_a_lapel_microphone_is_reduced():
    audio, clean = microphones(-12, -40)
    track, own = rcscme.enhance(audio, RATE, turns=TURNS)["B"], span_of(TURNS[1])
    assert snr_db(track[own], clean[own, 1]) > snr_db(audio[own, 1], clean[own, 1]) + 3


def test_a_talker_who_has_a_chunk_to_themselves_keeps_their_channel():
    audio = microphones(-20, -40)[0][3 * RATE : round(5.5 * RATE)]
    assert own_channels(audio, RATE, in_samples([(0, 2, "A")])) == (1,)


@pytest.mark.parametrize("gains", [[1, 1, 1, 1], [1, 10, 1, 1], [0.1, 1, 1, 1], [1, 0, 0, 1]])
def test_an_array_has_no_own_channels_whatever_its_gains(gains):
    assert own_channels(meeting(TURNS, 9)[0] * gains, RATE, in_samples(TURNS)) == ()


def test_all_channels_stay_in_their_order():
    audio, clean = microphones(-15, -40)
    track = rcscme.enhance(audio, RATE, turns=TURNS, method="ilrma", settings={"audio.all_channels": True})[
        "B"
    ]
    assert snr_db(track[span_of(TURNS[1]), 1], clean[span_of(TURNS[1]), 1]) > 5
