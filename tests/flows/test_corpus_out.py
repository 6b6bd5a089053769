"""A whole run, from a corpus with transcripts to one that is ready to train on."""

import io

import soundfile

from rcscme.flows import plan
from rcscme.flows.run import dry_run
from rcscme.tasks.request import Request
from tests import runs
from tests.corpora import write
from tests.scenes import scene


def test_joined_mp3s_and_their_words_come_out_and_an_old_ledger_does_not_hold_them(
    prefect_server, tmp_path, monkeypatch
):
    corpus, out, half = tmp_path / "data", tmp_path / "out", io.BytesIO()
    soundfile.write(half, scene(seconds=1.5)[0][:, :2], runs.RATE, format="MP3")
    write(corpus / "wav.scp", "s-1 a.mp3", "s-2 mixture/0.wav", "s-3 missing.wav")
    write(corpus / "text", "s-1 one", "s-2 two", "s-3 three")
    write(out / "segments", "old other 0 1")
    (corpus / "a.mp3").write_bytes(2 * half.getvalue())
    runs.make_corpus(corpus, count=1)
    with monkeypatch.context() as first_release:
        first_release.setattr(plan, "decoding_marks", lambda _: [])
        (note,) = runs.run(corpus, out)["export_notes"]
    assert note.endswith("replaced: segments.")
    assert (out / "text").read_text() == "s-1 one\ns-2 two\n"
    assert (out / "utt2dur").read_text() == "s-1 3.0\ns-2 1.5\n"
    pending = dry_run(Request(str(corpus), str(out), "rcscme"))[0].pending
    assert [item.recording.id for item in pending] == ["s-1", "s-3"]  # a missing file is tried again
