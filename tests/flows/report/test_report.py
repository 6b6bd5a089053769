import base64
import io
import json
import re
import zlib

import numpy as np
import pytest
import soundfile
from PIL import Image

from rcscme import InputError
from rcscme.flows.report import write_report
from rcscme.flows.report.causes import Causes
from rcscme.flows.report.measures import MEASURES, histogram
from rcscme.flows.report.plot import plot_pair, shared_levels
from rcscme.storage.output.rows import Row
from rcscme.storage.recording import Recording, Source
from tests.flows.report.report_runs import heard_row, report, run_summary, scored_rows, write_output

RATE = 16000
NOISE = 0.1 * np.random.default_rng(0).standard_normal(RATE)
pytestmark = pytest.mark.filterwarnings("error")


def embedded(page, kind):
    return [io.BytesIO(base64.b64decode(text)) for text in re.findall(rf'"data:{kind};base64,([^"]*)"', page)]


def clips(page):
    return [soundfile.read(clip)[0] for clip in embedded(page, "audio/flac")]


def examples(page):
    return re.findall(r">([A-Z][\w ]+)</span> <bdi>(.*?)</bdi>", page)


def table_of(page):
    return json.loads(zlib.decompress(base64.b64decode(re.search('data-packed="(.*?)"', page)[1])))


@pytest.mark.parametrize(
    ("one", "other", "summary"),
    [
        ("/my data/a b.wav has 1 channel.", "s3://x/c.d.flac has 1 channel.", "… has 1 channel."),
        ("a.wav is truncated", "b.WAV is truncated", "… is truncated"),
        ("2.5% of channel 0 is clipped", "11% of channel 0 is clipped", "… of channel 0 is clipped"),
        ("it mixes channels 0, 1 and 2", "it mixes channels 3 and 4", "it mixes channels …"),
        ("No reference for 'a b'.", 'No reference for "it\'s".', "No reference for …."),
        ("/refs/a is no folder of x.wav", "/refs/b is no folder of y.wav", "… is no folder of …"),
    ],
)
def test_messages_that_differ_in_particulars_share_a_cause(one, other, summary):
    causes = Causes()
    causes.add("a", one, True)
    causes.add("b", other, True)
    assert [(cause.summary, cause.ids) for cause in causes.commonest_first(True)] == [(summary, ["a", "b"])]


def test_each_note_counts_a_recording_once():
    causes = Causes()
    causes.add("a", "it is clipped; channel 1 is silent; channel 2 is silent", False)
    causes.add("b", "channel 1 is silent", False)
    causes.add("c", "it is clipped; too short", True)
    assert [(c.summary, c.count) for c in causes.commonest_first(False)] == [
        ("channel … is silent", 2),
        ("it is clipped", 1),
    ]
    assert [cause.summary for cause in causes.commonest_first(True)] == ["it is clipped; too short"]


def test_a_histogram_has_round_bins_and_marks_harm():
    chart = histogram(MEASURES["sdr_improvement"], np.array([-1.5, 0, 0.5, 9, np.nan]))
    assert (chart.edges[0], chart.edges[-1], chart.mean) == ("-2", "10", 2)
    assert chart.harmful == [True] + [False] * 5
    errors = histogram(MEASURES["wer_change"], np.array([-50, 0, 0, 10.0]))
    assert np.array(errors.counts)[errors.harmful].sum() == 1
    assert chart.counts == [1, 2, 0, 0, 0, 1]
    assert histogram(MEASURES["sdr_improvement"], np.array([3.0])).counts == [1]


@pytest.mark.parametrize("blind", [False, True])
def test_examples_run_from_the_worst_to_the_best(tmp_path, blind):
    write_output(tmp_path, NOISE, RATE)
    rows = [
        Row(
            f"r{rank}",
            output="audio/a.wav",
            confidence=rank / 10 if blind else 0.5,
            scores={} if blind else {"sdr": rank},
        )
        for rank in (3, 8, 0, 5, 1, 7, 2, 6, 4)
    ]
    page = report(tmp_path, [Row("bad", "failed", "Why."), *rows], NOISE)
    assert examples(page) == [("Worst", "r0"), *[("Typical", f"r{n}") for n in (2, 4, 6)], ("Best", "r8")]
    assert ("Blind estimates" in page) == blind


