import numpy as np
import pytest
import soundfile
from scipy.signal import fftconvolve

from rcscme import InputError
from rcscme.diarisation import linking
from rcscme.diarisation.talkers import NO_SPEECH, diarise_recording
from rcscme.diarisation.windows import plan_windows
from rcscme.meetings.turns import Turn
from rcscme.settings import Settings
from tests.core.diarisation.rooms import RATE, TURNS, arriving, conversation, der, talkers


def diarised(audio, rate=RATE, speakers=None):
    return diarise_recording(lambda start, stop: audio[start:stop], audio.shape, rate, Settings(), speakers)


@pytest.mark.parametrize(
    ("channels", "across", "rate"), [(4, 0.1, 8000), (4, 0.04, 16000), (4, 1.0, 8000), (2, 0.15, 22050)]
)
def test_talkers_and_their_overlaps_are_found_with_any_array(channels, across, rate):
    found = diarised(conversation(channels=channels, across=across, rate=rate), rate).turns()
    assert [turn.speaker for turn in found] == ["speaker1", "speaker2", "speaker3", "speaker1"]
    assert der(TURNS, found) < 0.03


def test_a_clip_of_five_seconds_keeps_a_talker_who_says_a_few_words():
    turns = [Turn(0.3, 3.3, "A"), Turn(3.6, 4.6, "B")]
    found = diarised(conversation(turns, 5)).turns()
    assert talkers(found) == 2
    assert der(turns, found) < 0.03


@pytest.mark.parametrize("talker", ["05", "11"])
def test_a_talker_who_walks_there_and_back_with_pauses_is_one(data, talker):
    said = [soundfile.read(data / f"conversations/speech/{talker}-0{number}.flac")[0] for number in range(3)]
    sound = np.concatenate(said)[:128000]
    sound = sound / sound.std() * (np.arange(len(sound)) % 40000 < 28000)
    step = 20 * (1 - abs(np.linspace(-1, 1, len(sound))))
    audio = sum(arriving(sound * (1 - abs(step - k)).clip(0), 0.5 + k / 12, 4, 0.1, 16000) for k in range(21))
    audio += 0.1 * np.random.default_rng(0).standard_normal(audio.shape)
    assert talkers(diarised(0.03 * audio, 16000).turns()) == 1


def test_a_long_recording_is_linked_in_batches_and_outlasts_a_dead_channel(monkeypatch):
    monkeypatch.setattr(linking, "_BATCH", 3)
    turns = [
        Turn(1, 5, "C"),
        *(Turn(6 + 5 * n, 10 + 5 * n, "AB"[n % 2]) for n in range(10)),
        Turn(57, 61, "C"),
    ]
    audio = conversation(turns, 62)
    audio[38 * RATE :, 1] = 0
    found = diarised(audio)
    assert der(turns, found.turns()) < 0.03
    assert any("channel 1 is dead" in note for note in found.channel_notes)


def test_times_count_digital_silence():
    audio = conversation()
    gap, at = np.zeros((3 * RATE, 4), np.float32), round(7.8 * RATE)
    later = [Turn(start + 3 * (start > 7.8), end + 3 * (start > 7.8), who) for start, end, who in TURNS]
    assert der(later, diarised(np.concatenate([audio[:at], gap, audio[at:]])).turns()) < 0.03


@pytest.mark.parametrize("speakers", [1, 2, 3])
def test_a_given_number_of_speakers_is_kept_to(speakers):
    assert talkers(diarised(conversation(), speakers=speakers).turns()) == speakers


def test_more_speakers_than_can_be_found_give_a_note():
    found = diarised(conversation(TURNS[:1], 5), speakers=3)
    assert found.notes == ("only 1 of the 3 talkers could be told apart",)


@pytest.mark.parametrize("audio", [conversation([], 6), conversation([], 0.3), np.zeros((RATE * 3, 2))])
def test_noise_and_silence_have_no_turns(audio):
    found = diarised(audio)
    assert (found.turns(), found.notes[-1]) == ([], NO_SPEECH)


