"""Channels from a second device: offsets, drift and slips."""

import re

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from rcscme import enhance
from rcscme.channels.clocks.alignment import interpolate
from rcscme.channels.clocks.evidence import views
from rcscme.channels.clocks.phases import Clock, Phases
from rcscme.channels.prepare import prepare
from rcscme.settings import Settings
from rcscme.signals import unit_rows
from tests.faults import CHANNEL_FAULTS, broken, drifting, slipped, taken_in
from tests.scenes import scene, snr_db

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
RATE, SECOND = 16000, [2, 3]


@pytest.fixture(scope="module")
def audio():
    return scene(seconds=6, channels=4)[0]


def figure(pattern, block):
    (note,) = block.notes
    return float(re.search(pattern.replace("N", r"([\d.]+)"), note)[1])


def test_interpolation_gives_the_values_of_a_tone_between_its_samples():
    positions = np.linspace(100, 900, 1237)
    tone = np.sin(2.5 * np.arange(1000)).astype(np.float32)
    np.testing.assert_allclose(interpolate(tone, positions), np.sin(2.5 * positions), atol=2e-3)
    np.testing.assert_array_equal(interpolate(tone, np.array([-3.0, 5, 2000])), tone[[0, 5, -1]])


def test_the_drift_search_finds_the_highest_score_of_all_drifts(audio):
    phases = Phases(unit_rows(drifting(audio, SECOND, -137), [1, 2]), RATE)
    whole = views(phases, [(0, 1)], Clock())[1]
    drifts = np.arange(-400, 400) * 1e-6
    turns = (np.exp(1j * np.outer(drift * whole.times, phases.radians)) for drift in drifts)
    scores = [np.sum(np.abs(np.sum(whole.chunks[0] * each, 0)) ** 2) for each in turns]
    assert whole.best_drift().drift == pytest.approx(drifts[np.argmax(scores)], abs=1e-6)


@pytest.mark.parametrize(("ppm", "rate"), [(20, 16000), (-60, 8000), (100, 48000), (-500, 16000)])
def test_drift_is_measured_and_undone(ppm, rate):
    audio = scene(seconds=6, channels=4, rate=rate)[0]
    block = taken_in(drifting(audio, SECOND, ppm), rate)
    assert block.notes[0].startswith("channels 2 and 3 were out of step with channel 0 (clock drift of ")
    assert figure("N ppm", block) == pytest.approx(abs(ppm), abs=2)
    np.testing.assert_array_equal(block.samples[:, :2], audio[:, :2])
    low = [np.fft.rfft(each[:, 2])[: 6 * 3000] for each in (block.samples, audio)]
    assert np.sum(np.abs(low[0] - low[1]) ** 2) < 0.02 * np.sum(np.abs(low[1]) ** 2)


@pytest.mark.parametrize(
    ("at", "lost"), [(16000, 2), (70000, 32), (31000, -32), (47000, 300), (16000, -1600), (55382, 4000)]
)
def test_a_slip_is_undone_exactly_but_for_a_gap_around_it(audio, at, lost):
    block = taken_in(slipped(audio, SECOND, at, lost))
    assert figure("slip of N ms", block) == pytest.approx(abs(lost) / 16, abs=0.02)
    kept = block.samples[:-2000, 2] != 0
    np.testing.assert_allclose(block.samples[:-2000][kept], audio[:-2000][kept], atol=1e-7)
    assert np.sum(~kept) < max(lost, 0) + 0.2 * RATE


@pytest.mark.parametrize("lost", [3, 32, -100])
@pytest.mark.parametrize("at", [1800, 3200, -4800, -2400])
def test_a_slip_near_an_end_is_undone(data, at, lost):
    audio = soundfile.read(data / "scenes/measured/mixture/14-traffic.flac")[0]
    block = taken_in(slipped(audio, SECOND, at % len(audio), lost))
    assert figure("slip of N ms", block) == pytest.approx(abs(lost) / 16, abs=0.03)
    kept = block.samples[:-100, 2] != 0
    np.testing.assert_allclose(block.samples[:-100][kept], audio[:-100][kept], atol=1e-7)
    assert np.sum(~kept) < 0.2 * RATE


def test_nothing_out_of_step_is_left_before_an_early_long_slip(data):
    audio = soundfile.read(data / "scenes/measured/mixture/14-traffic.flac")[0]
    samples = taken_in(slipped(audio, SECOND, 4800, 3200)).samples
    assert not samples[4800:8000, SECOND].any()
    assert samples[12000:, SECOND].any(1).mean() > 0.99


