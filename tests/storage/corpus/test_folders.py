import os
import re
import shlex
import subprocess
import sys
import uuid
from pathlib import PurePosixPath

import numpy as np
import pytest
import soundfile
from hypothesis import example, given
from hypothesis import strategies as st

from rcscme import InputError
from rcscme.storage import files, headers
from rcscme.storage.audio import open_recording
from rcscme.storage.corpus import CorpusOptions, find_corpus, output_name
from tests.corpora import find, silence


def make(folder, *names, channels=1):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(os.fsencode(folder / name), np.zeros((8, channels)), 16000, format="WAV")


def layout(folder, exclude=(), **options):
    """By id, the names of a recording's files."""
    corpus = find_corpus(str(folder), CorpusOptions(**options), [str(one) for one in exclude])
    return {
        one.id: [source.location.removeprefix(f"{folder}/") for source in one.sources]
        for one in corpus.recordings
    }


def test_ids_are_paths_without_suffix_and_hidden_files_are_passed_over(tmp_path):
    make(
        tmp_path,
        "a/x.WAV",
        "b/x.Flac",
        "café 1.2.sph",
        "._x.wav",
        ".git/y.wav",
        "__MACOSX/z.wav",
        "notes.txt",
    )
    assert layout(tmp_path) == {"a/x": ["a/x.WAV"], "b/x": ["b/x.Flac"], "café 1.2": ["café 1.2.sph"]}


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_a_name_that_is_not_utf8_opens_and_has_a_printable_id(tmp_path):
    make(tmp_path, os.fsdecode(b"caf\xe9.wav"), channels=2)
    (recording,) = find_corpus(str(tmp_path), CorpusOptions()).recordings
    with open_recording(recording) as reader:
        assert (recording.id, reader.channels) == ("caf%E9", 2)


@pytest.mark.parametrize(
    ("name", "pattern", "id"),
    [
        ("d/u.CH{}.wav", None, "d/u"),
        ("u.Array1-{:02}.wav", None, "u.Array1"),
        ("u_c{}.wav", None, "u"),
        ("u_Ch{}.flac", None, "u"),
        ("u-ch{}.wav", None, "u"),
        ("ZOOM0001_Tr{}.WAV", None, "ZOOM0001"),
        ("d/mc_plaza_0/ch{}.wav", None, "d/mc_plaza_0"),
        ("PCAFETER/ch{:02}.wav", None, "PCAFETER"),
        ("AMI_WSJ20-Array1-{}_T10c0201.wav", None, "AMI_WSJ20-Array1_T10c0201"),
        ("d/u-mic-mic{}.wav", "{id}-mic{channel}", "d/u-mic"),
        ("d/u-mic{}.wav", "{id}-mic{channel}.wav", "d/u"),
        ("d/u{}.wav", "{id}{channel}", "d/u"),
        ("d/m{}_u.wav", "m{channel}_{id}", "d/u"),
        ("d/mic{}/u.wav", "mic{channel}/{id}", "d/u"),
        ("d/u/{}.wav", "{id}/{channel}", "d/u"),
        ("d/u7-{}.wav", r"-(\d+)", "d/u7"),
        ("d/u_m{}.wav", r"^(?P<id>.+)_m(?P<channel>\d+)\.wav$", "d/u"),
    ],
)
def test_channel_files_are_grouped_with_10_after_9(tmp_path, name, pattern, id):
    names = [name.format(channel) for channel in range(1, 12)]
    make(tmp_path, *names)
    assert layout(tmp_path, channel_pattern=pattern) == {id: names}


@pytest.mark.parametrize("pattern", ["(", "mic", "{id}-x{channel}", "{id}-mic"])
def test_a_useless_pattern_is_refused(tmp_path, pattern):
    make(tmp_path, "u-mic1.wav", "u-mic2.wav")
    with pytest.raises(InputError, match="--channel-pattern"):
        layout(tmp_path, channel_pattern=pattern)


def test_only_chime_has_a_close_talk_channel(tmp_path):
    chime, plain = [f"u.CH{n}.wav" for n in range(3)], [f"v_ch{n}.wav" for n in range(3)]
    make(tmp_path, *chime, *plain)
    assert layout(tmp_path) == {"u": chime[1:], "v": plain}
    assert layout(tmp_path, close_talk=True) == {"u": chime, "v": plain}


@pytest.mark.parametrize("sample", [500, 1])
def test_multichannel_files_named_like_channels_stay_apart(tmp_path, monkeypatch, sample):
    monkeypatch.setattr(headers, "_LOCAL_SAMPLE", sample)
    make(tmp_path, "a_c1.wav", "a_c2.wav", "take_c1.wav", "take_c2.wav", channels=4)
    make(tmp_path, "u_c1.wav", "u_c2.wav")
    assert list(layout(tmp_path)) == ["a_c1", "a_c2", "take_c1", "take_c2", "u"]


def test_a_missing_channel_file_is_noted(tmp_path):
    make(tmp_path, "u.CH1.wav", "u.CH3.wav", "v.CH1.wav", "v.CH2.wav")
    gapped, whole = find_corpus(str(tmp_path), CorpusOptions()).recordings
    assert "only 1, 3" in gapped.notes[0]
    assert whole.notes == ()