def test_one_usable_channel_is_refused():
    with pytest.raises(InputError, match="only one usable channel"):
        diarised(conversation(seconds=14, channels=2) * np.float32([1, 0]))


@pytest.mark.parametrize("seconds", [0.25, 25.9, 26.1, 3600.7])
def test_windows_share_out_every_sample_and_stay_short(seconds):
    windows = plan_windows(length := round(seconds * 44100), 44100)
    assert [each.own.start for each in windows] + [length] == [0] + [each.own.stop for each in windows]
    assert max(each.heard.stop - each.heard.start for each in windows) < 30.1 * 44100


def test_a_meeting_of_real_voices(data):
    lines = [line.split() for line in (data / "meetings/rttm").read_text().splitlines()]
    truth = [Turn(float(x[3]), float(x[3]) + float(x[4]), x[7]) for x in lines if x[1] == "meeting0"]
    found = diarised(*soundfile.read(data / "meetings/meeting0.flac", dtype="float32")).turns()
    assert talkers(found) == 3
    assert der(truth, found) < 0.04


@pytest.mark.parametrize(
    "speaking",
    [
        pytest.param([("02", "far-a"), ("07", "near-a")] * 2, id="two sit in line"),
        pytest.param(
            [("02", "far-a"), ("07", "near-b")] * 2 + [("02", "far-b"), ("07", "near-b"), ("02", "far-b")],
            id="one takes the seat behind the other",
        ),
    ],
)
def test_voices_and_distances_decide_where_directions_mislead(data, speaking):
    audio, truth, folder = np.zeros(((3 + 5 * len(speaking)) * 16000, 4)), [], data / "conversations"
    for number, (talker, seat) in enumerate(speaking):
        speech = soundfile.read(folder / f"speech/{talker}-0{number}.flac")[0][:72000]
        room = soundfile.read(folder / f"rooms/medium-{seat}.flac")[0][:, ::2]
        image = fftconvolve(speech[:, None], room, axes=0)
        audio[(1 + 5 * number) * 16000 :][: len(image)] += image / image.std()
        truth.append(Turn(1 + 5 * number, 1 + 5 * number + len(speech) / 16000, talker))
    audio += 0.1 * np.random.default_rng(0).standard_normal(audio.shape)
    found = diarised(0.03 * audio, 16000).turns()
    assert talkers(found) == 2
    assert der(truth, found) < 0.05


def in_room(data, speech, seat):
    image = fftconvolve(speech[:, None], soundfile.read(data / f"rooms/{seat}.flac")[0], axes=0)
    return image[: len(speech)] / image.std()


def test_a_turn_under_a_louder_talker_is_found_and_clatter_makes_none(data):
    truth = [Turn(1, 5, "07"), Turn(6, 10, "02"), Turn(11, 15, "02"), Turn(11.5, 14.5, "07")]
    clatter = soundfile.read(data / "noise/clatter.wav")[0][: 20 * 16000]
    audio = 0.2 * in_room(data, clatter, "200cm-240deg")
    for number, (start, end, talker) in enumerate(truth):
        speech = soundfile.read(data / f"conversations/speech/{talker}-0{number}.flac")[0]
        seat, level = {"02": ("150cm-000deg", 1), "07": ("150cm-120deg", 0.2)}[talker]
        image = level * in_room(data, speech[: round((end - start) * 16000)], seat)
        audio[round(start * 16000) :][: len(image)] += image
    audio += 0.02 * np.random.default_rng(0).standard_normal(audio.shape)
    found = diarised(0.03 * audio, 16000).turns()
    print(found)
    assert talkers(found) == 2
    assert der(truth, found) < 0.05


@pytest.mark.parametrize("name", ["10-babble", "16-cafe"])
def test_one_talker_in_a_crowd_is_one(data, name):
    assert talkers(diarised(*soundfile.read(data / f"recognition/noisy/mixture/{name}.flac")).turns()) == 1