@pytest.mark.parametrize("lost", [3200, 8000, 32000])
def test_a_device_stays_in_use_after_a_long_slip_in_loud_speech(data, lost):
    audio = soundfile.read(data / "scenes/measured/mixture/20-cafe.flac")[0]
    block = taken_in(slipped(audio, SECOND, 15760, lost))
    assert figure("slip of N ms", block) == pytest.approx(lost / 16, abs=0.5)
    assert prepare(block, Settings().input).channel.tolist() == [0, 1, 2, 3]


def test_a_gap_that_would_cost_a_device_its_place_is_filled_in(audio):
    block = taken_in(slipped(audio, SECOND, 40000, 12000))
    assert block.notes[0].endswith("were brought into step, with gaps filled in from the others")
    assert prepare(block, Settings().input).channel.tolist() == [0, 1, 2, 3]
    np.testing.assert_array_equal(block.samples[:, :2], audio[:, :2])
    np.testing.assert_allclose(block.samples[56000:], audio[56000:], atol=1e-6)


@pytest.mark.parametrize("offset", [700, -5000, 40000])
def test_a_long_offset_is_removed(audio, offset):
    block = taken_in(drifting(audio, SECOND, 0, offset))
    assert figure("offset of N ms", block) == pytest.approx(abs(offset) / 16, abs=1)


def test_each_of_three_devices_gets_its_own_clock():
    audio = drifting(slipped(scene(seconds=6, channels=6)[0], [4, 5], 50000, 48), SECOND, 80)
    first, second = taken_in(audio).notes
    assert re.match(r"channels 2 and 3 .*\(clock drift of (79|80|81) ppm\)", first)
    assert re.match(r"channels 4 and 5 .*\(a slip of 3(\.01)? ms at 3\.[012] s\)", second)


def test_the_reference_channel_keeps_its_time(audio):
    faulty = drifting(audio, SECOND, 50)
    block = taken_in(faulty, **{"audio.reference_channel": 3})
    assert block.notes[0].startswith("channels 0 and 1 were out of step with channel 3")
    np.testing.assert_array_equal(block.samples[:, SECOND], faulty[:, SECOND])


@pytest.mark.parametrize("fault", ["dead", "hiss"])
def test_a_broken_reference_hides_no_drift(fault):
    audio = broken(drifting(scene(seconds=6, channels=5)[0], [3, 4], 50), fault, 0, seed=1)
    assert taken_in(audio).notes[0].startswith("channels 3 and 4 were out of step with channel 1")


def test_a_late_block_is_filled_from_outside_itself():
    audio = scene(seconds=12, channels=4)[0]
    span = slice(5 * RATE, 10 * RATE)
    block = taken_in(drifting(audio, SECOND, 100, 3 * RATE), span=span)
    (note,) = block.notes
    assert note.startswith("channels 2 and 3 were out of step with channel 0 (an offset, clock drift) and")
    assert block.samples[:, SECOND].all()
    shifted = (np.roll(audio[:, 2], lag)[span] for lag in range(-8, 9))
    assert max(np.corrcoef(block.samples[:, 2], each)[0, 1] for each in shifted) > 0.6


def test_a_device_that_heard_something_else_is_left_out():
    here, elsewhere = scene(0, 4, 2, snr_db=15)[0], scene(5, 4, 2, snr_db=-200)[0]
    with pytest.warns(UserWarning, match="channels 2 and 3 shared no sound with channel 0 .* were left out"):
        output = enhance(np.c_[here, elsewhere], RATE, "rcscme")
    np.testing.assert_array_equal(output, enhance(here, RATE, "rcscme"))


def test_several_slips_are_each_undone(audio):
    faulty = audio
    for at in (72000, 48000, 24000):
        faulty = slipped(faulty, SECOND, at, 16)
    block = taken_in(faulty)
    kept = block.samples[:-100, 2] != 0
    assert block.notes[0].count("a slip") == 3
    np.testing.assert_allclose(block.samples[:-100][kept], audio[:-100][kept], atol=1e-7)


def test_a_device_that_slips_all_the_time_is_left_out(audio):
    faulty = drifting(audio, SECOND, 0, 2000)
    for at in range(5000, 90000, 5000):
        faulty = slipped(faulty, SECOND, at, 32)
    block = taken_in(faulty)
    assert block.notes == ("channels 2 and 3 could not be kept in step with channel 0 and were left out",)
    assert block.left_out == (2, 3)


