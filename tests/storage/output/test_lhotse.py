"""Both directions against the real Lhotse: make test-lhotse."""

import importlib

import numpy as np
import pytest
import soundfile

from rcscme.storage.audio import open_recording, write_audio
from rcscme.storage.corpus import CorpusOptions, find_corpus, output_name
from rcscme.storage.output.exports import write_exports
from rcscme.storage.output.rows import Row
from tests.corpora import pass_through, write

pytestmark = pytest.mark.lhotse

RATE = 22050
AUDIO = np.random.default_rng(0).integers(-9000, 9000, (2 * RATE, 4)) / 32768


@pytest.fixture
def lhotse():
    return importlib.import_module("lhotse")


@pytest.fixture
def recordings(lhotse, tmp_path):
    """One file, one file a channel in another order, and a command."""
    soundfile.write(tmp_path / "all.wav", AUDIO, RATE)
    for channel in range(4):
        soundfile.write(tmp_path / f"{channel}.flac", AUDIO[:, channel], RATE)
    sources = {
        "split": [lhotse.AudioSource("file", [n], str(tmp_path / f"{n}.flac")) for n in (1, 0, 2, 3)],
        "piped": [lhotse.AudioSource("command", [0, 1, 2, 3], f"cat '{tmp_path}/all.wav'")],
    }
    made = [lhotse.Recording(id, some, RATE, len(AUDIO), 2.0) for id, some in sources.items()]
    return lhotse.RecordingSet.from_recordings([lhotse.Recording.from_file(tmp_path / "all.wav"), *made])


def assert_same_audio(manifest, path):
    manifest.to_file(path)
    ours = find_corpus(str(path), CorpusOptions(allow_commands=True)).recordings
    for recording, theirs in zip(ours, manifest, strict=True):
        with open_recording(recording, context_s=0.3) as reader:
            assert recording.id == theirs.id
            assert np.array_equal(reader.read(0, reader.length)[reader.keep].T, theirs.load_audio())


@pytest.mark.parametrize("name", ["r.jsonl", "r.jsonl.gz", "r.json"])
def test_recordings_give_the_samples_that_lhotse_loads(recordings, tmp_path, name):
    assert_same_audio(recordings, tmp_path / name)


def test_cuts_give_the_samples_that_lhotse_loads(lhotse, recordings, tmp_path):
    cuts = [
        lhotse.MultiCut(f"{recording.id}-{start}", start, duration, channels, recording=recording)
        for recording in recordings
        for start, duration, channels in [
            (0.01, 0.73, [0, 1, 2, 3]),
            (0.333, 1.0001, [3, 1]),
            (1.5, 0.5, [0, 2]),
        ]
    ]
    assert_same_audio(lhotse.CutSet.from_cuts(cuts), tmp_path / "cuts.jsonl.gz")


def test_cuts_that_lhotse_alters_on_loading_are_refused(lhotse, recordings, tmp_path):
    cut = recordings["all"].to_cut()
    altered = [cut.perturb_speed(1.1), cut.resample(16000), cut.pad(3)]
    lhotse.CutSet.from_cuts(one.with_id(str(n)) for n, one in enumerate(altered)).to_file(
        tmp_path / "c.jsonl"
    )
    found = find_corpus(str(tmp_path / "c.jsonl"), CorpusOptions()).recordings
    assert ["save_audios" in one.problem for one in found] == [True] * 3


@pytest.mark.parametrize(
    ("format", "encoding", "channels"), [("wav", "pcm16", 1), ("wav", "float", 4), ("flac", "pcm24", 2)]
)
def test_lhotse_validates_and_loads_the_outputs(lhotse, tmp_path, format, encoding, channels):
    audio, name = AUDIO[:-7, :channels], output_name("d/café 007", format)
    write_audio(str(tmp_path / name), lambda: [audio], RATE, format, encoding)
    row = Row("d/café 007", output=name, sample_rate=RATE, samples=len(audio), output_channels=channels)
    write_exports(str(tmp_path), lambda: [row])
    loaded = lhotse.load_manifest(tmp_path / "recordings.jsonl.gz")
    lhotse.validate(loaded, read_data=True)
    assert np.array_equal(loaded[row.id].load_audio(), audio.T)


@pytest.fixture
def meeting(lhotse, recordings):
    word = lhotse.supervision.AlignmentItem("so", 0.9, 0.2)
    said = [("a", 0.1, 0.83, "A", None), ("b", 0.7777, 1.0001, "B", {"word": [word]})]
    supervisions = lhotse.SupervisionSet.from_segments(
        lhotse.SupervisionSegment(
            id,
            "all",
            start,
            duration,
            [0, 1, 2, 3],
            f"said {id}",
            "en",
            who,
            custom={"n": 1},
            alignment=aligned,
        )
        for id, start, duration, who, aligned in said
    )
    return lhotse.RecordingSet.from_recordings([recordings["all"]]), supervisions


