"""The last defence keeps the talker when something else is louder or odd, and leaves healthy audio alone."""

import warnings

import numpy as np
import pytest
import soundfile

from rcscme import enhance
from rcscme.blocks.segments import for_segments
from rcscme.methods import defence, find_method
from rcscme.metrics.blind import NO_TALKER_BELOW
from rcscme.metrics.sdr import SdrMeter
from rcscme.signals import DEFENCE_NOTES, NOT_ENHANCED, SECOND_TRY, Block, Waveform
from rcscme.steps import Step, in_order, keyed, recipe_keys, run_steps
from tests.faults import disturbed
from tests.scenes import scene

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
RATE = 16000
OFF = {"defence.enabled": False}


def enhanced(mixture, method="rcscme-plus", rate=RATE, settings=None):
    """The output, and the notes of the defence."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        output = enhance(mixture, rate, method, settings=settings)
    notes = [note for warning in caught for note in str(warning.message).split("; ")]
    return output, [note for note in notes if note.startswith(DEFENCE_NOTES)]


def gain_db(output, mixture, talker):
    meter = SdrMeter(talker)
    return meter.sdr(output) - meter.sdr(mixture[:, 0])


def with_thuds(mixture, starts):
    thud = np.random.default_rng(0).normal(size=(2000, 1)) * np.exp(-np.arange(2000) / 400)[:, None]
    mixture = mixture.copy()
    for start in starts:
        mixture[start : start + 2000] += 60 * mixture[:20000].std() * thud
    return mixture


@pytest.mark.parametrize(
    ("kind", "seed", "cause"),
    [("bumps", 5, defence.BUMPS), ("gain control", 7, defence.GAINS), ("channel order", 4, defence.ORDER)],
)
def test_a_disturbed_talker_is_enhanced_and_the_cause_is_named(data, kind, seed, cause):
    mixture, talker = disturbed(data, kind, seed)
    output, notes = enhanced(mixture)
    assert gain_db(output, mixture, talker) > 1.5
    assert notes == [SECOND_TRY + cause]


@pytest.mark.parametrize(
    ("kind", "seed", "note"),
    [
        ("gain control", 101, NOT_ENHANCED + defence.GAINS),
        ("gain control", 209, SECOND_TRY + defence.GAINS),
        ("channel order", 302, NOT_ENHANCED + defence.ORDER),
        ("channel order", 409, SECOND_TRY + defence.ORDER),
    ],
)
def test_a_fault_of_the_channels_at_a_high_snr_does_no_harm_and_is_named(data, kind, seed, note):
    mixture, talker = disturbed(data, kind, seed)
    output, notes = enhanced(mixture)
    assert gain_db(output, mixture, talker) > -1.5
    assert notes == [note]


def test_a_talker_whom_a_second_try_keeps_is_not_called_absent(data):
    method = find_method("rcscme-plus")
    result = run_steps(method.build(method.settings()), Block(disturbed(data, "bumps", 5)[0], RATE))
    assert result.notes[0].startswith(SECOND_TRY)
    assert result.confidence >= NO_TALKER_BELOW


def test_a_television_is_not_taken_for_the_talker(data):
    mixture, talker = disturbed(data, "television", 9)
    output, notes = enhanced(mixture, "rcscme-wpe")
    assert gain_db(output, mixture, talker) > 1
    assert notes == [SECOND_TRY + defence.PICK]


def test_a_talker_whom_no_try_keeps_is_handed_back_at_every_microphone(data):
    mixture, talker = disturbed(data, "none", 0, seconds=4)
    method = find_method("rcscme-plus")
    settings = method.settings({"audio.all_channels": True})
    signal, estimate = method.build(settings.updated(OFF)).inputs
    muted = Step("muted", "audio", mute, (estimate,))
    result = run_steps(defence.defended(signal, muted, settings), Block(mixture, RATE))
    assert result.notes == (NOT_ENHANCED + defence.UNKNOWN,)
    assert gain_db(result.samples[:, 0], mixture, talker) > -1
    np.testing.assert_allclose(result.samples.std(0), mixture.std(0), rtol=0.1)


@keyed("muted_for_a_test")
def mute(estimate):
    return Waveform(estimate.samples / 100)


@pytest.mark.parametrize("method", ["rcscme-plus", "rcscme-wpe"])
@pytest.mark.parametrize("name", ["scenes/varied/mixture/13-babble", "recognition/devices/mixture/00-babble"])
def test_healthy_audio_keeps_its_bits(data, method, name):
    mixture = soundfile.read(data / f"{name}.flac")[0]
    output, notes = enhanced(mixture, method)
    assert notes == []
    np.testing.assert_array_equal(output, enhanced(mixture, method, settings=OFF)[0])


def test_one_loud_word_is_no_bump_and_a_quiet_television_does_not_replace_it(data):
    speech, television = (disturbed(data, "none", seed, seconds=6) for seed in (0, 4))
    during = np.abs(np.arange(6 * RATE) - 2 * RATE) < 0.4 * RATE
    assert enhanced(speech[0] * during[:, None] + television[0] / 8)[1] == []


@pytest.mark.parametrize("rate", [8000, 44100])
def test_bumps_are_removed_at_any_sample_rate(rate):
    mixture, talker = scene(0, 3, 3, rate, snr_db=15)
    mixture = with_thuds(mixture, [round(2.55 * rate)])
    output, notes = enhanced(mixture, rate=rate)
    assert notes == [SECOND_TRY + defence.BUMPS]
    assert gain_db(output, mixture, talker) > 6


def test_a_long_recording_names_the_times_of_the_block():
    mixture = with_thuds(scene(0, 10, 2, snr_db=15)[0], [9 * RATE])
    _, notes = enhanced(mixture, settings={"blocks.length_s": 4, "blocks.overlap_s": 1})
    assert notes == [f"{SECOND_TRY}{defence.BUMPS} (in 1 of 3 blocks: 6.0 to 10.0 s)"]


def test_a_segment_is_defended_too():
    mixture, talker = scene(0, 5, 3, snr_db=15)
    mixture, own = with_thuds(mixture, [40000]), slice(RATE, 4 * RATE)
    method = find_method("rcscme-plus")
    block = Block(mixture, RATE, segment=(own.start, own.stop))
    result = run_steps(for_segments(method.build(method.settings())), block)
    assert SECOND_TRY + defence.BUMPS in result.notes
    assert gain_db(result.samples[:, 0], mixture[own], talker[own]) > 6


def test_an_output_that_the_user_named_is_never_overruled():
    mixture = with_thuds(scene(0, 3, 2, snr_db=15)[0], [40000])
    assert enhanced(mixture, settings={"scm.target": 0})[1] == []


@pytest.mark.parametrize("name", ["rcscme-plus", "rcscme-wpe"])
def test_the_defence_changes_no_key_before_the_audio_stage(name):
    method = find_method(name)
    keys = (recipe_keys(in_order(method.build(method.settings(changes)))) for changes in ({}, OFF))
    with_it, without = ({step.name: key for step, key in each.items()} for each in keys)
    assert {name for name, key in with_it.items() if without.get(name) != key} == {"defence", "audio"}
