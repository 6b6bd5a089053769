"""rcscme-wpe as a whole: its graph, what comes out, and the promises of docs/recordings.md."""

import itertools

import numpy as np
import pytest
import scipy.signal
import soundfile

import rcscme
from rcscme.methods import find_method
from rcscme.metrics.blind import NO_TALKER_BELOW
from rcscme.metrics.sdr import stoi
from rcscme.signals import Block
from rcscme.steps import in_order, recipe_keys, run_steps
from tests import faults
from tests.scenes import scene, snr_db

RATE = 16000
METHOD = find_method("rcscme-wpe")

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def enhance(audio, rate=RATE, changes=None):
    return rcscme.enhance(audio, rate, METHOD.name, settings=changes)


def judged(audio):
    return run_steps(METHOD.build(METHOD.settings()), Block(audio, RATE))


def keys(changes=None):
    return {
        step.name: key for step, key in recipe_keys(in_order(METHOD.build(METHOD.settings(changes)))).items()
    }


@pytest.mark.parametrize(
    ("changes", "first_changed"),
    [
        ({"em.iterations": 20}, "em"),
        ({"wpd.windows_ms": "64,32"}, "wpd"),
        ({"wpd.gain_floor": 1}, "wpd"),
    ],
)
def test_a_late_setting_changes_no_earlier_step(changes, first_changed):
    old, new = keys(), keys(changes)
    assert next(name for name in old if old[name] != new[name]) == first_changed


@pytest.mark.parametrize(
    "changes",
    [
        {"wpe.enabled": False},
        {"wpe.taps": 32, "wpe.delay": 16},
        {"wpd.windows_ms": 16},
        {"wpd.windows_ms": "256,64,64"},
        {"wpd.gain_floor": 0},
        {"wpd.gain_floor": 1},
        {"resolutions.enabled": False},
        {"gate.enabled": False},
    ],
    ids=str,
)
def test_each_setting_has_an_effect_and_keeps_the_talker(changes):
    mixture, target = scene()
    output = enhance(mixture, changes=changes)
    assert snr_db(output, enhance(mixture)) < 60
    assert snr_db(output, target) > 4


@pytest.mark.parametrize(
    ("channels", "rate"), [(2, 16000), (3, 4000), (3, 8000), (4, 44100), (2, 48000), (16, 16000)]
)
def test_the_talker_comes_out_in_time_and_at_their_level(channels, rate):
    mixture, target = scene(1, 2, channels, rate)
    output = enhance(mixture, rate)
    assert np.argmax(scipy.signal.correlate(output, target)) == len(target) - 1
    assert output @ target / (target @ target) == pytest.approx(1, abs=0.25)
    assert snr_db(output, target) > 6


@pytest.mark.filterwarnings("ignore:.*no talker")
@pytest.mark.parametrize(("seconds", "channels"), list(itertools.product((0.25, 1), (2, 6, 16))))
def test_short_clips_are_no_worse_than_the_microphone(seconds, channels):
    mixture, target = scene(2, seconds, channels)
    assert snr_db(enhance(mixture), target) > snr_db(mixture[:, 0], target)


def test_all_channels_hold_each_microphones_own_output():
    mixture, _ = scene()
    together = enhance(mixture, changes={"audio.all_channels": True, "audio.reference_channel": 2})
    np.testing.assert_allclose(
        together[:, 2], enhance(mixture, changes={"audio.reference_channel": 2}), atol=1e-6
    )
    assert snr_db(together[:, 0], enhance(mixture)) > 15 > snr_db(together[:, 0], together[:, 2])


@pytest.mark.parametrize("gains", [(1, -1, 1), (1, 0.2, 1.5), (0.3, 1, 1)])
def test_microphones_may_differ_in_gain_and_polarity(gains):
    mixture, target = scene()
    assert snr_db(enhance(mixture * gains), target * gains[0]) > snr_db(enhance(mixture), target) - 1.5


@pytest.mark.parametrize("level", [2.0**-60, 2.0**40])
def test_the_level_changes_nothing_else(level):
    mixture, _ = scene()
    assert np.array_equal(enhance(mixture * level), enhance(mixture) * np.float32(level))


def test_a_broken_microphone_gives_the_result_of_leaving_it_out():
    mixture, _ = scene(channels=4)
    with pytest.warns(UserWarning, match="channel 1 is dead"):
        output = enhance(mixture * (1, 0, 1, 1))
    assert np.array_equal(output, enhance(mixture[:, [0, 2, 3]]))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "fault",
    [lambda x: faults.with_hum(x, RATE), faults.clipped, faults.without_upper_band, lambda x: x + 0.2],
)
def test_faults_of_the_whole_recording_keep_the_talker(fault):
    mixture, target = scene(seconds=3)
    assert np.corrcoef(enhance(fault(mixture)), target)[0, 1] > 0.8