def validated(lhotse, folder):
    """The cuts, once Lhotse has checked all three manifests against each other and the audio."""
    recordings, supervisions, cuts = (
        lhotse.load_manifest(folder / f"{kind}.jsonl.gz") for kind in ("recordings", "supervisions", "cuts")
    )
    lhotse.validate_recordings_and_supervisions(recordings, supervisions, read_data=True)
    lhotse.validate(cuts, read_data=True)
    assert [one.id for cut in cuts for one in cut.supervisions] == [one.id for one in supervisions]
    return cuts


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("form", ["recordings", "supervisions", "whole", "trimmed", "windows"])
def test_each_form_of_a_meeting_gives_the_cuts_that_lhotse_trims(lhotse, meeting, tmp_path, form, channels):
    whole = lhotse.CutSet.from_manifests(*meeting)
    trimmed = whole.trim_to_supervisions(keep_all_channels=True).to_eager()
    manifests = {"recordings": meeting[0], "supervisions": meeting[1], "whole": whole, "trimmed": trimmed}
    manifests["windows"] = whole.cut_into_windows(0.9).subset(first=2)
    for name, manifest in manifests.items():
        manifest.to_file(tmp_path / f"{name}.jsonl.gz")
    pass_through(tmp_path / f"{form}.jsonl.gz", tmp_path / "out", channels=channels)
    cuts = validated(lhotse, tmp_path / "out")
    for id, ours, theirs in zip("ab", cuts, trimmed, strict=True):
        (said,) = ours.supervisions
        assert (said.text, said.speaker, said.language, said.n) == (f"said {id}", id.upper(), "en", 1)
        assert np.array_equal(ours.load_audio(), theirs.load_audio()[:channels])
    assert said.alignment["word"][0].start == pytest.approx(0.9 - 0.7777, abs=1e-4)


def test_custom_arrays_and_recordings_that_are_kept_load_as_before(lhotse, recordings, tmp_path):
    cut = recordings["all"].to_cut().truncate(offset=0.5, duration=1).with_id("u")
    with lhotse.NumpyFilesWriter(tmp_path / "arrays") as writer:
        cut.frames = writer.store_array("u", np.arange(100), frame_shift=0.01, temporal_dim=0, start=0.5)
    cut.enrolment, cut.enrolment_unaligned = recordings["all"], True
    lhotse.CutSet.from_cuts([cut]).to_file(tmp_path / "cuts.jsonl")
    assert pass_through(tmp_path / "cuts.jsonl", tmp_path / "out") == []
    (ours,) = lhotse.load_manifest(tmp_path / "out/cuts.jsonl.gz")
    lhotse.validate(ours)  # with read_data, it fails any array that was saved: a list is no tuple
    assert np.array_equal(ours.load_frames(), cut.load_frames())
    assert np.array_equal(ours.load_enrolment(), cut.load_enrolment())


def test_lhotse_reads_both_exports_of_a_table_alike(lhotse, recordings, tmp_path):
    table = write(tmp_path / "m.csv", "id,path,start,end,speaker,text,age", "A-1,all.wav,0.3,1.2,A,déjà vu,7")
    pass_through(table, tmp_path / "out")
    (cut,) = validated(lhotse, tmp_path / "out")
    (said,) = lhotse.load_kaldi_data_dir(tmp_path / "out", RATE)[1]
    assert (said.text, said.speaker, said.duration) == ("déjà vu", "A", pytest.approx(0.9, abs=1e-3))
    assert (cut.supervisions[0].text, cut.supervisions[0].age) == ("déjà vu", "7")


def test_the_cure_for_shar_works(lhotse, recordings, tmp_path):
    (shar := tmp_path / "shar").mkdir()
    lhotse.CutSet.from_cuts([recordings["all"].to_cut()]).to_shar(shar, fields={"recording": "wav"})
    cure = find_corpus(str(shar), CorpusOptions()).recordings[0].problem.partition("first, with ")[2]
    names = {"FOLDER": shar, "NEW": tmp_path / "new", "MANIFEST": tmp_path / "cuts.jsonl.gz"}
    eval(cure.removesuffix("."), {"CutSet": lhotse.CutSet, **names})
    pass_through(tmp_path / "cuts.jsonl.gz", tmp_path / "out")
    assert np.allclose(validated(lhotse, tmp_path / "out")[0].load_audio()[0], AUDIO[:, 0], atol=1e-4)


def test_lhotse_imports_a_kaldi_export_that_has_an_empty_transcript(lhotse, tmp_path):
    soundfile.write(tmp_path / "all.wav", AUDIO, RATE)
    pass_through(write(tmp_path / "m.csv", "id,path,text", "a,all.wav,hello", "b,all.wav,"), tmp_path / "out")
    _, supervisions, _ = lhotse.load_kaldi_data_dir(tmp_path / "out", RATE)
    assert [(one.id, one.text, one.duration) for one in supervisions] == [("a", "hello", 2), ("b", "", 2)]
