import numpy as np
import pytest

from rcscme import enhance
from rcscme.blocks.segments import for_segments
from rcscme.methods import METHODS
from rcscme.signals import Block
from rcscme.steps import run_steps
from tests.meetings import EVERY_METHOD, RATE, meeting, span_of
from tests.scenes import snr_db

QUICK = {"ilrma.iterations": 20, "mnmf.iterations": 30}

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def enhanced(audio, turn, name="rcscme"):
    span, method = span_of(turn), METHODS[name]
    last = for_segments(method.build(method.settings(QUICK)))
    return run_steps(last, Block(audio, RATE, segment=(span.start, span.stop)))


@pytest.mark.parametrize("method", EVERY_METHOD)
def test_a_short_answer_between_another_talkers_turns_comes_out(method):
    turns = [(0, 2.8, "A"), (3, 4.5, "B"), (4.7, 7.5, "A")]
    audio, (_, answer, _) = meeting(turns, 7.5, channels=3, noise_db=-10)
    output = enhanced(audio, turns[1], method).samples[:, 0]
    assert abs(10 * np.log10(output.var() / answer.var())) < 3
    assert snr_db(output, answer) > 6


@pytest.mark.parametrize("method", ["rcscme", "rcscme-plus"])
def test_a_neighbour_who_reaches_into_the_segment_is_not_taken_for_its_talker(method):
    turns = [(0, 3.8, "A"), (3, 7, "B")]
    audio, (_, sound) = meeting(turns, 8)
    assert snr_db(enhanced(audio, turns[1], method).samples[:, 0], sound) > 5


def test_the_same_talker_and_noise_stay_as_context():
    audio, _ = meeting([(2, 7, "A")], 7, noise_db=0)
    whole = enhance(audio, RATE, "rcscme", settings=QUICK)
    np.testing.assert_array_equal(enhanced(audio, (3, 5)).samples[:, 0], whole[span_of((3, 5))])


def test_the_blind_scores_judge_the_segment_and_not_its_context():
    audio, _ = meeting([(0, 2.8, "A"), (5.2, 8, "A")], 8)
    pause, speech = enhanced(audio, (3, 5), "rcscme-plus"), enhanced(audio, (1, 2), "rcscme-plus")
    assert pause.confidence < 0.2 < 0.8 < speech.confidence
    assert pause.input_snr_db < 0 < 10 < speech.input_snr_db


def test_digital_silence_around_and_inside_a_segment_does_not_move_it():
    turns = [(1, 2.8, "A"), (3, 6, "B")]
    audio, (_, sound) = meeting(turns, 7)
    audio[:RATE] = audio[span_of((4, 4.5))] = sound[span_of((1, 1.5))] = 0
    assert snr_db(enhanced(audio, turns[1]).samples[:, 0], sound) > 10
    silent = enhanced(audio, (4.1, 4.4))
    assert (silent.obstacle, silent.samples.shape, silent.samples.any()) == ("silent", (2400, 1), False)
