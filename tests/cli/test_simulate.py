import soundfile

from rcscme.storage.corpus import CorpusOptions, find_corpus
from tests.materials import make_materials


def test_the_papers_scene_is_a_corpus_with_a_reference_for_each_id(cli, tmp_path):
    materials, out = make_materials(tmp_path), tmp_path / "scenes"
    result = cli("simulate", "--speech", materials.speech, "--scene", "talkers=1", "--snr", "5", "-o", out)
    assert result.returncode == 0, result.stderr
    assert "4 scenes with babble" in result.stdout
    recordings = find_corpus(str(out / "mixture"), CorpusOptions()).recordings
    assert [each.id.rpartition("-")[2] for each in recordings] == ["0deg", "10deg", "20deg", "30deg"]
    for recording in recordings:
        mixture, target = map(
            soundfile.info, (recording.sources[0].location, out / f"target/{recording.id}.wav")
        )
        assert (mixture.channels, target.channels, mixture.frames) == (4, 1, target.frames)


def test_a_mistyped_scene_setting_writes_nothing(cli, tmp_path):
    result = cli("simulate", "--speech", tmp_path, "--scene", "t60=0.3", "-o", tmp_path / "scenes")
    assert result.returncode == 2
    assert "Did you mean 't60_s'" in result.stderr
    assert not (tmp_path / "scenes").exists()
