import gzip
import json
import os
import re
import shutil
import subprocess
import uuid

import kaldiio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rcscme.storage import files
from rcscme.storage.audio import write_audio
from rcscme.storage.corpus import CorpusOptions, find_corpus, output_name
from rcscme.storage.output.exports import write_exports
from rcscme.storage.output.rows import Row
from rcscme.storage.recording import Corpus, Recording
from tests.corpora import by_id, cut, pass_through, silence, supervision, write

IDS = ["b", "a b", "a_b", "Z", "é/007", "a-1", "x\ny", "$(echo no)|'%s", "[1][2]", "c[3]", "t:12"]


def export(folder, format="wav"):
    """Each recording's samples are its position in IDS."""
    rows = [Row("lost", status="failed")]
    for number, id in enumerate(IDS):
        name = output_name(id, format)
        write_audio(f"{folder}/{name}", lambda n=number: [np.full((80, 1), n / 32768)], 8000, format, "pcm16")
        rows.append(Row(id, output=name, sample_rate=8000, samples=80, output_channels=1))
    write_exports(str(folder), lambda: rows)


@pytest.mark.parametrize(("folder", "format"), [("out", "wav"), ("my out", "flac"), ("two\nlines", "wav")])
def test_kaldiio_reads_every_output(tmp_path, folder, format):
    export(tmp_path / folder, format)
    scp = tmp_path / folder / "wav.scp"
    scale = 32768 if format == "flac" else 1
    heard = {key: int(audio[0] * scale) for key, (_, audio) in kaldiio.load_scp(str(scp)).items()}
    assert sorted(heard.values()) == list(range(len(IDS)))
    assert all(heard[id] == IDS.index(id) for id in ("a_b", "é/007", "t:12"))
    assert heard["x_y"] == IDS.index("x\ny")
    subprocess.run(["sort", "-c", "-u", "-k1,1", scp], env=os.environ | {"LC_ALL": "C"}, check=True)


def test_the_lhotse_manifest_keeps_ids_and_holds_no_time_or_name(tmp_path):
    export(tmp_path)
    manifest = tmp_path / "recordings.jsonl.gz"
    assert manifest.read_bytes()[3:8] == bytes(5)
    found = find_corpus(str(manifest), CorpusOptions()).recordings
    assert [(one.id, one.sources[0].location) for one in found] == [
        (id, f"{tmp_path}/{output_name(id, 'wav')}") for id in IDS
    ]


def table(path):
    return [tuple(line.split(" ", 1)) for line in path.read_text().split("\n")[:-1]]


def entries(path):
    return [json.loads(line) for line in gzip.decompress(path.read_bytes()).splitlines()]


def check_kaldi(folder):
    """The rules of Kaldi's validate_data_dir.sh for a folder without features."""
    speakers = table(folder / "utt2spk")
    assert all(len(" ".join(row).split()) == 2 for row in speakers)
    for order in (["-u", "-k1,1"], ["-k2"]):
        subprocess.run(
            ["sort", "-c", *order, folder / "utt2spk"], env=os.environ | {"LC_ALL": "C"}, check=True
        )
    assert [(id, speaker) for speaker, ids in table(folder / "spk2utt") for id in ids.split()] == speakers
    # Lhotse reads a line of `text` that has no words only where there are segments.
    has_empty = any(len(row) == 1 for path in folder.glob("text") for row in table(path))
    assert (folder / "segments").exists() == has_empty
    recordings = [id for id, _ in speakers]
    if has_empty:
        cut = {id: rest.split() for id, rest in table(folder / "segments")}
        assert [(id, end) for id, (_, start, end) in cut.items() if start == "0"] == table(folder / "utt2dur")
        recordings = sorted(recording for recording, _, _ in cut.values())
    assert [row[0] for row in table(folder / "wav.scp")] == recordings
    for path in (*folder.glob("text"), *folder.glob("utt2*")):
        assert [row[0] for row in table(path)] == [id for id, _ in speakers], path.name
    for path in folder.glob("spk2*"):
        assert [row[0] for row in table(path)] == sorted({speaker for _, speaker in speakers}), path.name
    for path in folder.glob("text"):
        assert not re.search(r"[\x00-\x09\x0b-\x1f]|[^\S \n]", path.read_bytes().decode())
    assert all(float(seconds) > 0 for _, seconds in table(folder / "utt2dur"))


@pytest.fixture
def kaldi(tmp_path):
    folder = tmp_path / "kaldi"
    silence(tmp_path, "m.wav")
    tables = {
        "wav.scp": [f"m {tmp_path}/m.wav"],
        "segments": ["s-1 m 0.25 4", "s-2 m 4.5 8.5", "t-1 m 1 2"],
        "text": ["s-1 some words", "s-2 more words", "t-1 lost"],
        "utt2spk": ["s-1 s", "s-2 s", "t-1 t"],
        "spk2utt": ["s s-1 s-2", "t t-1"],
        "utt2lang": ["s-1 en", "s-2 fr", "t-1 en"],
        "spk2gender": ["s f", "t m"],
        "feats.scp": ["s-1 f.ark:1", "s-2 f.ark:2", "t-1 f.ark:3"],
        "reco2dur": ["m 10"],
    }
    for name, lines in tables.items():
        write(folder / name, *lines)
    return folder


