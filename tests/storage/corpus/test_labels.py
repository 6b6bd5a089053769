"""Transcripts, speakers and turns from the manifests themselves."""

import gzip
import json

import pytest
from hypothesis import given

from rcscme.meetings.turns import Turn
from rcscme.storage.audio import open_recording
from rcscme.storage.corpus import CorpusOptions, cut_into_turns, find_corpus, whole_recordings
from tests.corpora import (
    by_id,
    cut,
    encodings,
    find,
    lhotse_recording,
    newlines,
    pass_through,
    silence,
    supervision,
    write,
)

TURNS = (Turn(0.5, 3, "A"), Turn(2.5, 5, "B"), Turn(6, 10, "A"))


def kaldi(folder, *speakers, **saving):
    silence(folder, "m.wav", "n.wav")
    write(folder / "wav.scp", "m m.wav", "n n.wav", **saving)
    write(folder / "segments", "a m 0.5 3", "b m 2.5 5", "c m 6 -1", "d n 1 2 1", **saving)
    write(folder / "text", "a  déjà  vu", "b", "c # 1", **saving)
    write(folder / "utt2spk", *map("{}\t{}".format, "abcd", speakers), **saving)
    return folder


@given(encodings, newlines)
def test_a_kaldi_folder_gives_words_speakers_and_turns_however_it_was_saved(scratch, encoding, newline):
    corpus = find(kaldi(scratch, *"ABAB", encoding=encoding, newline=newline))
    a, b, c, d = corpus.recordings
    assert [one.text for one in (a, b, c, d)] == ["déjà  vu", "", "# 1", None]
    assert a.turns == b.turns == c.turns == TURNS
    assert [(one.start, one.end, one.speaker) for one in (a, b, c)] == list(TURNS)
    assert (d.turns, d.headset, a.headset) == ((Turn(1, 2, "B"),), 1, None)
    assert "text has no line for d." in " ".join(corpus.notes)


@pytest.mark.parametrize("speakers", ["abcd", "wxyz", "mmmn"])
def test_stand_ins_for_speakers_are_no_labelling(tmp_path, speakers):
    found = find(kaldi(tmp_path, *speakers)).recordings
    assert [(one.speaker, one.turns) for one in found] == [(speaker, ()) for speaker in speakers]


def test_whole_recordings_have_speakers_but_no_turns(tmp_path):
    write(tmp_path / "utt2spk", "m A", "n A")
    found = find(write(tmp_path / "wav.scp", "m m.wav", "n n.wav")).recordings
    assert [(one.speaker, one.turns, one.end) for one in found] == [("A", (), None)] * 2


def test_transcripts_in_an_unknown_code_page_are_not_garbled(tmp_path):
    write(kaldi(tmp_path, *"ABAB") / "text", "a 录音文件", encoding="gbk")
    assert by_id(tmp_path)["a"].text is None
    assert "--text-encoding" in " ".join(find(tmp_path).notes)
    assert by_id(tmp_path, text_encoding="gbk")["a"].text == "录音文件"


def test_a_table_gives_words_speakers_and_turns(tmp_path):
    rows = ["a,m.wav,0.5,3,A,none", "b,m.wav,2.5,5,B,", "c,m.wav,6,10,A,x", "d,m.wav,1,2,,x"]
    a, b, _, d = find(write(tmp_path / "m.csv", "id,path,start,end,Speaker,Text", *rows)).recordings
    assert (a.text, a.speaker, a.turns, b.text) == ("none", "A", TURNS, None)
    assert (d.speaker, d.turns) == (None, ())


def test_a_cut_that_is_trimmed_to_a_supervision_is_that_talkers(tmp_path):
    first = cut("x", 0.5, 2.5, supervision("a", 0, 2.5, "A"), supervision("b", 2, 2.5, "B"))
    found = by_id(write(tmp_path / "cuts.jsonl", first, cut("y", 6, 4, supervision("c", 0, 4, "A"))))
    assert [(one.id, one.text, one.turns) for one in found.values()] == [
        ("x", "said a", TURNS),
        ("y", "said c", TURNS),
    ]


def test_a_mono_cut_names_its_headset_by_position(tmp_path):
    entry = cut("x", 1, 2, channel=5, recording=lhotse_recording(channels=(4, 5)))
    assert by_id(write(tmp_path / "cuts.jsonl", entry))["x"].headset == 1


