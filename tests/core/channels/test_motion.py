"""Talkers who move or take turns are not a faulty clock, and do not hide one."""

import numpy as np
import pytest
import soundfile

from rcscme.channels.clocks.alignment import IN_DOUBT
from tests.core.channels.hard_scenes import hard_scenes
from tests.faults import drifting, slipped, street, taken_in
from tests.scenes import scene

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
RATE = 16000


def approaching(seconds):
    """No room and next to no noise: only the rising level tells the talker's motion from drift."""
    speech, noise = scene(0, seconds, 2, snr_db=300)[0], scene(1, seconds, 2, snr_db=-200)[0]
    speech[:, 1] *= np.linspace(1, 1.2, len(speech))
    return drifting(speech, [1], 30), noise / 300


def is_unchanged(audio):
    block = taken_in(audio)
    return np.array_equal(block.samples, audio) and not block.left_out and set(block.notes) <= {IN_DOUBT}


def test_a_talker_who_comes_nearer_without_a_room_is_no_drift():
    assert taken_in(np.add(*approaching(6))).key_parts == ()


@pytest.mark.parametrize("at", [1800, 3200, -4800, -2400])
def test_another_talker_at_an_end_is_no_slip(at):
    one, other = scene(0, 4, 2, snr_db=30)[0], scene(1, 4, 2, snr_db=30)[0][:, ::-1]
    assert taken_in(np.r_[one[:at], other[at:]]).key_parts == ()


@pytest.mark.parametrize("seed", [400, 401, 402])
def test_hard_synchronous_scenes_keep_their_bits(data, seed):
    assert [
        (array, kind) for array, kind, audio, _ in hard_scenes(data, seed) if not is_unchanged(audio)
    ] == []


def test_faults_are_found_among_talkers_who_move_or_take_turns(data):
    noisy = [
        audio for array, kind, audio, _ in hard_scenes(data, 401) if array == "line" and ", 5 dB" in kind
    ]
    assert len(noisy) == 4
    for audio in noisy:
        assert "clock drift" in taken_in(drifting(audio, [2, 3], 20)).notes[0]
        assert "a slip" in taken_in(slipped(audio, [2, 3], 70000, 32)).notes[0]


def test_drift_that_a_talker_could_explain_is_only_noted_unless_devices_are_known_to_differ(data):
    scenes = {(array, kind): audio for array, kind, audio, _ in hard_scenes(data, 1001)}
    audio = drifting(scenes["line", "one talker, 30 dB"], [2, 3], 20)
    assert is_unchanged(audio)
    assert taken_in(audio).notes == (IN_DOUBT,)
    (note,) = taken_in(audio, **{"microphones.several_devices": True}).notes
    assert "(clock drift of 20 ppm) and were brought into step" in note
    (note,) = taken_in(audio, files=(2, 2)).notes
    assert "(clock drift of 20 ppm) and were brought into step" in note
    assert taken_in(audio, files=(1, 1, 1, 1)).notes == taken_in(audio, files=(4,)).notes == (IN_DOUBT,)


@pytest.mark.parametrize("channels", [2, 4])
@pytest.mark.parametrize("talker_db", [20, 10, 0, -60])
def test_a_passing_car_is_no_drift(data, channels, talker_db):
    for seed, path in enumerate(sorted(data.glob("speech/targets/*.flac"))[:3]):
        voice = soundfile.read(path, frames=4 * RATE, start=RATE // 2)[0]
        assert is_unchanged(street(voice, seed + 100, channels, talker_db))
