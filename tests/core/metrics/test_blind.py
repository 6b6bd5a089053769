import numpy as np
import pytest

from rcscme.methods import DEFAULT_METHOD, find_method
from rcscme.metrics.blind import NO_TALKER_BELOW, assess
from rcscme.signals import Block, Signal
from rcscme.steps import run_steps
from tests import mixtures
from tests.scenes import scene

RATE = 16000


def judge(heard, estimate, rate=RATE):
    scale = heard.std() or 1
    signal = Signal((heard[None] / scale).astype(np.float32), np.arange(1), (0,), rate, 1.0, ())
    return assess(signal, 0, estimate / scale)


def enhanced(mixture):
    method = find_method(DEFAULT_METHOD)
    return run_steps(method.build(method.settings()), Block(mixture, RATE))


@pytest.mark.parametrize("rate", [8000, 44100])
@pytest.mark.parametrize("snr_db", [-5, 5, 20])
@pytest.mark.parametrize("kept", [1, 0.3])
def test_the_input_snr_is_found_however_much_of_the_talker_is_kept(rate, snr_db, kept):
    mixture, target = scene(0, 4, 2, rate, snr_db)
    assert judge(mixture[:, 0], kept * target, rate).input_snr_db == pytest.approx(snr_db, abs=1.5)


def test_confidence_rises_with_the_snr():
    scenes = [scene(0, 3, 2, snr_db=snr_db) for snr_db in (-20, -10, 0, 15)]
    scores = [judge(mixture[:, 0], target).confidence for mixture, target in scenes]
    assert scores == sorted(scores)
    assert 0 <= scores[0] < NO_TALKER_BELOW < scores[2] < scores[3] < 1


def test_returning_the_noise_in_place_of_the_talker_gets_no_confidence():
    mixture, target = scene(0, 3, 2, snr_db=10)
    assert judge(mixture[:, 0], mixture[:, 0] - target).confidence == 0


def test_a_few_words_in_a_long_recording_are_a_talker():
    mixture, target = scene(0, 16, 2)
    words = target * (np.arange(len(target)) < 3 * RATE)
    assert judge(mixture[:, 0] - target + words, words).confidence > NO_TALKER_BELOW


@pytest.mark.parametrize("length", [100, RATE])
@pytest.mark.parametrize("level", [0, 1])
def test_silence_and_scraps_get_finite_scores_and_no_confidence(length, level):
    heard = level * np.random.default_rng(0).standard_normal(length)
    judged = judge(heard, 0 * heard)
    assert np.isfinite(judged.input_snr_db)
    assert judged.confidence < 0.1


@pytest.mark.usefixtures("data")
@pytest.mark.parametrize("noise", ["babble", "clatter"])
def test_real_noise_alone_is_no_talker_and_comes_out_quieter(noise):
    speech, diffuse = mixtures.images(0, noise, 3, 6)
    alone = enhanced(diffuse)
    assert alone.confidence < NO_TALKER_BELOW < enhanced(diffuse + 2 * speech).confidence
    assert alone.samples.std() < diffuse[:, 0].std()