def test_windows_with_several_talkers_give_each_supervision_once(tmp_path):
    early = cut("w0", 0, 4, supervision("a", 0.5, 2.5, "A"), supervision("b", 2.5, 2.5, "B"))
    late = cut("w1", 4, 6, supervision("b", -1.5, 2.5, "B"), supervision("c", 2, 4, "A"))
    found = find(write(tmp_path / "cuts.jsonl", early, late)).recordings
    assert [(one.id, (one.start, one.end, one.speaker)) for one in found] == list(
        zip("abc", TURNS, strict=True)
    )


def test_a_cut_of_a_whole_recording_with_one_talker_is_no_labelling(tmp_path):
    (found,) = find(write(tmp_path / "cuts.jsonl", cut("x", 0, 10, supervision("a", 0, 10, "A")))).recordings
    assert (found.speaker, found.text, found.turns) == ("A", "said a", ())


def test_supervisions_beside_recordings_cut_the_meetings_and_describe_the_rest(tmp_path):
    said = [
        supervision(id, turn.start, turn.end - turn.start, turn.speaker)
        for id, turn in zip("abc", TURNS, strict=True)
    ]
    said += [supervision("e", 4, 1, "C", "n"), supervision("d", 1, 1, "C", "n")]
    recordings = write(tmp_path / "x_recordings_dev.jsonl", *map(lhotse_recording, "mno"))
    supervisions = write(tmp_path / "x_supervisions_dev.jsonl", *said)
    found = by_id(recordings)
    assert list(found) == [*"abcno"]
    assert found["b"].turns == TURNS
    assert (found["n"].text, found["n"].speaker, found["n"].end) == ("said d said e", "C", None)
    assert list(by_id(supervisions)) == [*"abced"]


def rttm(path, turns=TURNS, name="m"):
    return str(
        write(path, *(f"SPEAKER {name} 1 {a} {b - a} <NA> <NA> {who} <NA> <NA>" for a, b, who in turns))
    )


def segments_by(folder, *speakers, recording="m"):
    """A Kaldi folder whose segments are the turns."""
    silence(folder, "m.wav")
    write(folder / "wav.scp", f"{recording} m.wav")
    write(
        folder / "segments",
        *(f"{id} {recording} {a} {b}" for id, (a, b, _) in zip("abc", TURNS, strict=True)),
    )
    write(folder / "utt2spk", *map("{} {}".format, "abc", speakers))
    return folder


def test_a_talker_who_is_named_like_the_recording_is_a_talker(tmp_path):
    found = find(segments_by(tmp_path, *"121", recording="1")).recordings
    assert {one.turns for one in found} == {(Turn(0.5, 3, "1"), Turn(2.5, 5, "2"), Turn(6, 10, "1"))}


@pytest.mark.parametrize(
    ("own", "given", "expected", "note"),
    [
        ("sss", "ABA", "ABA", "overrule these speakers, who cover several talkers: s"),
        ("AAA", "ABA", "ABA", "overrule these speakers, who cover several talkers: A"),
        ("XYX", "ABC", "XYC", "overrule these speakers, who cover several talkers: X"),
        ("XYX", "ABA", "XYX", "A is X, B is Y"),
        ("BAB", "ABA", "BAB", "A is B, B is A"),
    ],
)
def test_given_talkers_stay_apart_whatever_the_corpus_calls_them(tmp_path, own, given, expected, note):
    def named(names):
        return tuple(turn._replace(speaker=name) for turn, name in zip(TURNS, names, strict=True))

    corpus = find(segments_by(tmp_path, *own), rttm=rttm(tmp_path / "t.rttm", named(given)))
    assert [(one.id, one.speaker, one.turns) for one in corpus.recordings] == [
        (id, name, named(expected)) for id, name in zip("abc", expected, strict=True)
    ]
    assert note in " ".join(corpus.notes)


@pytest.mark.parametrize("flag", [True, False])
def test_a_slice_with_several_talkers_is_cut_into_its_turns(tmp_path, flag):
    silence(tmp_path, "m.wav")
    labels = rttm(tmp_path / "m.rttm")
    row = {"audio_filepath": "m.wav", "offset": 1, "duration": 7, "label": "infer", "text": "-"}
    manifest = write(tmp_path / "nemo.json", row | {"rttm_filepath": None if flag else "m.rttm"})
    found = find(manifest, rttm=labels if flag else None).recordings
    assert [(one.start, one.end, one.speaker) for one in found] == [(1, 3, "A"), (2.5, 5, "B"), (6, 8, "A")]
    assert {one.turns for one in found} == {TURNS}
    pass_through(manifest, tmp_path / "out", rttm=labels if flag else None)
    assert [one.speaker for one in find(tmp_path / "out/manifest.json").recordings] == ["A", "B", "A"]