def test_alignment_can_be_turned_off(audio):
    assert taken_in(drifting(audio, SECOND, 50), **{"microphones.align": False}).key_parts == ()


SYNCHRONOUS = {
    "another place halfway": lambda: np.r_[scene(0, 3, 4)[0], scene(1, 3, 4)[0][:, ::-1]],
    "the same without noise": lambda: np.r_[
        scene(0, 3, 2, snr_db=60)[0], scene(1, 3, 2, snr_db=60)[0][:, ::-1]
    ],
    "noise alone": lambda: scene(0, 6, 4, snr_db=-200)[0],
    "noise alone at two distant pairs": lambda: np.hstack([scene(n, 4, 2, snr_db=-200)[0] for n in (0, 1)]),
    "a pair 5 m further away": lambda: drifting(scene(0, 4, 4)[0], SECOND, 0, -240),
    "digital silence": lambda: np.insert(scene(0, 4, 4)[0], [0] * 9000 + [30000] * 30000, 0, axis=0),
    "a sound that repeats": lambda: np.tile(scene(0, 0.7, 4)[0], (8, 1)),
    **{fault: lambda fault=fault: broken(scene(0, 3, 4)[0], fault, 1, seed=1) for fault in CHANNEL_FAULTS},
}


@pytest.mark.parametrize("case", SYNCHRONOUS)
def test_a_synchronous_recording_keeps_its_bits(case):
    audio = SYNCHRONOUS[case]()
    block = taken_in(audio)
    assert block.key_parts == ()
    np.testing.assert_array_equal(block.samples, audio)


def test_a_talker_who_walks_is_no_drift():
    speech, noise = scene(0, 6, 4, snr_db=300)[0], scene(1, 6, 4, snr_db=-200)[0]
    for channel in (1, 2, 3):
        speech = drifting(speech, [channel], 20 * channel)
    assert taken_in(speech + noise / 30).key_parts == ()


def test_no_real_synchronous_recording_is_changed(data):
    paths = sorted([*data.glob("scenes/*/mixture/*.flac"), *data.glob("recognition/*/mixture/*.flac")])[::3]
    recordings = [soundfile.read(path)[0] for path in paths]
    recordings += [soundfile.read(path, frames=16 * RATE)[0] for path in sorted(data.glob("meetings/*.flac"))]
    assert len(recordings) == 52
    assert [note for audio in recordings for note in taken_in(audio).notes] == []


def test_drift_is_found_in_a_real_recording_that_has_little_reverberation(data):
    audio = np.stack([soundfile.read(path)[0] for path in sorted(data.glob("kinect/*_c?.wav"))], 1)
    assert taken_in(audio).key_parts == ()
    assert figure("N ppm", taken_in(drifting(audio, SECOND, 30))) == pytest.approx(30, abs=3)


def test_a_real_scene_ends_within_a_decibel_of_the_synchronous_result(data):
    mixture, target = (
        soundfile.read(data / f"scenes/measured/{kind}/12-traffic.flac")[0] for kind in ("mixture", "target")
    )
    synchronous, alone = (snr_db(enhance(each, RATE), target) for each in (mixture, mixture[:, :2]))
    for faulty in (drifting(mixture, SECOND, 20), slipped(mixture, SECOND, 70000, 32)):
        with pytest.warns(UserWarning, match="channels 2 and 3 were out of step"):
            assert snr_db(enhance(faulty, RATE), target) > max(synchronous - 1, alone)


@given(
    st.integers(0, 1000),
    st.sampled_from([4000, 11025, 16000]),
    st.floats(0.9, 3),
    st.lists(st.tuples(st.integers(0, 3), st.floats(0.35, 0.95), st.floats(-0.3, 0.3)), max_size=3),
    st.sampled_from([0, 0, 300, -3000]),
    st.floats(0, 1),
)
def test_any_mix_of_faults_gives_finite_audio_of_the_same_shape(seed, rate, seconds, slips, ppm, heard):
    audio = drifting(scene(seed, seconds, 4, rate)[0], [3], ppm)
    for channel, share, lost in slips:
        audio = slipped(audio, [channel], int(share * len(audio)), int(lost * rate))
    audio[int(heard * len(audio)) :, seed % 4 :] = 0
    samples = taken_in(audio, rate).samples
    assert samples.shape == audio.shape
    assert np.isfinite(samples).all()
