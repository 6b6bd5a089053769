"""Transcripts, speakers and turns from the manifests themselves."""

import pytest
from hypothesis import given

from rcscme.meetings.turns import Turn
from tests.corpora import by_id, cut, encodings, find, lhotse_recording, newlines, silence, supervision, write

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