def test_digital_silence_stays_silent_and_changes_nothing_else():
    mixture, _ = scene()
    with pytest.warns(UserWarning, match="silence"):
        output = enhance(np.insert(mixture, [9000] * 4000, 0, axis=0))
    assert np.array_equal(output, np.insert(enhance(mixture), [9000] * 4000, 0))
    with pytest.warns(UserWarning, match="silent"):
        assert not enhance(0 * mixture).any()


@pytest.mark.parametrize(("snr", "least"), [(25, 18), (50, 12)])
def test_a_talker_with_hardly_any_noise_is_kept(snr, least):
    mixture, target = scene(seconds=4, snr_db=snr)
    assert snr_db(enhance(mixture), target) > least


def test_noise_alone_comes_out_quieter_and_with_a_warning():
    noise = scene(seconds=3, snr_db=-80)[0]
    with pytest.warns(UserWarning, match="no talker stands out"):
        assert enhance(noise).std() < noise[:, 0].std()


def test_seams_are_as_good_as_the_rest():
    mixture, target = scene(seconds=7)
    output = enhance(mixture, changes={"blocks.length_s": 4, "blocks.overlap_s": 1})
    seam = slice(3 * RATE, 4 * RATE)
    assert snr_db(output[seam], target[seam]) > snr_db(output, target) - 1 > 6


def test_confidence_rises_with_the_snr():
    scores = [judged(scene(seconds=3, snr_db=snr)[0]).confidence for snr in (-30, -10, 0, 15)]
    assert scores == sorted(scores)
    assert 0 <= scores[0] < NO_TALKER_BELOW < scores[2] < scores[3] < 1


def spoken(data, name):
    """The mixture and the dry speech of a recognition scene, such as noisy/00."""
    group, number = name.split("/")
    folder = data / "recognition" / group
    return (soundfile.read(next(folder.glob(f"{kind}/{number}-*")))[0] for kind in ("mixture", "dry"))


def measured_room(data, random, channels):
    """(tap, channel) responses from 13 random places."""
    paths, microphones = sorted(data.glob("rooms/*.flac")), random.permutation(6)[:channels]
    return [soundfile.read(paths[place])[0][:, microphones] for place in random.permutation(len(paths))[:13]]


def heard(sound, response):
    return scipy.signal.fftconvolve(sound[:, None], response, axes=0)[: len(sound)]


@pytest.mark.parametrize("name", ["noisy/01", "reverberant/02", "devices/03"])
def test_real_rooms_come_out_more_intelligible_than_from_rcscme_plus(data, name):
    mixture, dry = spoken(data, name)
    assert stoi(enhance(mixture), dry, RATE) > stoi(rcscme.enhance(mixture, RATE), dry, RATE) + 0.04


@pytest.mark.parametrize("channels", [2, 4])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_room_without_noise_comes_out_more_intelligible(data, channels):
    _, dry = spoken(data, f"noisy/0{channels}")
    response = measured_room(data, np.random.default_rng(channels), channels)[0]
    mixture, dry = heard(dry, response), np.roll(dry, np.argmax(abs(response[:, 0])))
    assert stoi(enhance(mixture), dry, RATE) > stoi(mixture[:, 0], dry, RATE) + 0.03


@pytest.mark.parametrize("seed", [0, 14, 15])
def test_a_talker_under_vehicle_noise_stands_out(data, seed):
    """Rumble that swells and fades misleads a ranking of frames that gives every band the same say."""
    random, (_, dry) = np.random.default_rng(74_000 + seed), spoken(data, f"noisy/{seed:02}")
    seat, *others = measured_room(data, random, 2 + seed % 3)
    train, rate = soundfile.read(next(data.glob("noise/station.*")), always_2d=True)
    band = scipy.signal.butter(2, (60, 500), "bandpass", fs=RATE, output="sos")
    rumble = scipy.signal.sosfilt(band, scipy.signal.resample_poly(train[:, 0], RATE, rate))
    noise = sum(heard(np.resize(np.roll(rumble, random.integers(len(rumble))), len(dry)), h) for h in others)
    noise *= 10 ** (0.2 * np.sin(random.uniform(1, 5) * np.arange(len(dry)) / RATE))[:, None]
    speech = heard(dry, seat)
    mixture = speech / speech.std() + 10 ** (15 / 20) * noise / noise.std()
    mixture += 0.005 * random.standard_normal(mixture.shape)
    assert judged(0.01 * mixture).confidence > NO_TALKER_BELOW