def test_word_errors_rank_the_examples_and_are_marked_as_text(tmp_path):
    write_output(tmp_path, NOISE, RATE)
    words = {"text": "a <i> b c", "input_hypothesis": "a x", "hypothesis": "a b c d"}
    rows = [Row(f"r{wer}", output="audio/a.wav", scores={"wer": wer, "sdr": wer}, **words) for wer in (0, 50)]
    page = report(tmp_path, rows, NOISE)
    assert examples(page) == [("Worst", "r50"), ("Best", "r0")]
    assert "a &lt;i&gt; b c" in page
    assert "a b c <mark>d</mark>" in page
    assert table_of(page)["heard"][0] == list(words.values())


def text_of(page, id):
    inside = re.search(rf'id="{id}"[^>]*>(.*?)</div>', page, re.DOTALL)[1]
    return " ".join(re.sub("<[^>]*>", " ", inside).split())


@pytest.mark.parametrize(
    ("errors", "sentence", "counts", "roles"),
    [
        ([(5, 1), (6, 1), (5, 2)], "Enhancement helped", (3, 0, 0), ("Least helped", "Most helped")),
        ([(1, 5), (1, 6), (2, 5)], "Enhancement did harm", (0, 3, 0), ("Most harmed", "Least harmed")),
        ([(0, 4), (9, 8), (2, 2)], "do not show whether", (1, 1, 1), ("Most harmed", "Most helped")),
    ],
)
def test_the_page_says_whether_enhancement_helped(tmp_path, errors, sentence, counts, roles):
    write_output(tmp_path, NOISE, RATE)
    page = report(tmp_path, [heard_row(f"r{n}", 10, *each) for n, each in enumerate(errors)], NOISE)
    findings = text_of(page, "findings")
    assert sentence in findings
    assert tuple(map(int, re.findall(r"(\d+) (?:recordings? )?(?:got|did)", findings))) == counts
    changes = [after - before for before, after in errors]
    assert examples(page)[::2] == [(roles[0], f"r{np.argmax(changes)}"), (roles[1], f"r{np.argmin(changes)}")]


def test_groups_weigh_by_words_and_keep_characters_and_meetings_apart(tmp_path):
    write_output(tmp_path, NOISE, RATE)
    rows = [
        heard_row("a", 1, 1, 1, language="de", recording="m1", speaker="A"),
        heard_row("b", 9, 5, 0, language="de", recording="m1", speaker="A"),
        heard_row("c", 20, 2, 6, language="zh", recording="m2", speaker="A"),
    ]
    page = report(tmp_path, rows, NOISE)
    assert text_of(page, "by-talker").endswith("A m1 2 60.0 10.0 -50.0 A m2 1 10.0 30.0 +20.0")
    assert text_of(page, "by-language").endswith("de 2 60.0 10.0 -50.0 zh 1 10.0 30.0 +20.0")
    assert re.findall(r"(\wER) change is (\S+)", text_of(page, "findings")) == [
        ("WER", "-50.0"),
        ("CER", "+20.0"),
    ]


def test_the_copies_are_the_reference_microphone_and_do_not_outlive_their_rows(tmp_path):
    write_output(tmp_path, NOISE, RATE)
    rows = [Row(id, output="audio/a.wav", reference_channel=1, seconds=1.0) for id in "abc"]
    for shown in (rows, rows[:1]):
        page = report(tmp_path, shown, np.c_[NOISE[::-1], NOISE])
    (copy,) = (tmp_path / "report_files").iterdir()
    assert tmp_path / table_of(page)["sounds"][0][2] == copy
    assert soundfile.read(copy)[0] == pytest.approx(NOISE, abs=1e-4)


def test_a_pair_shares_one_gain_and_one_colour_scale():
    folder = "memory://report/pair"
    write_output(folder, 0.1 * NOISE, RATE)
    page = report(folder, scored_rows(1), NOISE)
    before, after = clips(page)
    assert after == pytest.approx(0.1 * before, abs=1e-4)
    shades = [np.median(Image.open(picture)) for picture in embedded(page, "image/png")]
    assert shades[0] - shades[1] == pytest.approx(31 * 20 / 60, abs=1)