def test_ami_keeps_its_arrays_apart_and_leaves_out_headsets(tmp_path):
    make(
        tmp_path, *(f"ES.Array{a}-0{c}.wav" for a in (1, 2) for c in (1, 2)), "ES.Headset-0.wav", "other.wav"
    )
    make(tmp_path, "ES.stereo.wav", channels=2)
    assert list(layout(tmp_path)) == ["ES.Array1", "ES.Array2", "ES.stereo", "other"]


def test_kinect_is_one_recording_and_its_sync_file_is_reported(data):
    corpus = find_corpus(str(data / "kinect"), CorpusOptions())
    (recording,) = corpus.recordings
    assert "_sync.wav" in " ".join(corpus.notes)
    assert "--channels counts them from 0" in corpus.notes[0]
    with open_recording(recording) as reader:
        assert "_sync.wav" in reader.notes[0]
        third = soundfile.read(data / "kinect" / "U1001_1M_16k_b16_c3.wav")[0]
        assert reader.channels == 4
        assert np.array_equal(reader.read(0, reader.length)[:, 2], third)


@pytest.mark.parametrize(
    "names",
    [("a.flac", "a.wav"), ("u_c1.flac", "u_c1.wav"), ("u_c01.wav", "u_c1.wav"), ("a.flac", "a.wav/b.wav")],
)
def test_two_inputs_for_one_output_are_both_named(tmp_path, names):
    make(tmp_path, *names)
    with pytest.raises(InputError, match="share one output") as refusal:
        layout(tmp_path)
    assert all(str(tmp_path / name) in str(refusal.value) for name in names)


@pytest.mark.parametrize("ids", [("Take", "take"), ("caf\xe9", "cafe\u0301")])
def test_ids_alike_but_for_case_or_form_are_refused_only_where_they_clash(tmp_path, ids):
    manifest = tmp_path / "list.csv"
    manifest.write_text("id,path\n{},a.wav\n{},b.wav\n".format(*ids), "utf-8")
    output = [str(tmp_path / "out" / "new")]
    (tmp_path / "out").mkdir()
    if not (tmp_path / "OUT").exists():
        assert "would clash" in find_corpus(str(manifest), CorpusOptions(), output).notes[0]
        (tmp_path / "OUT").symlink_to("out")
    with pytest.raises(InputError, match=r"a\.wav and .*b\.wav would share"):
        find_corpus(str(manifest), CorpusOptions(), output)


def test_links_are_followed_and_loops_end(tmp_path):
    corpus = tmp_path / "corpus"
    make(tmp_path, "corpus/real/a.wav", "far/b.wav", "outside.wav")
    for link, target in {
        "again": "real",
        "linked": "../far",
        "real/loop": "..",
        "up": "..",
        "self": "self",
    }.items():
        (corpus / link).symlink_to(target)
    (corpus / "gone.wav").symlink_to("nothing")
    assert list(layout(corpus)) == ["gone", "linked/b", "real/a"]


def test_outputs_are_not_read_back(tmp_path):
    make(tmp_path, "a.wav", "out/audio/a.wav", "old/audio/a.wav", "output2/b.wav")
    (tmp_path / "old" / ".rcscme").mkdir()
    (tmp_path / "shortcut").symlink_to("out/audio")
    assert list(layout(tmp_path, exclude=[tmp_path / "out", tmp_path.parent])) == ["a", "output2/b"]
    assert layout(tmp_path / "old") == {"a": ["audio/a.wav"]}


def test_a_remote_folder_reads_like_a_local_one(tmp_path):
    make(tmp_path, "one.wav")
    url = f"memory://{uuid.uuid4().hex}"
    for name in ("d/u_c1.wav", "d/u_c2.wav", "._a.wav", "out/a.wav", "old/a.wav", "old/.rcscme/x"):
        files.write_bytes(f"{url}/{name}", (tmp_path / "one.wav").read_bytes())
    files.write_bytes(f"{url}/lists/m.csv", b"id,path\nx,../d/u_c1.wav\n")
    assert layout(url, exclude=[f"{url}/out"]) == {"d/u": ["d/u_c1.wav", "d/u_c2.wav"]}
    assert layout(f"{url}/lists") == {"x": [f"{url}/d/u_c1.wav"]}


def test_an_empty_or_missing_corpus_is_refused(tmp_path):
    (tmp_path / "a.avi").touch()
    with pytest.raises(InputError, match=r"is empty.*1 \.avi.*ffmpeg"):
        layout(tmp_path)
    with pytest.raises(InputError, match="does not exist"):
        layout(tmp_path / "typo")


def test_listing_needs_no_numpy(tmp_path):
    make(tmp_path, "u_c1.wav", "u_c2.wav")
    script = "import sys; from rcscme.storage.corpus import *; find_corpus(sys.argv[1], CorpusOptions());"
    subprocess.run([sys.executable, "-c", script + "sys.exit('numpy' in sys.modules)", tmp_path], check=True)


