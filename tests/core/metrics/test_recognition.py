import csv
import os
import subprocess
import sys

import numpy as np
import pytest
import soundfile
from scipy import signal, stats

from rcscme import InputError
from rcscme.metrics import networks
from rcscme.metrics.dnsmos import dnsmos
from rcscme.metrics.intervals import interval
from rcscme.metrics.networks import without_loop
from rcscme.metrics.recognition import Recogniser, transcribe
from rcscme.metrics.scorers import Scorers
from rcscme.metrics.totals import change_lines, corpus_scores, language_scores, paired_changes
from rcscme.metrics.wer import marked_words, word_errors
from tests.flows.report.report_runs import heard_row
from tests.recognisers import write_recogniser

RATE = 16000


@pytest.fixture(scope="module")
def utterances(data):
    with open(data / "recognition/scenes.csv") as table:
        rows = list(csv.DictReader(table))[:4]
    folder = data / "recognition"
    return [(soundfile.read(folder / row["set"] / f"dry/{row['id']}.flac")[0], row["text"]) for row in rows]


@pytest.mark.parametrize(
    ("said", "heard", "counts"),
    [
        ("a b c d", "a x c d e", (2, 4)),
        ("MISTER GREY PAID TWENTY FIVE DOLLARS", "Mr. Gray paid $25.", (0, 4)),
        ("don\u2019t [noise] go <unk>", "Do not go", (0, 3)),
        ("one word", "", (2, 2)),
        ("", "two words", (2, 0)),
        ("yes", "no no no", (3, 1)),
        ("今日は晴れ。", "今日は雨", (2, 5)),
        ("किताब दिन", "किताब दान", (1, 2)),
        ("Привет, МИР", "привет мир", (0, 2)),
    ],
)
def test_word_errors_ignore_spelling_and_keep_other_scripts(said, heard, counts):
    assert word_errors(said, heard) == counts


@pytest.mark.parametrize(
    ("language", "said", "heard", "counts"),
    [
        ("vi", "bà ba bán bàn", "ba bà bàn bán", (3, 4)),
        (None, "bà ba bán bàn", "ba bà bàn bán", (3, 4)),
        ("vi", "Vi\u1ec7t", "vie\u0323\u0302t", (0, 1)),
        ("pt", "comprei um livro e um mapa", "comprei livro e mapa", (2, 6)),
        ("de", "sie waren schon um acht da", "sie wären schön acht da", (3, 6)),
        (None, "comprei um livro e um mapa", "comprei livro e mapa", (2, 6)),
        (None, "sie waren schon um acht da", "sie wären schön acht da", (3, 6)),
        (None, "um i saw a grey car", "I saw a gray car.", (0, 5)),
        ("de", "DIE STRASSE hat tausend [lacht] Häuser", "Die Straße hat tausend Häuser.", (0, 5)),
        ("uz", "o\u02bbzbek tili go\u02bbzal", "o'zbek tili go'zal", (0, 3)),
        (None, "o\u02bbzbek tili go\u02bbzal", "o'zbek tili go'zal", (0, 3)),
        ("tr", "ILIK \u0130stanbul", "\u0131l\u0131k istanbul", (0, 2)),
        ("ar", "كَتَبَ", "كتب", (0, 1)),
        ("fr", "qu\u2019« on a dix-sept ans", "qu'on a 17 ans", (0, 6)),
        ("es", "tiene 2.000 años", "tiene dos mil años", (0, 4)),
        ("zh", "汽车公司的问题", "汽車公司的問題。", (0, 7)),
        ("zh", "二十多个", "20多個", (0, 4)),
        ("zh", "九三七四零四九二", "93740493", (1, 8)),
        ("ja", "機械", "机械", (1, 2)),
        (None, "the L_C_D_ and the T. V.", "the LCD and the TV", (0, 5)),
        ("en", "a T_V_ with two L_C_D_s", "a T V with two LCDs", (0, 5)),
        ("en", "the U S navy", "The U.S. Navy", (0, 4)),
        ("en", "five five five one two three four", "five five five one two nine four", (1, 7)),
        (None, "five five five one two three four", "555-1294", (1, 7)),
        ("en", "call 5551234", "call five five five, one two three four", (0, 8)),
        ("en", "in nineteen eighty four, um, at the café", "In 1984 at the cafe", (0, 5)),
    ],
)
def test_each_language_is_scored_by_its_own_rules(language, said, heard, counts):
    assert word_errors(said, heard, language) == counts


