"""More than 16 channels, a device's own processed channel, and mono recordings."""

import numpy as np
import pytest
import soundfile
from scipy.signal import fftconvolve

from rcscme import InputError, enhance
from tests import runs
from tests.faults import broken, denoised, drifting, taken_in
from tests.scenes import scene

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
RATE, PASS_MONO = 16000, {"microphones.pass_mono": True}


def with_noisy_channels(noisy, channels=20, seconds=2):
    audio = scene(0, seconds, channels, 8000, snr_db=15)[0]
    audio[:, noisy] += np.random.default_rng(0).normal(0, audio.std(), (len(audio), len(noisy)))
    return audio


def test_the_noisiest_channels_past_16_are_left_out_whatever_their_gain():
    audio = with_noisy_channels([1, 7, 8, 19]) * np.geomspace(0.5, 2, 20)
    note = "channels 1, 7, 8 and 19 were left out to keep the 16 clearest of 20 channels"
    with pytest.warns(UserWarning, match=note):
        output = enhance(audio, 8000, "ilrma")
    np.testing.assert_array_equal(output, enhance(np.delete(audio, [1, 7, 8, 19], 1), 8000, "ilrma"))


def test_broken_channels_go_first_and_a_working_reference_stays():
    audio = broken(broken(with_noisy_channels([0, 3], 19), "crackle", 5), "dead", 9)
    assert taken_in(audio, 8000).left_out == (3, 5, 9)


def test_every_block_of_a_long_recording_uses_the_same_channels():
    audio = np.r_[with_noisy_channels([4], 17, 14), with_noisy_channels([6], 17, 4)]
    spans = (slice(0, 8000), slice(len(audio) - 8000, len(audio)))
    assert [taken_in(audio, 8000, span).left_out for span in spans] == [(4,), (4,)]


@pytest.mark.parametrize(("place", "latency"), [(0, 0), (0, 900), (4, 130)])
def test_a_processed_channel_is_as_if_never_offered(place, latency):
    audio = scene(seconds=3, channels=4)[0]
    board = np.insert(audio, place, 3 * denoised(audio, latency=latency), axis=1)
    with pytest.warns(UserWarning, match=f"channel {place} is the device's own denoised output"):
        output = enhance(np.c_[board, np.zeros(len(board))], RATE, "rcscme")
    np.testing.assert_array_equal(output, enhance(audio, RATE, "rcscme"))
    assert taken_in(board, **{"microphones.drop_processed": False}).left_out == ()


def test_a_processed_channel_hides_no_drift():
    audio = scene(seconds=6, channels=4)[0]
    block = taken_in(np.c_[denoised(audio[:, :2]), drifting(audio, [2, 3], 60)])
    assert block.left_out == (0,)
    assert block.notes[1].startswith("channels 3 and 4 were out of step with channel 1")


def test_a_close_talking_microphone_is_not_taken_for_a_processed_channel():
    audio, talker = scene(seconds=3, channels=4)
    noise = scene(1, 3, 2, snr_db=-200)[0][:, 0]
    assert taken_in(np.c_[np.roll(talker, -60) + noise / 30, audio]).key_parts == ()


def test_real_close_talking_microphones_stay(data):
    kinect = [soundfile.read(path)[0] for path in sorted(data.glob("kinect/*.wav"))]
    shortest = min(map(len, kinect))
    assert taken_in(np.stack([channel[:shortest] for channel in kinect], 1)).left_out == ()
    for path in sorted(data.glob("recognition/*/mixture/*.flac"))[::12]:
        mixture, dry = (soundfile.read(each)[0] for each in (path, path.parents[1] / "dry" / path.name))
        leak = fftconvolve(mixture[:, 0], np.random.default_rng(0).normal(0, 0.002, 400))[: len(dry)]
        assert taken_in(np.c_[dry + leak, mixture]).key_parts == ()


@pytest.mark.parametrize("length", [3, 1000, 9 * RATE])
@pytest.mark.parametrize("copies", [1, 2])
def test_a_mono_recording_is_passed_on_only_on_request(length, copies):
    mono = scene(seconds=9)[0][-length:, 0]
    audio = np.stack([mono] * copies, 1)
    with pytest.raises(InputError, match=r"mono|too short"):
        enhance(audio, RATE, "ilrma")
    if copies == 1 or length > RATE:
        with pytest.warns(UserWarning, match="mono and was passed on unenhanced"):
            output = enhance(audio, RATE, "ilrma", settings=PASS_MONO | {"blocks.length_s": 6})
        np.testing.assert_allclose(output, mono, atol=1e-6)


def test_passing_mono_on_changes_no_other_recording_and_overrides_the_chosen_channels():
    audio = scene()[0]
    assert taken_in(audio, **PASS_MONO).key_parts == ()
    with pytest.warns(UserWarning, match="mono"):
        output = enhance(audio[:, 0], RATE, "ilrma", settings=PASS_MONO | {"input.channels": "1,2"})
    np.testing.assert_allclose(output, audio[:, 0], atol=1e-6)


def test_a_corrected_recording_never_meets_its_uncorrected_stores(tmp_path, prefect_server):
    corpus, output = runs.make_corpus(tmp_path, count=1), tmp_path / "out"
    soundfile.write(corpus / "drifts.wav", drifting(scene(1, 3, 4)[0], [2, 3], 100), RATE)
    soundfile.write(corpus / "mono.wav", scene(2, 1)[0][:, 0], RATE)
    runs.run(corpus, output, settings={"microphones.align": False})
    before = runs.audio(output)
    assert runs.rows(output)["mono"]["status"] == "failed"

    assert runs.computed(runs.run(corpus, output, settings=PASS_MONO))["ilrma"] == 2
    after, rows = runs.audio(output), runs.rows(output)
    assert after["0.wav"] == before["0.wav"]
    assert after["drifts.wav"] != before["drifts.wav"]
    assert "channels 2 and 3 were out of step" in rows["drifts"]["message"]
    assert "mono and was passed on" in rows["mono"]["message"]
    np.testing.assert_array_equal(
        *(soundfile.read(each / "mono.wav")[0] for each in (corpus, output / "audio"))
    )