def test_a_kaldi_folder_gives_one_of_the_finished_ids(kaldi, tmp_path):
    out = tmp_path / "out"
    assert pass_through(kaldi, out, failing=["t-1"]) == []
    check_kaldi(out)
    assert table(out / "text") == [("s-1", "some words"), ("s-2", "more words")]
    assert table(out / "utt2dur") == [("s-1", "3.75"), ("s-2", "4.0")]
    assert (table(out / "spk2gender"), table(out / "utt2lang")[1]) == ([("s", "f")], ("s-2", "fr"))
    assert not (out / "feats.scp").exists()
    said = {"text": "more words", "speaker": "s", "language": "fr", "gender": "f"}
    where = {"id": "s-2", "recording_id": "s-2", "start": 0, "duration": 4, "channel": 0}
    assert entries(out / "supervisions.jsonl.gz")[1] == where | said
    assert by_id(out / "cuts.jsonl.gz")["s-2"].text == "more words"


def test_exports_follow_the_corpus_and_are_left_alone_while_it_stands(kaldi, tmp_path):
    out = tmp_path / "out"
    pass_through(kaldi, out)
    written = (out / "cuts.jsonl.gz").stat().st_mtime_ns
    pass_through(kaldi, out)
    assert (out / "cuts.jsonl.gz").stat().st_mtime_ns == written
    (out / "utt2dur").unlink()
    pass_through(kaldi, out)
    check_kaldi(out)
    write(kaldi / "text", "s-1 corrected", "s-2 more words", "t-1 lost")
    (kaldi / "utt2lang").unlink()
    assert pass_through(kaldi, out) == []
    assert (table(out / "text")[0], (out / "utt2lang").exists()) == (("s-1", "corrected"), False)


def test_a_copy_of_the_input_is_made_consistent_and_loses_nothing(kaldi, tmp_path):
    out = shutil.copytree(kaldi, tmp_path / "copy")
    (note,) = pass_through(kaldi, out)
    check_kaldi(out)
    assert note.endswith("replaced: feats.scp, reco2dur, segments, wav.scp.")
    pass_through(kaldi, out, failing=["t-1"])
    check_kaldi(out)
    for path in kaldi.iterdir():
        assert (out / "replaced" / path.name).read_bytes() == path.read_bytes()


def test_the_users_own_tables_stay_while_they_fit(kaldi, tmp_path):
    out = tmp_path / "out"
    pass_through(kaldi, out)
    write(out / "text", "s-1 SOME", "s-2 MORE", "t-1 LOST")
    write(out / "utt2spk", "s-1 a", "s-2 b", "t-1 b")
    (note,) = pass_through(kaldi, out)
    check_kaldi(out)
    assert "Kept your own text, utt2spk" in note
    assert (table(out / "text")[0], table(out / "spk2utt")[1]) == (("s-1", "SOME"), ("b", "s-2 t-1"))


def test_the_users_segments_of_whole_outputs_stay(kaldi, tmp_path):
    out = tmp_path / "out"
    shutil.copytree(kaldi, out, ignore=shutil.ignore_patterns("*.scp"))
    assert "fit the outputs" in pass_through(tmp_path / "m.wav", out)[0]
    assert all((out / name).read_bytes() == (kaldi / name).read_bytes() for name in ("segments", "utt2spk"))
    assert (table(out / "wav.scp")[0][0], (out / "utt2dur").exists()) == ("m", False)


def test_the_first_releases_exports_are_known_as_ours(kaldi, tmp_path):
    out = tmp_path / "out"
    pass_through(kaldi, out, failing=["t-1"])
    for path in (out / ".rcscme/exports.json", *out.glob("*")):
        if path.is_file() and path.name not in ("wav.scp", "recordings.jsonl.gz"):
            path.unlink()
    assert pass_through(kaldi, out) == []


names = st.text("aB1-_ é\t", min_size=1, max_size=3)


@given(st.dictionaries(names, st.tuples(st.none() | names, st.none() | st.text(max_size=4)), min_size=1))
def test_any_ids_speakers_and_words_give_a_valid_kaldi_folder(tmp_path_factory, said):
    out = tmp_path_factory.mktemp("out")
    corpus = Corpus([Recording(id, (), speaker=who, text=text) for id, (who, text) in said.items()], [])
    rows = [Row(id, output=output_name(id, "wav"), sample_rate=8000, samples=1) for id in said]
    notes = " ".join(write_exports(str(out), lambda: rows, corpus))
    valid = out / "kaldi-by-speaker" if "kaldi-by-speaker" in notes else out
    check_kaldi(valid)
    assert len(table(valid / "utt2spk")) == len(table(out / "utt2spk")) == len(said)