def test_languages_are_reported_apart_and_characters_never_join_words():
    rows = [heard_row("a", 10, 5, 1, language="de"), heard_row("b", 90, 9, 45, language="zh")]
    assert corpus_scores(row.scores for row in rows) == {"wer": 10, "input_wer": 50}
    assert corpus_scores([rows[1].scores]) == {"wer": 50, "input_wer": 10}
    assert change_lines(paired_changes(row.scores for row in rows), language_scores(rows)) == [
        "de: WER 50.0 % at the microphone, 10.0 % enhanced: -40.0 points, over 10 words in 1 recording.",
        "zh: CER 10.0 % at the microphone, 50.0 % enhanced: +40.0 points, over 90 characters in 1 recording.",
    ]


@pytest.mark.parametrize(
    ("text", "language", "noted"), [("um livro", None, True), ("um livro", "pt", False), ("мир", None, False)]
)
def test_it_is_noted_when_english_rules_were_assumed(text, language, noted):
    row = heard_row("a", 2, 0, 0, text=text, hypothesis=text, language=language)
    assert ("English rules" in " ".join(Scorers.find("moonshine", False).notes([row]))) == noted


def test_marks_show_each_kind_of_error():
    assert marked_words("a b c d e f", "a x c e f g") == [
        *[("equal", "a"), ("substitute", "x"), ("equal", "c")],
        *[("delete", "d"), ("equal", "e f"), ("insert", "g")],
    ]


def test_corpus_wer_is_errors_over_words_and_not_a_mean_of_rates():
    counts = [(1, 1, 1), (9, 0, 5), (0, 1, 0)]
    scored = [dict(zip(("words", "word_errors", "input_word_errors"), each, strict=True)) for each in counts]
    assert corpus_scores([*scored, {}]) == {"wer": 20, "input_wer": 60}
    change = paired_changes([*scored, {}])["wer"]
    assert (change["change"], change["words"], change["recordings"]) == (-40, 10, 3)


def test_interval_is_student_s_for_a_mean_and_covers_a_ratio():
    random = np.random.default_rng(0)
    values = random.normal(size=9)
    assert interval(values).bounds == pytest.approx(stats.ttest_1samp(values, 0).confidence_interval())
    assert interval([1.0]).margin is None
    words = random.integers(1, 40, (2000, 40))
    errors = random.binomial(words, random.uniform(0, 0.4, words.shape))
    bounds = np.array([interval(*each).bounds for each in zip(errors, words, strict=True)])
    assert np.mean((bounds[:, 0] < 0.2) & (bounds[:, 1] > 0.2)) == pytest.approx(0.95, abs=0.02)


def test_moonshine_hears_speech_at_any_rate_level_and_length(utterances):
    samples, text = utterances[1]
    assert word_errors(text, transcribe(1e-4 * signal.resample_poly(samples, 441, 160), 44100)).errors <= 1
    joined = np.concatenate([each for each, _ in utterances])
    assert len(joined) > 25 * RATE
    errors, words = word_errors(" ".join(text for _, text in utterances), transcribe(joined, RATE))
    assert errors < 0.06 * words
    assert transcribe(np.zeros(RATE), RATE) == transcribe(samples[:100], RATE) == ""


def test_a_looping_decode_keeps_its_phrase_once():
    assert without_loop([7, 8, *[1, 2, 3] * 4, 1]) == [7, 8, 1, 2, 3]
    assert without_loop([7, 5, 5, 5, 5, 5]) == [7, 5]
    assert without_loop([1, 2, 3, 3]) == [1, 2, 3, 3]


