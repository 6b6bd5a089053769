"""Options that each work alone, used together."""

import sys

import numpy as np
import pytest
import soundfile

from rcscme import InputError
from rcscme.errors import import_extra
from rcscme.flows.score import Scoring
from rcscme.meetings.turns import Turn
from rcscme.metrics.scorers import Scorers
from rcscme.storage import open_stage
from rcscme.storage.corpus import CorpusOptions
from rcscme.storage.cuts import SEGMENTS, TURNS, cut_of
from rcscme.storage.recording import Recording, Source
from rcscme.tasks.job import Item
from rcscme.tasks.request import Request
from rcscme.tasks.work import RecordingWork
from tests import runs
from tests.runs import RATE, make_corpus, rows

TWO_TALKERS = (Turn(0, 1, "A"), Turn(1, 2, "B"))


def job(**options):
    return Request("corpus", "out", **options).job()


@pytest.mark.parametrize(("channels", "reference"), [("auto", 0), ("0,2", 0), ("1,2", None)])
def test_a_headset_is_the_reference_only_among_the_chosen_channels(channels, reference):
    cut = Recording("u", (Source("a.wav"),), 0.0, 1.0, headset=0)
    assert (
        job(settings={"input.channels": channels}).suited_to(cut).settings.audio.reference_channel
        == reference
    )


def test_lean_turns_store_no_spectrogram_for_a_stage_that_they_lack():
    turn = Recording("u", (Source("a.wav"),), 0.0, 1.0, speaker="A", turns=TWO_TALKERS)
    assert [step.name for step in job(keep="lean", until="ilrma").suited_to(turn).stored if step.bulky] == []


def test_labels_of_one_talker_make_segments_however_often_they_are_asked_about():
    for _ in range(3):  # the tuples of a later round may take the place of freed ones
        for turns, cut in (
            (tuple(turn._replace(speaker="A") for turn in TWO_TALKERS), SEGMENTS),
            ((*TWO_TALKERS,), TURNS),
        ):
            assert [cut_of(Recording("u", (), 0.0, 1.0, turns=turns)) for _ in range(2)] == [cut, cut]


def test_a_missing_package_is_no_lasting_refusal(monkeypatch):
    monkeypatch.setitem(sys.modules, "av", None)
    work = RecordingWork.of(
        job(), Item(Recording("u", (Source("a.mkv"),)), None, 1, "source", "fingerprint", ())
    )
    with work.guard():
        try:
            import_extra("av", "media", "Matroska")
        except InputError as error:
            raise InputError(f"a.mkv: {error}") from error
    assert (work.has_failed, work.entry.fingerprint, work.is_transient) == (True, "", False)


def test_mono_among_chosen_channels_is_reported_and_lean_scores_open(prefect_server, tmp_path):
    corpus, out = make_corpus(tmp_path, 1), tmp_path / "out"
    mono = soundfile.read(corpus / "0.wav")[0][:, 0]
    soundfile.write(corpus / "mono.wav", mono, RATE, subtype="FLOAT")
    settings = {"microphones.pass_mono": True, "input.channels": "1,2", "audio.all_channels": True}
    runs.run(corpus, out, settings=settings, report=True, keep="lean", dnsmos=True)
    np.testing.assert_allclose(soundfile.read(out / "audio/mono.wav")[0], mono, atol=1e-6)
    assert (out / "report.html").exists()
    for name, row in rows(out).items():
        assert float(open_stage(out, name, "evaluation").dnsmos) == pytest.approx(
            float(row["dnsmos"]), abs=1e-4
        )


def test_a_shards_recordings_open_and_score_before_the_joint_run(prefect_server, tmp_path):
    corpus, out = make_corpus(tmp_path, 1), tmp_path / "out"
    (corpus / "0.wav").rename(corpus / "=0.wav")
    runs.run(corpus, out, shard="1/1")
    (shown,) = rows(out / "shards/1-of-1")
    assert shown == "'=0"
    assert open_stage(out, shown, "audio").equals(open_stage(out, "=0", "audio"))
    scoring = Scoring(str(out), str(tmp_path / "target"), None, None, CorpusOptions(), Scorers())
    assert "has not finished" in scoring.notes[0]