def test_a_transcribed_segment_stays_whole_with_a_note_on_the_other_talkers(tmp_path):
    silence(tmp_path, "m.wav")
    table = write(tmp_path / "m.csv", "id,path,start,end,text", "u,m.wav,4,10,good day")
    corpus = find(table, rttm=rttm(tmp_path / "m.rttm"))
    assert [(one.id, one.speaker, one.text) for one in corpus.recordings] == [("u", "A", "good day")]
    assert "are left out of them: u" in " ".join(corpus.notes)


def test_a_row_whose_turns_are_missing_fails_alone(tmp_path):
    silence(tmp_path, "m.wav", "n.wav")
    rows = [{"audio_filepath": "m.wav", "rttm_filepath": "lost.rttm"}, {"audio_filepath": "n.wav"}]
    lost, plain = find(write(tmp_path / "nemo.json", *rows)).recordings
    assert ("lost.rttm does not exist" in lost.problem, plain.problem) == (True, None)


def test_a_diarisers_names_hold_within_one_session_in_the_exports(tmp_path):
    silence(tmp_path / "in", "S1_U01.wav", "S1_U02.wav", "S2_U01.wav")
    for session in ("S1", "S2"):
        rttm(tmp_path / f"in/{session}.rttm", [(0, 1, "SPEAKER_00"), (1, 2, "P05")], session)
    pass_through(tmp_path / "in", tmp_path / "out", rttm=str(tmp_path / "in"))
    spoken = {
        line.split()[0]: len(line.split()[1:]) for line in (tmp_path / "out/spk2utt").read_text().splitlines()
    }
    assert spoken == {"P05": 3, "SPEAKER_00-S1": 2, "SPEAKER_00-S2": 1}
    supervisions = gzip.decompress((tmp_path / "out/supervisions.jsonl.gz").read_bytes()).splitlines()
    assert {json.loads(line)["speaker"] for line in supervisions} == spoken.keys()


def test_turns_from_memory_cut_a_corpus_as_a_file_does(tmp_path):
    silence(tmp_path, "m.wav")
    corpus = find(tmp_path)
    cut_up = cut_into_turns(corpus, dict.fromkeys(whole_recordings(corpus), TURNS)).recordings
    assert cut_up == find(tmp_path, rttm=rttm(tmp_path / "m.rttm")).recordings
    assert {one.turns for one in cut_up} == {TURNS}


def test_manifests_give_the_language(tmp_path):
    table = write(tmp_path / "m.csv", "path,Language", "m.wav,de", "n.wav,NA")
    cuts = write(tmp_path / "cuts.jsonl", cut("x", 1, 2, supervision("a", 0, 2, "A", language="Chinese")))
    write(tmp_path / "utt2lang", "m fr")
    listed = (table, cuts, write(tmp_path / "wav.scp", "m m.wav"))
    assert [one.language for path in listed for one in find(path).recordings] == ["de", None, "Chinese", "fr"]


def test_an_array_that_stops_early_fails_no_segment_of_a_lhotse_recording(tmp_path):
    silence(tmp_path, "S_U01.wav", seconds=4)
    silence(tmp_path, "S_U02.wav")
    sources = [{"type": "file", "channels": [2 * n, 2 * n + 1], "source": f"S_U0{n + 1}.wav"} for n in (0, 1)]
    whole = lhotse_recording() | {"sources": sources}
    cuts = [cut(f"c{at}", at, 2, channel=[0, 1, 2, 3], recording=whole) for at in (1, 7)]
    for one in find(write(tmp_path / "cuts.jsonl", *cuts)).recordings:
        with open_recording(one) as reader:
            assert reader.read(0, reader.length).shape == (16000, 4)
            assert "differ in length by up to 6 s" in reader.notes[0]


def test_a_list_of_paths_is_read_as_a_file_that_lists_them(tmp_path):
    names = ["x/a.CH1.wav", "x/a.CH2.wav", "y/b.wav"]
    silence(tmp_path, *names, channels=1)
    found = find_corpus([tmp_path / name for name in names], CorpusOptions()).recordings
    assert [one.id for one in found] == ["x/a", "y/b"]
    assert found == find(write(tmp_path / "list.txt", *names)).recordings