@pytest.mark.parametrize("id", ["007", "a/b c/é", "x.y", "=1+1", "100%", "-rf"])
def test_an_ordinary_id_names_its_output(id):
    assert output_name(id, "flac") == f"audio/{id}.flac"


@given(
    st.lists(st.sampled_from(["..", ".", "/", "\\", "\0", "\n", "a", "_", "é" * 130, "\udce9"]), max_size=8)
)
@example(["../../x"])
@example(["/etc/x"])
@example(["a/" * 600 + "a"])
def test_any_id_stays_inside_and_apart(pieces):
    id = "".join(pieces)
    name = output_name(id, "wav")
    parts = name.split("/")
    assert parts[0] == "audio"
    assert str(PurePosixPath(name)) == name
    assert all(part[0] != "." and len(part.encode()) <= 255 for part in parts)
    assert len(name.encode()) < 800
    assert not set(name) & set("\\\0\n")
    look_alikes = {id, id + "/", "/" + id, id.replace("/", "_"), name[len("audio/") : -len(".wav")]}
    assert len({output_name(one, "wav") for one in look_alikes}) == len(look_alikes)


@pytest.mark.parametrize(
    ("name", "session"),
    [("d/S02_U0{}.CH{}.wav", "d/S02"), ("ES.Array{}-0{}.wav", "ES"), ("MTG/mc_plaza_{}/ch{}.wav", "MTG")],
)
def test_a_sessions_arrays_are_joined_on_request_whatever_their_lengths(tmp_path, name, session):
    names = [name.format(array, channel) for array in (1, 2) for channel in (1, 2)]
    silence(tmp_path, *names[:2], seconds=2, channels=1)
    silence(tmp_path, *names[2:], f"{session}_P05.wav", seconds=3, channels=1)
    assert layout(tmp_path, join_arrays=True) == {session: names}
    (joined,) = find(tmp_path, join_arrays=True).recordings
    with open_recording(joined) as reader:
        assert reader.read(0, reader.length).shape == (3 * reader.sample_rate, 4)
        assert "arrays differ in length by up to 1 s" in reader.notes[-1]
    silence(tmp_path, names[0], seconds=1, channels=1)
    with pytest.raises(InputError, match="channel files differ in length"):
        open_recording(joined)
    with pytest.raises(InputError, match="--join-arrays finds no"):
        layout(tmp_path / names[0], join_arrays=True)


@pytest.mark.parametrize(("id", "count"), [("u", 3), ("f01_22gc010a_bus", 2)])
def test_channel_zero_is_a_microphone_unless_the_name_is_chimes(tmp_path, id, count):
    make(tmp_path, *(f"{id}.ch{n}.wav" for n in range(3)))
    assert len(layout(tmp_path)[id]) == count


def test_a_folder_of_bare_channels_is_named_after_itself(tmp_path):
    make(tmp_path, "room/ch0.wav", "room/ch1.wav")
    assert layout(tmp_path / "room") == {"room": ["ch0.wav", "ch1.wav"]}


@pytest.mark.parametrize(
    "name",
    [
        "take{take}-mic{n}.wav",
        "mic{n}/take{take}.wav",
        "{n}/t{take}.wav",
        "m{n}_take{take}.wav",
        "s{take}/{n}.wav",
        "a_{n}_take{take}.wav",
        "{take}/Track {n}.wav",
        "take{take}_{n}.wav",
        "take{take}x{n}.wav",
        "t{take} ({n}).wav",
    ],
)
def test_ungrouped_channels_get_a_pattern_that_groups_them(tmp_path, name):
    for take in (1, 2):
        silence(tmp_path, *(name.format(take=take, n=n) for n in (1, 2, 3)), seconds=take, channels=1)
    corpus = find(tmp_path)
    for said in (" ".join(corpus.notes), corpus.recordings[-1].with_file_name("It is mono.")):
        (pattern,) = shlex.split(re.search("--channel-pattern (.*) to group", said)[1])
    assert sorted(layout(tmp_path, channel_pattern=pattern).values()) == [
        [name.format(take=take, n=n) for n in (1, 2, 3)] for take in (1, 2)
    ]


def test_files_that_cannot_be_channels_get_no_pattern(tmp_path):
    silence(tmp_path, "stereo/u1.wav", "stereo/u2.wav", seconds=1)
    for number in (1, 2):
        silence(tmp_path, f"mono/u{number}.wav", seconds=number, channels=1)
    assert find(tmp_path / "stereo").notes == find(tmp_path / "mono").notes == []


def test_media_files_are_recordings_unless_their_sound_lies_beside_them(tmp_path, monkeypatch):
    make(tmp_path, "a.wav", "a.mp4", "b.M4A", channels=2)
    assert layout(tmp_path) == {"a": ["a.wav"], "b": ["b.M4A"]}
    monkeypatch.setitem(sys.modules, "av", None)
    assert list(layout(tmp_path)) == ["a"]
    assert "[media]'): b.M4A" in " ".join(find(tmp_path).notes)
