"""Recordings that break other tools, from the array to the output."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rcscme import InputError, enhance
from rcscme.channels.prepare import prepare
from rcscme.finish import finish
from rcscme.settings import Settings
from rcscme.signals import Block, Waveform
from tests.faults import broken, clipped, to_16_bits, with_hum, without_upper_band
from tests.scenes import scene, snr_db

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")


def paper(audio, rate=16000, **changes):
    return enhance(audio, rate, "rcscme", settings=changes)


@pytest.mark.parametrize(("channels", "rate"), [(16, 8000), (5, 16000), (3, 22050), (2, 44100), (2, 48000)])
def test_half_a_second_is_improved_at_any_rate_and_size(channels, rate):
    audio, talker = scene(0, 0.5, channels, rate)
    assert snr_db(enhance(audio, rate), talker) > snr_db(audio[:, 0], talker) + 2


@pytest.mark.parametrize(
    "spoil",
    [
        lambda audio: audio + np.array([0.4, -0.02, 0.1]),
        lambda audio: with_hum(audio, 16000),
        lambda audio: to_16_bits(audio / 1000) * 1000,
        clipped,
        without_upper_band,
    ],
    ids=["offset", "hum", "few bits", "clipped", "no upper band"],
)
def test_a_spoilt_recording_is_improved(spoil):
    audio, talker = scene()
    audio = spoil(audio)
    assert snr_db(enhance(audio, 16000), talker) > snr_db(audio[:, 0], talker) + 3


def test_a_mixture_without_noise_keeps_its_talker():
    audio, talker = scene(snr_db=300)
    assert snr_db(enhance(audio, 16000), talker) > 15


@pytest.mark.parametrize("level", [2.0**-90, 2.0**90])
def test_the_level_of_the_input_only_scales_the_output(level):
    audio = scene()[0]
    np.testing.assert_array_equal(paper(audio * level) / level, paper(audio))


@settings(max_examples=10)
@given(st.lists(st.tuples(st.sampled_from([0, 5000, 9001, 16000]), st.integers(400, 40000)), min_size=1))
def test_digital_silence_stays_silent_and_changes_nothing_else(silences):
    audio = scene(seconds=1)[0]
    places = np.repeat(*np.transpose(silences))
    output = paper(np.insert(audio, places, 0, axis=0))
    np.testing.assert_array_equal(output, np.insert(paper(audio), places, 0))


@pytest.mark.parametrize("value", [0.0, 0.3])
@pytest.mark.parametrize("method", ["rcscme", "rcscme-plus"])
def test_silence_gives_silence(value, method):
    with pytest.warns(UserWarning, match="input is silent"):
        output = enhance(np.full((9000, 4), value), 16000, method)
    np.testing.assert_array_equal(output, np.zeros(9000))


def test_a_hissing_channel_does_not_hide_the_silence_of_the_others():
    audio = np.pad(scene(channels=4)[0], ((16000, 0), (0, 0)))
    np.testing.assert_array_equal(paper(broken(audio, "hiss", 2)), paper(audio[:, [0, 1, 3]]))


@pytest.mark.parametrize("fault", ["dead", "40 dB quieter", "hiss", "crackle"])
def test_another_microphone_stands_in_for_a_broken_reference(fault):
    audio = scene(channels=4)[0]
    with pytest.warns(UserWarning, match="channel 0 .* left out; channel 1 stands in for the reference"):
        output = enhance(broken(audio, fault, 0), 16000)
    np.testing.assert_array_equal(output, enhance(audio[:, 1:], 16000))


def test_channels_that_end_early_cost_little():
    audio, talker = scene(seconds=6, channels=4)
    uneven = audio.copy()
    uneven[-7000:, 0] = uneven[-3000:, 2] = 0
    assert snr_db(paper(uneven), talker) > snr_db(paper(audio), talker) - 1


def test_every_channel_offered_has_a_column():
    audio = broken(scene(channels=5)[0], "dead", 1)
    with pytest.warns(UserWarning, match="output for channel 1 is silent"):
        output = paper(audio, **{"audio.all_channels": True, "input.channels": "3,1,0"})
    assert output.any(0).tolist() == [True, False, True]
    np.testing.assert_allclose(output[:, 0], paper(audio[:, [3, 0]]), atol=1e-6)


def test_a_faint_channel_that_is_needed_keeps_its_level_in_the_output():
    audio, talker = scene(channels=2)
    assert snr_db(100 * paper(audio * [0.01, 1]), talker) > snr_db(paper(audio), talker) - 0.5


@pytest.mark.parametrize("gains", [(1, 1), (1, -0.5, 2), (0, 1, 0)])
def test_one_distinct_channel_is_refused(gains):
    with pytest.raises(InputError, match=r"only one distinct channel.*channel \d (duplicates|is dead)"):
        enhance(scene()[0][:, :1] * gains, 16000)


def test_a_moment_of_sound_amid_silence_is_refused():
    with pytest.raises(InputError, match="too short"):
        enhance(np.pad(scene()[0][:800], ((9000, 9000), (0, 0))), 16000)


@pytest.mark.parametrize("value", [np.nan, np.inf, -1e300])
def test_samples_that_are_not_finite_are_refused_unless_their_channel_is_left_out(value):
    audio = scene()[0]
    audio[77, 2] = value
    with pytest.raises(InputError, match="Channel 2 has NaN or infinite"):
        paper(audio)
    np.testing.assert_array_equal(paper(audio, input={"channels": "0,1"}), paper(audio[:, :2]))


@pytest.mark.parametrize("method", ["rcscme-plus", "rcscme", "ilrma"])
def test_noise_alone_comes_out_no_louder_and_with_a_warning(method):
    audio = scene(seconds=4, snr_db=-200)[0]
    with pytest.warns(UserWarning, match="no talker stands out"):
        assert enhance(audio, 16000, method).std() <= audio[:, 0].std()


def finished(estimate_of):
    audio, defaults = scene()[0], Settings()
    signal = prepare(Block(audio, 16000), defaults.input)
    return audio, finish(signal, Waveform(estimate_of(signal.samples[:1])), defaults.audio).samples


def test_an_estimate_louder_than_the_input_is_turned_down():
    audio, output = finished(lambda heard: 3 * heard)
    assert 0.99 < output.std() / audio[:, 0].std() <= 1


def test_an_estimate_that_is_not_finite_is_refused():
    with pytest.raises(InputError, match="no finite output"):
        finished(lambda heard: np.where(heard > 2, np.nan, heard))
