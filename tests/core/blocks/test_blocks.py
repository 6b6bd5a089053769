from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rcscme import InputError, enhance
from rcscme.blocks.joining import join_blocks, plan_blocks, summarise
from rcscme.blocks.stream import enhance_blocks
from rcscme.methods import find_method
from rcscme.settings import BlockSettings
from rcscme.signals import Enhanced
from tests.scenes import scene, snr_db

RATE = 8000
SHORT_BLOCKS = {"blocks.length_s": 4, "blocks.overlap_s": 1}
TWO_SPANS = [slice(0, 3 * RATE), slice(RATE, 4 * RATE)]

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")


def result(samples, reference=0, rms=(1.0, 1.0), snr=0.0, confidence=0.9, notes=()):
    column = np.asarray(samples, np.float32)[:, None]
    return Enhanced(column, RATE, reference, 0, snr, confidence, notes, offered=(0, 1), input_rms=rms)


def joined(spans, results):
    return np.concatenate(list(join_blocks(spans, results.__getitem__)))[:, 0]


def levels_db(samples, seconds=0.25):
    return 10 * np.log10(np.mean(samples.reshape(-1, round(seconds * RATE)) ** 2, 1))


def in_blocks(audio, **changes):
    return enhance(audio, RATE, "rcscme", settings=SHORT_BLOCKS | changes)


@given(st.integers(RATE // 4, 60 * RATE), st.floats(4, 20), st.floats(0.025, 0.5))
def test_blocks_that_agree_join_to_exactly_the_whole(length, longest, share):
    spans = plan_blocks(length, RATE, BlockSettings(longest, share * longest))
    whole = np.random.default_rng(0).standard_normal(length, np.float32)
    assert max(span.stop - span.start for span in spans) <= round(longest * RATE)
    np.testing.assert_array_equal(joined(spans, [result(whole[span]) for span in spans]), whole)


def test_a_clip_of_16_seconds_is_one_block():
    assert plan_blocks(16 * RATE, RATE, BlockSettings()) == [slice(0, 16 * RATE)]


@pytest.mark.parametrize("shared", [0.0, 0.5, 0.9])
def test_the_level_does_not_dip_where_two_blocks_differ(shared):
    common, *own = np.random.default_rng(0).standard_normal((3, 4 * RATE))
    estimates = [np.sqrt(shared) * common + np.sqrt(1 - shared) * each for each in own]
    output = joined(TWO_SPANS, [result(each[span]) for each, span in zip(estimates, TWO_SPANS, strict=True)])
    assert np.abs(levels_db(output)).max() < 0.5


def test_a_stand_in_microphone_comes_in_at_the_same_level_and_without_cancelling():
    sound = np.random.default_rng(0).standard_normal(6 * RATE)
    spans = [slice(0, 3 * RATE), slice(2 * RATE, 5 * RATE), slice(4 * RATE, 6 * RATE)]
    results = [
        result(sound[spans[0]], 0, rms=(1.0, 0.25)),
        result(-0.25 * sound[spans[1]], 1, rms=(0.0, 0.25)),
        result(sound[spans[2]], 0, rms=(1.0, 0.25)),
    ]
    assert np.abs(levels_db(joined(spans, results)) - levels_db(sound)).max() < 0.5


def test_the_summary_counts_notes_and_is_not_put_off_by_pauses():
    pause = result([0], snr=-30, confidence=0.05, notes=("always",))
    summary = summarise([pause] * 3 + [result([0], snr=30, notes=("always", "once"))])
    assert summary.notes == ("always", "once (in 1 of 4 blocks)")
    assert summary.confidence == 0.9
    assert summary.input_snr_db == pytest.approx(10 * np.log10(1 / 3), abs=0.05)
    assert "no talker stands out" in summarise([pause] * 4).notes[-1]


@pytest.fixture(scope="module")
def long():
    return scene(seconds=13, rate=RATE)


def test_blocks_are_read_once_and_only_when_their_turn_comes(long):
    audio, method, reads = long[0], find_method("rcscme"), []

    def read(start, stop):
        reads.append((start, stop))
        return audio[start:stop]

    stream = enhance_blocks(read, len(audio), 3, RATE, method, method.settings(SHORT_BLOCKS))
    assert [len(reads) for _ in stream] == [1, 2, 3, 4]
    assert all(first[1] - second[0] == RATE for first, second in pairwise(reads))
    assert stream.summary.reference_channel == 0


def test_a_reference_that_dies_for_a_while_loses_no_speech(long):
    audio = long[0] * [1, 3, 3]
    audio[5 * RATE : 9 * RATE, 0] = 0
    with pytest.warns(UserWarning, match=r"channel 1 stands in .* \(in 2 of 4 blocks\)"):
        output = in_blocks(audio)
    assert np.abs(levels_db(output, 1) - levels_db(long[1], 1)).max() < 2


def test_silent_and_one_channel_blocks_do_not_lose_the_recording(long):
    audio, talker = long
    lone = audio[: 5 * RATE] * [1, 0, 0]
    with pytest.warns(UserWarning, match="passed on unenhanced.*input is silent"):
        output = in_blocks(np.concatenate([lone, 0 * audio[: 7 * RATE], audio]))
    np.testing.assert_allclose(output[: 3 * RATE], lone[: 3 * RATE, 0], atol=1e-6)
    assert not output[5 * RATE : 12 * RATE].any()
    assert snr_db(output[12 * RATE :], talker) > 5


def test_a_long_recording_of_one_distinct_channel_is_refused(long):
    with pytest.raises(InputError, match="only one distinct channel"):
        in_blocks(long[0][:, [0, 0]])


def test_a_talker_who_changes_place_within_a_block_is_kept():
    (first, here), (second, there) = scene(0, 4, channels=4), scene(1, 10, channels=4)
    # Reversing the array mirrors the talker's direction.
    audio = np.concatenate([first, second[:, ::-1]])
    # The paper's method has one filter for a block, so only the pause that it leaves shows the loss.
    settings = {"blocks.length_s": 10, "scm.rule": "sparsity"}
    as_one_block = enhance(audio[: 2 * len(here)], 16000, "rcscme", settings=settings)
    assert snr_db(as_one_block[: len(here)], here) < 3
    with pytest.warns(UserWarning, match=r"enhanced again and replaced.*\(in 1 of 2 blocks\)"):
        recovered = enhance(audio, 16000, "rcscme", settings=settings)
    for output in (recovered, enhance(audio, 16000, settings=settings)):
        assert snr_db(output[: len(here)], here) > 6
        assert np.abs(levels_db(output[len(here) :], 4) - levels_db(there, 4)).max() < 3


def test_an_output_chosen_by_hand_is_refused_for_several_blocks_and_the_cure_works(long):
    with pytest.raises(InputError, match=r"come in any order.*blocks\.length_s to 13 or more"):
        in_blocks(long[0], **{"scm.target": 0})
    assert len(in_blocks(long[0], **{"scm.target": 0, "blocks.length_s": 13})) == len(long[0])


def test_a_pause_is_quiet_and_the_talker_returns_after_it(long):
    audio, talker = long
    noise = scene(1, 13, rate=RATE, snr_db=-200)[0]
    noise *= (audio[:, 0] - talker).std() / noise[:, 0].std()
    pause = slice(3 * RATE, 10 * RATE)
    audio = audio.copy()
    audio[pause] = noise[pause]
    output = enhance(audio, RATE, settings=SHORT_BLOCKS)
    assert output[pause].std() < 0.5 * noise[pause, 0].std()
    assert snr_db(output[pause.stop :], talker[pause.stop :]) > 5
