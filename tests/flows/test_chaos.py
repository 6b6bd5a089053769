"""A short seeded form of the chaos benchmark, and proof that its watch can fail."""

import pytest

from tests.flows.chaos import FolderWatch, run_chaos


@pytest.mark.slow
def test_faults_cost_no_audio_and_change_no_file(tmp_path):
    tally = run_chaos(tmp_path, faults=12, seed=2, recordings=30)
    assert tally.violations == []
    assert tally.faults.total() >= 12
    assert tally.compared > 2 * 30  # each recording's audio and store, and the tables


def test_watch_sees_audio_that_is_cut_short_missing_or_unlisted(tmp_path):
    (tmp_path / "audio").mkdir()
    watch = FolderWatch(tmp_path, {f"audio/{name}.wav": {b"whole"} for name in "abc"})
    for name in "ab":
        (tmp_path / f"audio/{name}.wav").write_bytes(b"whole")
    (tmp_path / "wav.scp").write_text("a /out/audio/a.wav\n")
    watch.look()
    assert watch.violations == set()
    (tmp_path / "audio/a.wav").write_bytes(b"who")
    (tmp_path / "audio/b.wav").unlink()
    (tmp_path / "wav.scp").write_text("c /out/audio/c.wav\n")
    watch.look()
    assert sorted(watch.violations) == [
        "audio/a.wav was dropped from wav.scp",
        "audio/a.wav was not as an undisturbed run writes it",
        "audio/b.wav was missing",
        "audio/c.wav was missing",
    ]