@pytest.mark.parametrize(("channels", "column"), [(None, 2), ([2, 3, 5], 0)])
def test_the_clip_is_the_reference_microphone_where_the_talker_speaks(tmp_path, channels, column):
    after = np.zeros((25 * RATE, 3))
    after[20 * RATE : 21 * RATE, column] = NOISE
    write_output(tmp_path, after, RATE)
    rows = [Row("a", output="audio/a.wav", reference_channel=2, output_channels=3)]
    page = report(
        tmp_path,
        rows,
        after[:, [0, 1, column]],
        settings={"input": {"channels": channels}, "audio": {"all_channels": True}},
    )
    first, second = clips(page)
    assert (len(second), np.abs(second).max()) == (10 * RATE, pytest.approx(0.9, abs=1e-3))
    assert first == pytest.approx(second, abs=1e-4)


@pytest.mark.parametrize("fault", ["missing output", "damaged output", "missing input"])
def test_an_unreadable_example_is_left_out(tmp_path, fault):
    write_output(tmp_path, NOISE, RATE)
    (tmp_path / "damaged output").write_text("not audio")
    rows = scored_rows(2)
    if "output" in fault:
        rows[0].output = fault
    inputs = ["gone.wav" if "input" in fault else "audio/a.wav", "audio/a.wav"]
    recordings = [
        Recording(row.id, (Source(str(tmp_path / name)),)) for row, name in zip(rows, inputs, strict=True)
    ]
    write_report(str(tmp_path), run_summary(rows), lambda: rows, recordings)
    assert [id for _, id in examples((tmp_path / "report.html").read_text())] == ["talk-000001"]


@pytest.mark.parametrize(
    "rows",
    [
        [],
        [Row("caf\udce9", "failed")],
        [Row("a")],
        [Row("a", output="audio/a.wav", confidence=np.nan, estimated_snr=-np.inf)],
    ],
)
def test_a_run_with_little_to_show_has_a_report(tmp_path, rows):
    write_output(tmp_path, np.zeros(3), 44100)
    page = report(tmp_path, rows, np.zeros(3), 44100, stages={}, stage_seconds={})
    assert table_of(page)["ids"] == [row.id for row in rows]


def test_a_table_that_cannot_fit_keeps_the_troubled_rows_and_says_so(tmp_path):
    random = np.random.default_rng(0)
    noise = random.uniform(-1, 1, 12 * 48000)
    write_output(tmp_path, noise[::-1], 48000)
    rows = scored_rows(12_000, name=lambda _: random.bytes(400).hex())
    rows[-1].status = "failed"
    worst = min(rows, key=lambda row: row.scores["sdr_improvement"])
    page = report(tmp_path, rows, noise, 48000)
    ids = table_of(page)["ids"]
    assert len(page.encode()) < 10**7
    assert {rows[-1].id, worst.id} <= set(ids)
    assert f"holds {len(ids):,} of 12,000 recordings" in page


def test_a_long_spectrogram_skips_no_sample_and_places_a_tone():
    signal = np.zeros(60 * RATE)
    signal[45 * RATE + 3000 :][:400] = np.sin(2 * np.pi * 2000 * np.arange(400) / RATE)
    loud, quiet = shared_levels((signal, 0.1 * signal), RATE, columns=100)
    assert np.argwhere(quiet == quiet.max()).mean(axis=0).tolist() == [64, 75]  # the peak is clipped flat
    in_range = (loud < 0) & (quiet > -60)
    assert in_range.sum() > 10
    assert quiet[in_range] == pytest.approx(loud[in_range] - 20)


def test_the_plot_draws_both_on_one_scale(tmp_path):
    plot_pair(tmp_path / "new" / "pair.png", NOISE, 0.01 * NOISE, RATE)
    grey = np.asarray(Image.open(tmp_path / "new" / "pair.png").convert("L"))
    assert grey[100:200, 100:300].mean() > grey[100:200, 500:700].mean() + 80
    with pytest.raises(InputError, match=r"\.png"):
        plot_pair(tmp_path / "pair.wav", NOISE, NOISE, RATE)
