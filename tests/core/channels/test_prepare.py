import numpy as np
import pytest
import soundfile
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.signal import fftconvolve

from rcscme.channels.prepare import prepare
from rcscme.settings import InputSettings
from rcscme.signals import Block
from tests.faults import (
    CHANNEL_FAULTS,
    COPY_FAULTS,
    broken,
    clipped,
    to_16_bits,
    with_hum,
    without_upper_band,
)
from tests.scenes import scene, snr_db

seeds = st.integers(0, 1000)
rates = st.sampled_from([8000, 16000, 22050, 44100, 48000])


def prepared(audio, rate=16000, channels=None):
    return prepare(Block(audio, rate), InputSettings(channels))


@given(seeds, st.integers(2, 16), rates, st.integers(-30, 30))
def test_a_healthy_recording_changes_in_level_alone(seed, channels, rate, decades):
    audio = scene(seed, 0.5, channels, rate)[0] * 10.0**decades
    signal = prepared(audio, rate)
    assert signal.notes == ()
    assert np.mean(signal.samples**2) == pytest.approx(1, rel=1e-4)
    np.testing.assert_allclose(signal.samples.T.astype(float) * signal.gain, audio, rtol=1e-5)


@pytest.mark.parametrize("fault", CHANNEL_FAULTS)
@given(seed=seeds, channels=st.integers(3, 6), place=st.integers(0, 5))
@example(seed=128, channels=3, place=0)  # its noise follows the others by chance
def test_a_broken_channel_is_as_if_never_offered(fault, seed, channels, place):
    audio, bad = scene(seed, 1, channels, 8000)[0], place % channels
    signal = prepared(broken(audio, fault, bad, seed), 8000)
    others = tuple(channel for channel in range(channels) if channel != bad)
    assert tuple(signal.channel) == others
    np.testing.assert_array_equal(signal.samples, prepared(audio, 8000, others).samples)
    (note,) = signal.notes
    assert note.startswith(f"channel {bad} ")
    assert "; " not in note


@pytest.mark.parametrize("fault", COPY_FAULTS)
@pytest.mark.parametrize("bad", range(4))
def test_one_of_the_channels_that_depend_on_each_other_is_dropped(fault, bad):
    signal = prepared(broken(scene(channels=4)[0], fault, bad))
    assert len(signal.channel) == 3
    assert np.linalg.cond(signal.samples) < 10
    assert ("is a mix of" if fault == "mix of others" else "duplicates") in signal.notes[0]


def test_of_two_copies_the_faint_one_goes():
    audio = scene()[0]
    assert prepared(np.c_[audio[:, 1] / 100, audio]).channel.tolist() == [1, 2, 3]


def test_several_faults_at_once():
    audio = scene(channels=7)[0]
    for channel, fault in enumerate(["loud hiss", "dead", "crackle", "40 dB quieter"]):
        audio = broken(audio, fault, channel, seed=channel)
    assert prepared(np.c_[audio, audio[:, 5]]).channel.tolist() == [4, 5, 6]


def test_a_channel_that_crackles_over_its_sound_is_dropped():
    audio = scene(channels=4)[0]
    audio[::3000, 1] += 5
    assert prepared(audio).notes == ("channel 1 crackles and was left out",)


def test_a_click_that_every_microphone_hears_is_no_fault():
    audio = scene(channels=4)[0]
    for channel in range(4):
        audio[40 * channel :: 3000, channel] += 5
    assert prepared(audio).notes == ()


@pytest.mark.parametrize("gains", [(1, 0.01), (100, 1, 1), (0.3, 1, 3)])
def test_unequal_gains_cost_no_channel(gains):
    audio = scene(channels=len(gains))[0] * gains
    signal = prepared(audio)
    restored = signal.samples.T * signal.gain * np.array(signal.trims or 1.0)
    np.testing.assert_allclose(restored, audio, rtol=1e-5)
    assert np.ptp(20 * np.log10(signal.samples.std(1))) < 21


def test_channels_that_share_nothing_are_kept_with_a_warning():
    signal = prepared(np.random.default_rng(0).standard_normal((16000, 3)))
    assert len(signal.channel) == 3
    assert "share no sound" in signal.notes[0]


def test_a_short_gap_is_filled_in_from_the_other_channels():
    whole = scene(snr_db=20)[0]
    audio = whole.copy()
    gap = max(
        (slice(start, start + 500) for start in range(0, 31000, 500)), key=lambda part: whole[part].std()
    )
    audio[gap, 1] = 0
    signal = prepared(audio)
    assert signal.notes == ("gaps or clicks in channel 1 were filled in from the others",)
    assert snr_db(signal.samples[1, gap] * signal.gain, whole[gap, 1]) > 10


def test_clipping_is_noted_and_its_flat_tops_are_not_taken_for_silence():
    audio = scene()[0]
    audio[1000:2000] = 1
    signal = prepared(clipped(audio))
    assert signal.notes == ("the input is clipped",)
    assert signal.samples.shape[1] == len(audio)


def test_no_channel_of_the_real_recordings_is_touched(data):
    recordings = [soundfile.read(path)[0] for path in sorted(data.glob("scenes/*/mixture/*.flac"))]
    recordings.append(np.stack([soundfile.read(path)[0] for path in sorted(data.glob("kinect/*_c?.wav"))], 1))
    assert len(recordings) == 73
    assert [note for audio in recordings for note in prepared(audio).notes] == []


@pytest.mark.parametrize(
    "spoil",
    [
        lambda audio: with_hum(audio, 16000),
        without_upper_band,
        lambda audio: to_16_bits(audio / 1000),
        clipped,
    ],
)
def test_a_fault_of_the_whole_recording_costs_no_channel(data, spoil):
    for path in sorted(data.glob("scenes/*/mixture/*.flac"))[::9]:
        audio = soundfile.read(path)[0]
        assert len(prepared(spoil(audio)).channel) == audio.shape[1]


@pytest.mark.parametrize("snr", [-5, 10, 100])
def test_distant_microphones_stay_beside_a_close_pair(data, snr):
    speech = soundfile.read(min(data.glob("speech/targets/*.flac")), frames=96000)[0]
    near, *far = (soundfile.read(path)[0] for path in sorted(data.glob("rooms/*.flac"))[::9])
    # Responses to other places stand for other positions, the last 15 ms further away.
    responses = np.c_[near[:, :2], far[0][:, 0], far[1][:, 0], np.roll(far[2][:, 0], 240)]
    audio = fftconvolve(speech[:, None], responses, axes=0)
    audio += np.random.default_rng(0).normal(0, audio.std() * 10 ** (-snr / 20), audio.shape)
    assert prepared(audio).channel.tolist() == [0, 1, 2, 3, 4]
