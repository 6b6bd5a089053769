import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rcscme import InputError, enhance
from tests.meetings import EVERY_METHOD, RATE, SEATS, TURNS, meeting, span_of, turn_snrs
from tests.scenes import snr_db

QUICK = {"ilrma.iterations": 15}

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


@pytest.fixture(scope="module")
def healthy():
    return meeting()


def gains(audio, sounds, spoken, labelled=None, method="rcscme-plus", **settings):
    """Each turn's SNR over the microphone's, in dB."""
    tracks = enhance(audio, RATE, method, settings=settings, turns=labelled or spoken)
    heard = turn_snrs({turn[2]: audio[:, 0] for turn in spoken}, spoken, sounds)
    return turn_snrs(tracks, spoken, sounds) - heard


# WPE takes part of these steady synthetic voices for their own echo.
@pytest.mark.parametrize(
    ("method", "least"), [("rcscme-plus", 6), ("rcscme-wpe", 3), ("gss", 6), ("rcscme", 6)]
)
def test_each_track_holds_its_talker_through_the_overlaps(healthy, method, least):
    assert gains(*healthy, TURNS, method=method).min() > least


@pytest.mark.parametrize("method", EVERY_METHOD)
def test_every_method_takes_turns(method):
    turns = [(0.2, 1.8, "A"), (1.2, 2.8, "B")]
    assert gains(*meeting(turns, 3, channels=3), turns, method=method, **QUICK).mean() > 2


def test_tracks_have_the_whole_length_the_callers_labels_and_silence_outside_the_turns(healthy):
    turns = np.array([(start, end, ord(speaker)) for start, end, speaker in TURNS])
    tracks = enhance(healthy[0], RATE, turns=turns)
    assert list(tracks) == [65, 66, 67]
    assert {(track.shape, track.dtype.name) for track in tracks.values()} == {((14 * RATE,), "float32")}
    assert not tracks[67][: round(5.6 * RATE)].any()
    assert not tracks[67][round(9.4 * RATE) :].any()
    every = enhance(healthy[0], RATE, settings={"audio.all_channels": True}, turns=turns[::-1])
    assert every[66].shape == (14 * RATE, 4)
    np.testing.assert_allclose(every[66][:, 0], tracks[66], atol=1e-6)


def test_turns_that_are_off_by_300_ms_lose_no_speech(healthy):
    off = [(start + 0.3 * (-1) ** n, end - 0.3, speaker) for n, (start, end, speaker) in enumerate(TURNS)]
    assert gains(*healthy, TURNS, off).min() > 5


def test_a_missed_turn_spoils_no_other(healthy):
    audio, sounds = healthy
    assert gains(audio, sounds[:2] + sounds[3:], TURNS[:2] + TURNS[3:]).min() > 0


def test_a_turn_under_the_wrong_name_holds_who_speaks_in_it(healthy):
    wrong = [*TURNS[:2], (6.0, 9.0, "C"), (8.5, 11.5, "A"), (10.5, 13.5, "C")]
    assert gains(*healthy, wrong).min() > 6


@pytest.mark.parametrize("method", ["rcscme-plus", "gss"])
def test_talkers_who_change_seats_are_followed(method):
    assert gains(*meeting(seats=[SEATS[name] for name in "ABCBC"]), TURNS, method=method).min() > 6


def test_there_may_be_more_talkers_than_microphones():
    turns = [(start, end, speaker) for (start, end, _), speaker in zip(TURNS, "ABCDE", strict=True)]
    assert gains(*meeting(turns, channels=2), turns).min() > 3


@pytest.mark.parametrize("inside", [(2.0, 2.3, "B"), (1.5, 3.0, "B")], ids=["300 ms", "never alone"])
def test_a_talker_who_only_interrupts_is_found(inside):
    turns = [(0.5, 5.0, "A"), inside]
    assert gains(*meeting(turns, 6), turns)[1] > 6


def test_a_monologue_over_several_chunks_has_no_seams():
    turns = [(0.0, 30.0, "A")]
    audio, (sound,) = meeting(turns, 30, channels=3, noise_db=-5)
    track = enhance(audio, RATE, settings={"turns.stretch_s": 8, "turns.context_s": 3}, turns=turns)["A"]
    seconds = [span_of((start - 0.5, start + 0.5)) for start in range(1, 30)]
    assert min(snr_db(track[s], sound[s]) - snr_db(audio[s, 0], sound[s]) for s in seconds) > 3


