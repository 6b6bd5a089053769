import tracemalloc
import warnings

import numpy as np
import pystoi
import pytest
import soundfile
from mir_eval.separation import bss_eval_sources

from rcscme import InputError
from rcscme.metrics import sdr as metrics
from rcscme.metrics.sdr import SCORE_NAMES, SdrMeter, score_stream, stoi
from rcscme.metrics.totals import corpus_scores
from tests.scenes import scene, score

RATE = 16000
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def signals():
    mixture, reference = scene(seconds=3)
    microphone = mixture[:, 0]
    filtered = np.convolve(reference, [0.7, 0.3, -0.1])[: len(reference)]
    artefacts = 0.01 * np.random.default_rng(1).standard_normal(len(reference))
    return filtered + 0.2 * (microphone - reference) + artefacts, reference, microphone


def by_mir_eval(estimate, reference, microphone):
    sources = np.stack([reference, microphone - reference])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return np.array(bss_eval_sources(sources, np.stack([estimate] * 2), False))[:3, 0]


def test_scores_equal_those_of_mir_eval_and_pystoi(signals):
    estimate, reference, microphone = signals
    sdr, sir, sar = by_mir_eval(*signals)
    scores = score(estimate, reference, RATE, microphone)
    assert tuple(scores) == SCORE_NAMES
    assert [scores["sdr"], scores["sir"], scores["sar"]] == pytest.approx([sdr, sir, sar], abs=1e-6)
    assert SdrMeter(reference).sdr(estimate) == pytest.approx(sdr, abs=1e-6)
    before = by_mir_eval(microphone, reference, microphone)[0]
    assert scores["sdr_improvement"] == pytest.approx(sdr - before, abs=1e-6)
    assert scores["stoi"] == pytest.approx(pystoi.stoi(reference, estimate, RATE))
    assert scores["stoi_improvement"] == pytest.approx(scores["stoi"] - stoi(microphone, reference, RATE))
    assert scores["si_sdr"] == pytest.approx(si_sdr(estimate, reference))


def si_sdr(estimate, reference):
    scaled = reference * (estimate @ reference) / (reference @ reference)
    return 10 * np.log10(np.sum(scaled**2) / np.sum((estimate - scaled) ** 2))


def test_si_sdr_recovers_a_planted_ratio():
    time = np.arange(RATE) / RATE
    reference, other = np.sin(2 * np.pi * 100 * time), np.sin(2 * np.pi * 300 * time)
    assert score(-3 * (reference + 0.1 * other), reference, RATE)["si_sdr"] == pytest.approx(20)


def test_level_does_not_matter(signals):
    estimate, reference, _ = signals
    assert score(1e-15 * estimate, 1e-12 * reference, RATE) == pytest.approx(score(estimate, reference, RATE))


@pytest.mark.parametrize("kind", ["no microphone", "dry", "quiet", "no noise", "dead", "broken"])
def test_sir_and_sar_need_a_known_noise(signals, kind):
    estimate, reference, microphone = signals
    other = {
        "no microphone": None,
        "dry": microphone + 0.7 * np.roll(reference, 150),
        "quiet": 30 * microphone,
        "no noise": reference,
        "dead": 0 * microphone,
        "broken": microphone * np.nan,
    }[kind]
    scores = score(estimate, reference, RATE, other)
    assert not {"sir", "sar"} & set(scores)
    assert scores["sdr"] == pytest.approx(SdrMeter(reference).sdr(estimate))
    assert ("sdr_improvement" in scores) == (kind in ("dry", "quiet"))


def test_the_noise_is_known_in_every_real_scene(data):
    for path in sorted(data.glob("scenes/*/target/*.flac")):
        reference = soundfile.read(path)[0]
        microphone = soundfile.read(path.parents[1] / "mixture" / path.name)[0][:, 0]
        sums = metrics._Correlations()
        sums.add({"reference": reference, "microphone": microphone, "noise": microphone - reference})
        assert sums.knows_noise(), path


@pytest.mark.parametrize(("length", "names"), [(100, {"si_sdr"}), (5000, {"sdr", "si_sdr"})])
def test_a_short_signal_has_fewer_scores(signals, length, names):
    estimate, reference, _ = signals
    start = np.argmax(reference)
    assert set(score(estimate[start:][:length], reference[start:][:length], RATE)) == names


def test_one_click_is_too_little_speech_for_stoi(signals):
    click = np.zeros(len(signals[0]))
    click[9000] = 1
    assert stoi(signals[0], click, RATE) is None


def test_a_perfect_estimate_of_a_pure_tone_stays_finite():
    tone = np.sin(0.1 * np.arange(RATE)) * np.hanning(RATE)
    assert score(tone, tone, RATE)["sdr"] == metrics.LIMIT_DB


@pytest.mark.parametrize(("factor", "cause"), [(0, "is silent"), (np.nan, "holds NaN")])
def test_unusable_signals_are_named(signals, factor, cause):
    estimate, reference, _ = signals
    with pytest.raises(InputError, match=f"estimate {cause}"):
        score(factor * estimate, reference, RATE)
    with pytest.raises(InputError, match=f"reference {cause}"):
        score(estimate, factor * reference, RATE)
    with pytest.raises(InputError, match=f"reference {cause}"):
        SdrMeter(factor * reference)


def test_wrong_shapes_are_refused(signals):
    estimate, reference, _ = signals
    with pytest.raises(InputError, match="one length"):
        score(estimate[1:], reference, RATE)
    with pytest.raises(InputError, match="one channel"):
        score(estimate[:, None], reference, RATE)
    with pytest.raises(InputError, match="silent"):
        score(estimate[:0], reference[:0], RATE)


def test_pieces_give_the_scores_of_the_whole_and_a_pause_counts(signals, monkeypatch):
    pause = 0.05 * np.random.default_rng(2).standard_normal(len(signals[0]))
    estimate, reference, microphone = (
        np.concatenate([signal, level * pause]) for signal, level in zip(signals, (1, 0, 2), strict=True)
    )
    whole = score(estimate, reference, RATE, microphone)
    monkeypatch.setattr(metrics, "PIECE_SAMPLES", 25000)
    pieces = score(estimate, reference, RATE, microphone)
    for name in SCORE_NAMES:
        assert pieces[name] == pytest.approx(whole[name], abs=0.03 if "stoi" in name else 1e-5), name
    assert pieces["sdr"] < SdrMeter(signals[1]).sdr(signals[0]) - 3


def test_memory_does_not_grow_with_length(signals, monkeypatch):
    estimate, reference, _ = signals
    monkeypatch.setattr(metrics, "PIECE_SAMPLES", len(reference))

    def peak(pieces):
        tracemalloc.start()
        score_stream(lambda *_: (estimate.copy(), reference.copy(), None), pieces * len(reference), RATE)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(10) < 1.2 * peak(2)


def test_means_skip_absent_scores():
    assert corpus_scores([{"sdr": 1.0, "stoi": 0.5}, {"sdr": 3.0}, {}]) == {"sdr": 2.0, "stoi": 0.5}
