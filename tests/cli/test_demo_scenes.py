from dataclasses import replace
from importlib import resources

import pytest
import soundfile

import rcscme
from rcscme.metrics.sdr import SdrMeter
from rcscme.storage.corpus import CorpusOptions, find_corpus, read_turns

FOLDER = resources.files("rcscme.cli") / "demo_scenes"


def test_the_scenes_are_small():
    assert 0 < sum(path.stat().st_size for path in FOLDER.rglob("*.*")) < 4_000_000


@pytest.mark.parametrize("name", ["babble", "fans", "rain", "traffic"])
def test_the_papers_method_clearly_improves_each_scene(name):
    mixture, rate = soundfile.read(FOLDER / "mixture" / f"{name}.flac")
    meter = SdrMeter(soundfile.read(FOLDER / "target" / f"{name}.flac")[0])
    assert meter.sdr(rcscme.enhance(mixture, rate, "rcscme")) > meter.sdr(mixture[:, 0]) + 5


def test_the_scenes_and_the_meeting_are_kaldi_folders_with_transcripts():
    scenes, turns = (
        find_corpus(str(folder), CorpusOptions()).recordings for folder in (FOLDER, FOLDER / "meeting")
    )
    assert [each.id for each in scenes] == ["babble", "fans", "rain", "traffic"]
    assert [each.speaker for each in turns] == ["A", "A", "B", "B"]
    assert all(len(each.text.split()) > 8 for each in scenes + turns)
    listed, *_ = read_turns(str(FOLDER / "meeting/meeting.rttm"), replace(turns[0], id="meeting"), None)
    assert [pytest.approx(turn[:2]) for turn in sorted(listed)] == [
        turn[:2] for turn in sorted(turns[0].turns)
    ]