def test_digital_silence_and_a_dead_channel_move_no_turn(healthy):
    audio, gap = healthy[0] * np.float32([1, 1, 0, 1]), np.zeros((2 * RATE, 4), np.float32)
    later = [(start + 2, end + 2, speaker) for start, end, speaker in TURNS]
    with pytest.warns(UserWarning, match=r"channel 2 is dead.*no speech was found in the turns of D at 0\.5"):
        tracks = enhance(np.concatenate([gap, audio]), RATE, turns=[(0.5, 1.5, "D"), *later])
    assert not tracks["D"].any()
    assert turn_snrs(tracks, later, healthy[1]).min() > 10


def test_a_turn_without_speech_is_named():
    audio, _ = meeting(TURNS[:2], 11)
    with pytest.warns(UserWarning, match=r"^no speech was found in the turns of C at 8 to 10 s$"):
        enhance(audio, RATE, turns=[*TURNS[:2], (8, 10, "C")])


def test_talkers_with_the_same_turns_get_a_note():
    turns = [(0.5, 3.0, "A"), (0.5, 3.0, "B")]
    with pytest.warns(UserWarning, match="may not be told apart"):
        enhance(meeting(turns, 4)[0], RATE, turns=turns)


def test_turns_past_the_end_are_cut_and_named(healthy):
    with pytest.warns(UserWarning, match="ends at 14 s.*B at 10.5 to 1e.09 s, D at 20 to 30 s"):
        tracks = enhance(healthy[0], RATE, turns=[*TURNS[:4], (10.5, 1e9, "B"), (20, 30, "D")])
    assert turn_snrs(tracks, TURNS, healthy[1]).min() > 10
    assert not tracks["D"].any()


@pytest.mark.parametrize(
    ("turns", "cause"),
    [
        ([], "is empty"),
        ("meeting.rttm", "is a str"),
        ({"A": [(0, 1)]}, "is a dict"),
        ([(0, 1, "A"), ("B", 1, 2)], r"turns\[1\] is \('B', 1, 2\).*\(start, end, speaker\)"),
        ([(0, float("nan"), "A")], r"turns\[0\]"),
        ([(3, 1, "A")], "the end, not the duration"),
        ([(500, 4000, "A")], "No turn lies within the audio, which has 14 s"),
    ],
)
def test_unusable_turns_are_refused_with_the_cause(healthy, turns, cause):
    with pytest.raises(InputError, match=cause):
        enhance(healthy[0], RATE, turns=turns)


def test_copies_of_one_channel_and_an_output_chosen_by_hand_are_refused(healthy):
    with pytest.raises(InputError, match="only one distinct channel"):
        enhance(healthy[0][:, [0, 0]], RATE, turns=TURNS)
    with pytest.raises(InputError, match=r"scm\.target"):
        enhance(healthy[0], RATE, settings={"scm.target": 0}, turns=TURNS)


@given(
    st.lists(st.tuples(st.floats(0, 1.4), st.floats(1e-5, 2), st.sampled_from("ABC")), max_size=5),
    st.sampled_from(["rcscme-wpe", "gss", "ilrma"]),
    st.floats(0, 1),
)
def test_any_turns_give_finite_tracks_of_the_whole_length(healthy, turns, method, silent_s):
    audio = healthy[0][RATE : 5 * RATE // 2, :3].copy()
    audio[: round(silent_s * RATE)] = 0
    turns = [(0.2, 0.3, "A"), *((start, start + length, speaker) for start, length, speaker in turns)]
    turns.append((1.3, 1.4, "B"))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        tracks = enhance(audio, RATE, method, settings={"ilrma.iterations": 3}, turns=turns)
    for track in tracks.values():
        assert track.shape == (len(audio),)
        assert np.abs(track).max() < 4 * np.abs(audio).max()


def test_gss_without_turns_keeps_one_talker_and_says_what_it_wants():
    audio, (sound,) = meeting([(0, 4, "A")], 4, noise_db=0)
    with pytest.warns(UserWarning, match="gss was given no turns.*--rttm"):
        assert snr_db(enhance(audio, RATE, "gss"), sound) > 3