def test_lhotse_times_move_to_the_new_audio_and_custom_fields_stay(tmp_path):
    silence(tmp_path, "m.wav")
    own = supervision(
        "u", 0.5, 2, "A", custom={"mood": "calm"}, alignment={"word": [["so", 3.75, 0.5, None]]}
    )
    custom = {"room": 4, "target": {"id": "t", "sources": [], "sampling_rate": 8000}}
    write(tmp_path / "cuts.jsonl", cut("u", 3, 3, own, supervision("other", 2, 3, "B"), custom=custom))
    (note,) = pass_through(tmp_path / "cuts.jsonl", tmp_path / "out")
    (found,) = entries(tmp_path / "out/cuts.jsonl.gz")
    moved = {"recording_id": "u", "channel": 0, "alignment": {"word": [["so", 0.75, 0.5, None]]}}
    assert found["supervisions"] == entries(tmp_path / "out/supervisions.jsonl.gz") == [own | moved]
    assert (found["start"], found["duration"], found["custom"]) == (0, 3, {"room": 4})
    assert note.endswith("manifests: target.")


@pytest.mark.parametrize(
    ("name", "lines", "exported", "expected"),
    [
        (
            "m.csv",
            [
                "ID;Wav;Offset;Duration;Age;Text;Note",
                '007;m.wav;1,5;2;-5;\'cause, "so";=A1',
                "lost;m.wav;;;;;",
            ],
            "manifest.csv",
            [
                "ID,Wav,Offset,Duration,Age,Text,Note",
                '007,OUT/audio/007.wav,0,2.0,-5,"\'cause, ""so""",\'=A1',
            ],
        ),
        (
            "m.tsv",
            ["id\tduration\twav\tstart\tstop", "u\t10\tm.wav\t8000\t24000"],
            "manifest.tsv",
            ["id\tduration\twav\tstart\tstop", "u\t2.0\tOUT/audio/u.wav\t0\t16000"],
        ),
        (
            "metadata.csv",
            ["file_name,transcription", "m.wav,so"],
            "metadata.csv",
            ["file_name,transcription", "audio/m.wav,so"],
        ),
        (
            "m.json",
            [{"audio_filepath": "m.wav", "offset": 8, "text": "é", "speaker": 3, "tags": [1]}],
            "manifest.json",
            [
                {
                    "audio_filepath": "OUT/audio/m-00008000.wav",
                    "offset": 0,
                    "text": "é",
                    "speaker": 3,
                    "tags": [1],
                    "duration": 2.0,
                }
            ],
        ),
        (
            "m.json",
            [{"u": {"wav": {"file": "m.wav", "start": 8, "stop": 800}, "words": "so"}}],
            "manifest.json",
            [json.dumps({"u": {"wav": "OUT/audio/u.wav", "words": "so"}}, indent=2)],
        ),
    ],
)
def test_a_manifest_comes_back_in_its_own_form(tmp_path, name, lines, exported, expected):
    silence(tmp_path, "m.wav")
    out = tmp_path / "out"
    pass_through(write(tmp_path / name, *lines), out, failing=["lost"])
    wanted = write(tmp_path / "expected", *expected).read_text()
    assert (out / exported).read_text().replace(str(out), "OUT").strip() == wanted.strip()
    assert [one.problem for one in by_id(out / exported).values()] == [None]


def test_a_manifest_in_the_output_folder_stays(tmp_path):
    silence(tmp_path, "m.wav")
    manifest = write(tmp_path / "manifest.csv", "id,path,text,room", "m,m.wav,all of it,4")
    rttm = write(tmp_path / "rttm", "SPEAKER m 1 1 2 <NA> <NA> A <NA> <NA>")
    assert "enhanced-manifest.csv" in pass_through(manifest, tmp_path, rttm=str(rttm))[0]
    assert manifest.read_text().endswith("m,m.wav,all of it,4\n")
    id = "A-m-00001000-00003000"
    assert (tmp_path / "enhanced-manifest.csv").read_text().split() == [
        "id,path,text,room,speaker",
        f"{id},{tmp_path}/audio/{id}.wav,,4,A",
    ]


def test_a_remote_folder_gets_the_same_tables(kaldi):
    out = f"memory://{uuid.uuid4().hex}"
    files.write_bytes(f"{out}/segments", b"old m 0 1\n")
    assert pass_through(kaldi, out)[0].endswith("replaced: segments.")
    assert pass_through(kaldi, out, failing=["t-1"]) == []
    assert files.read_bytes(f"{out}/text") == b"s-1 some words\ns-2 more words\n"
    assert files.read_bytes(f"{out}/replaced/segments") == b"old m 0 1\n"