def test_dnsmos_ranks_noise_lower_at_any_rate_and_hears_a_long_recording_to_its_end(utterances):
    clean = np.resize(utterances[0][0], 9 * RATE)
    noisy = clean + clean.std() * np.random.default_rng(0).standard_normal(len(clean))
    good, bad = dnsmos(clean, RATE), dnsmos(noisy, RATE)
    assert good > 3 > 2.3 > bad
    assert dnsmos(0.01 * signal.resample_poly(clean, 3, 1), 3 * RATE) == pytest.approx(good, abs=0.1)
    assert dnsmos(np.concatenate([clean, noisy]), RATE) == pytest.approx((good + bad) / 2, abs=0.2)
    with pytest.raises(InputError, match="silent"):
        dnsmos(np.zeros(RATE), RATE)


def test_a_long_recording_reaches_a_recogniser_whole_and_cut_in_its_pauses(tmp_path):
    own = write_recogniser(tmp_path, "def transcribe(x, rate): return str(len(x) / rate)", "lengths")
    samples = np.random.default_rng(0).standard_normal(45 * 8000)
    for second in (12, 28):
        samples[second * 8000 - 800 : second * 8000 + 800] = 0
    lengths = transcribe(samples, 8000, Recogniser.find(own)).split()
    assert list(map(float, lengths)) == pytest.approx([12, 16, 17], abs=0.01)


def test_a_module_in_the_working_directory_is_found_and_an_edit_is_noticed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_recogniser(tmp_path, "def transcribe(x, rate): return 'first'", "edited")
    first = Recogniser.find("edited:transcribe")
    monkeypatch.chdir("/")
    assert transcribe(np.ones(9), RATE, Recogniser.find(first.name)) == "first"
    write_recogniser(tmp_path, "def transcribe(x, rate): return 'the second'", "edited")
    second = Recogniser.find(f"{tmp_path}/edited.py:transcribe")
    assert transcribe(np.ones(9), RATE, second) == "the second"
    assert second.identity != first.identity
    with pytest.raises(InputError, match="not the one that the run started with"):
        first.check()


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("kaldi", "takes moonshine, whisper or MODULE:FUNCTION"),
        ("absent:f", "was not found"),
        ("json:absent", "has no function 'absent'"),
        ("broken:f", "cannot be imported: ZeroDivisionError"),
        ("csv:transcribe", "the name of another"),
    ],
)
def test_an_unusable_recogniser_is_refused(tmp_path, monkeypatch, name, cause):
    monkeypatch.chdir(tmp_path)
    write_recogniser(tmp_path, "1 / 0", "broken")
    write_recogniser(tmp_path, name="csv")
    with pytest.raises(InputError, match=cause):
        Recogniser.find(name)


@pytest.mark.parametrize(("asked", "extra"), [(("moonshine", False), "asr"), ((None, True), "mos")])
def test_a_missing_extra_is_named(monkeypatch, asked, extra):
    monkeypatch.setattr(networks, "find_spec", lambda name: None if name == "onnxruntime" else True)
    with pytest.raises(InputError, match=rf"onnxruntime.*rcscme\[{extra}\]"):
        Scorers.find(*asked)


def test_usage_reports_are_off_before_onnx_runtime_loads_and_no_downloader_is_imported():
    script = """
import os, sys, numpy
def watch(event, details):
    assert event not in ("socket.connect", "socket.getaddrinfo"), details
    if event == "import" and details[0].startswith("onnxruntime"):
        assert os.environ["ORT_DISABLE_TELEMETRY"] == "1"
sys.addaudithook(watch)
from rcscme.metrics import wer as words
from rcscme.metrics import dnsmos, recognition
noise = numpy.random.default_rng(0).standard_normal(8000)
words.word_errors("a", recognition.transcribe(noise, 16000)), dnsmos.dnsmos(noise, 16000)
print(*{"onnxruntime", "moonshine_voice", "speechmos", "requests"} & set(sys.modules))
"""
    plain = {name: value for name, value in os.environ.items() if not name.startswith("ORT_")}
    done = subprocess.run([sys.executable, "-c", script], env=plain, capture_output=True, text=True)
    assert done.stdout.split() == ["onnxruntime"], done.stderr
