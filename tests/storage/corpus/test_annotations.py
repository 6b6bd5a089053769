"""Turns from RTTM, CHiME's JSON and TextGrids."""

import contextlib
import json

import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

from rcscme import InputError
from rcscme.meetings.turns import Turn
from rcscme.storage.corpus import read_turns, recording_from_files
from tests.corpora import by_id, cut, encodings, find, newlines, silence, write

TURNS = (Turn(0.5, 3, "A"), Turn(2.5, 5, "B"))
talkers = st.sampled_from(["A", "P05", "7", "Zoë", "Speaker 1"])
turns = st.builds(
    lambda start, length, talker: Turn(start / 100, (start + length) / 100, talker),
    st.integers(0, 800),
    st.integers(1, 200),
    talkers,
)


def rttm(turns, name="m", case=str):
    line = case("Speaker {} 1 {:.3f} {:.3f} <Na> <Na> {} <Na> <Na>").replace("F}", "f}")
    return [line.format(name, start, end - start, talker) for start, end, talker in turns]


def chime(turns, name="m", case=str):
    keys = [case(key) for key in ("start_time", "end_time", "speaker", "words", "session_id")]
    rows = [
        (f"0:00:{start:05.2f}", f"0:00:{end:05.2f}", talker, 'a "b"', name) for start, end, talker in turns
    ]
    return [json.dumps([dict(zip(keys, row, strict=True)) for row in rows], indent=1, ensure_ascii=False)]


def textgrid(turns, name="m", case=str, short=False):
    tiers = {talker: [turn for turn in turns if turn.speaker == talker] for _, _, talker in turns}
    lines = [
        'File type = "ooTextFile"',
        'Object class = "TextGrid"',
        "xmin = 0",
        "xmax = 10",
        "tiers? <exists>",
    ]
    lines += [f"size = {len(tiers) + 1}", "item []:", "item [1]:", 'class = "TextTier"', 'name = "bell"']
    lines += ["xmin = 0", "xmax = 10", "points: size = 1", "number = 0.9", 'mark = "ding"']
    lines = list(map(case, lines))
    for number, (talker, own) in enumerate(tiers.items(), 2):
        lines += [f"item [{number}]:", case('class = "IntervalTier"'), f'name = "{talker}"', "xmin = 0"]
        lines += [
            "xmax = 10 ! 2 more",
            f"intervals: size = {len(own) + 1}",
            "xmin = 0",
            "xmax = 0",
            'text = " "',
        ]
        for start, end, _ in own:
            lines += ["intervals [2]:", f"xmin = {start}", f"xmax = {end}", 'text = "a ""b"""']
    return [line.partition("= ")[2] for line in lines] if short else lines


def short_textgrid(turns, name="m", case=str):
    return textgrid(turns, name, case, short=True)


FORMS = {"m.rttm": rttm, "m.json": chime, "m.TextGrid": textgrid, "m.textgrid": short_textgrid}


@pytest.mark.parametrize("name", FORMS)
@given(
    st.lists(turns, min_size=1, max_size=5), st.sampled_from([str.upper, str.lower, str]), encodings, newlines
)
def test_turns_become_the_segments_however_they_were_saved(scratch, name, turns, case, encoding, newline):
    silence(scratch, "m.wav")
    saved = write(scratch / name, *FORMS[name](turns, case=case), encoding=encoding, newline=newline)
    expected = tuple(sorted(set(turns)))
    found = find(scratch / "m.wav", rttm=str(saved)).recordings
    assert tuple((one.start, one.end, one.speaker) for one in found) == expected
    assert {(one.turns, one.text) for one in found} == {(expected, None if name == "m.rttm" else 'a "b"')}
    assert read_turns(str(saved), recording_from_files([str(scratch / "m.wav")])) == (expected, [])


@pytest.mark.parametrize("name", FORMS)
@settings(max_examples=60)
@given(
    place=st.floats(0, 1),
    lost=st.integers(0, 9),
    junk=st.binary(max_size=3) | st.text('"-9e. \n', max_size=3).map(str.encode),
)
def test_damaged_turns_are_read_or_refused_but_never_crash(scratch, name, place, lost, junk):
    silence(scratch, "m.wav")
    clean = "\n".join(FORMS[name](TURNS)).encode()
    at = int(place * len(clean))
    (scratch / name).write_bytes(clean[:at] + junk + clean[at + lost :])
    with contextlib.suppress(InputError):
        found = find(scratch / "m.wav", rttm=str(scratch / name)).recordings
        assert all(one.problem or 0 <= one.start < one.end <= 10 for one in found)


def test_turns_past_the_end_are_cut_or_fail_alone(tmp_path):
    silence(tmp_path, "m.wav")
    saved = str(write(tmp_path / "rttm", *rttm([(8, 13, "A"), (11, 12, "B"), (1, 1, "B")])))
    corpus = find(tmp_path, rttm=saved)
    early, late = corpus.recordings
    assert (early.id, early.turns) == ("A-m-00008000-00013000", (Turn(8, 10, "A"),))
    assert early.notes == ("the turn ends 3 s after the audio: cut there",)
    assert "after the audio's end at 10 s" in late.problem
    assert "no length: m at 1 s" in " ".join(corpus.notes)
    turns, notes = read_turns(saved, recording_from_files([str(tmp_path / "m.wav")]))
    assert (turns, notes[0][:14]) == (early.turns, "2 of the turns")


def test_unknown_recordings_are_named_and_none_is_lost(tmp_path):
    silence(tmp_path, "m.wav", "m_2.wav")
    corpus = find(tmp_path, rttm=str(write(tmp_path / "rttm", *rttm(TURNS), *rttm(TURNS, "ghost"))))
    assert "not in the corpus: ghost" in " ".join(corpus.notes)
    assert "no turns of 'm_2'" in corpus.recordings[-1].problem
    with pytest.raises(InputError, match="turns of 'ghost', but none of 'm', 'm_2'"):
        find(tmp_path, rttm=str(write(tmp_path / "rttm", *rttm(TURNS, "ghost"))))


def test_a_sessions_turns_serve_each_of_its_arrays(tmp_path):
    silence(tmp_path, *(f"a/dev/S02_U0{array}.CH{n}.wav" for array in (1, 2) for n in (1, 2)), channels=1)
    silence(tmp_path, "a/my talk.wav", "a/x/Other.wav")
    write(tmp_path / "t/S02.json", *chime(TURNS, "S02"))
    write(tmp_path / "t/devices.json", {"count": 2})
    write(tmp_path / "t/talk.rttm", *rttm(TURNS, "my talk.wav"))
    write(tmp_path / "t/other.TextGrid", *textgrid(TURNS))
    found = find(tmp_path / "a", rttm=str(tmp_path / "t")).recordings
    assert {one.cut_from: one.turns for one in found} == dict.fromkeys(
        ["dev/S02_U01", "dev/S02_U02", "my talk", "x/Other"], TURNS
    )


def test_turns_that_fit_two_recordings_or_stand_in_two_files_are_refused(tmp_path):
    silence(tmp_path, "a/m.wav", "b/m.wav")
    with pytest.raises(InputError, match="'a/m' or of 'b/m'"):
        find(tmp_path, rttm=str(write(tmp_path / "t/m.rttm", *rttm(TURNS))))
    write(tmp_path / "t/m.json", *chime(TURNS))
    with pytest.raises(InputError, match="both have turns of 'm'"):
        find(tmp_path / "a", rttm=str(tmp_path / "t"))


@pytest.mark.parametrize(("speakers", "expected"), [("abc", "ABA"), ("XYX", "XYX")])
def test_a_corpus_keeps_its_own_segments_and_names(tmp_path, speakers, expected):
    write(tmp_path / "wav.scp", "m audio.wav")
    write(tmp_path / "segments", "a m 0.5 3", "b m 2.4 5", "c m 6 7")
    write(tmp_path / "utt2spk", *map("{} {}".format, "abc", speakers))
    found = by_id(tmp_path, rttm=str(write(tmp_path / "rttm", *rttm([*TURNS, (6, 7, "A"), (8, 9, "C")]))))
    assert "".join(found[id].speaker for id in "abc") == expected
    assert {Turn(2.4, 5, expected[1]), Turn(8, 9, "C")} < set(found["a"].turns)
    assert {turn.speaker for turn in found["a"].turns} == {*expected, "C"}


@pytest.mark.parametrize(
    ("name", "lines", "cause"),
    [
        ("t.rttm", ["", ";; none"], "holds no turns"),
        ("t.rttm", ["SPEAKER m 1 0.5 <NA> <NA> A"], "line 1, is not a line of RTTM"),
        ("t.rttm", rttm([(2, 1, "A")]), "negative"),
        ("t.json", [[{"start_time": "soon", "end_time": 1}]], "entry 1: the start_time 'soon' is not a time"),
        ("t.TextGrid", textgrid(TURNS)[:-2], "cut off"),
        ("t.TextGrid", textgrid([Turn(0, 1, "words"), Turn(0, 1, "A - phones")]), "no talker's"),
    ],
)
def test_unusable_turns_are_refused_with_their_cause(tmp_path, name, lines, cause):
    silence(tmp_path, "m.wav")
    with pytest.raises(InputError, match=cause):
        find(tmp_path, rttm=str(write(tmp_path / name, *lines)))


@pytest.mark.parametrize(
    "entry", [cut("x", 0, 10), {"audio_filepath": "m.wav", "offset": 0, "duration": None}]
)
def test_a_segment_that_is_its_whole_recording_is_cut_into_turns(tmp_path, entry):
    silence(tmp_path, "m.wav")
    found = find(
        write(tmp_path / "m.jsonl", entry), rttm=str(write(tmp_path / "rttm", *rttm(TURNS)))
    ).recordings
    assert tuple((one.start, one.end, one.speaker) for one in found) == TURNS


def test_names_that_differ_only_in_how_accents_are_coded_are_one(tmp_path):
    lines = [*rttm([Turn(0, 1, "Zo\xeb")], "caf\xe9"), *rttm([Turn(2, 3, "Zoe\u0308")], "cafe\u0301")]
    (tmp_path / "m.rttm").write_text("\n".join(lines), encoding="utf-8")
    found, _ = read_turns(str(tmp_path / "m.rttm"), recording_from_files([str(tmp_path / "caf\xe9.wav")]))
    assert found == (Turn(0, 1, "Zo\xeb"), Turn(2, 3, "Zo\xeb"))


def test_talkers_whose_names_give_one_id_both_keep_their_turns(tmp_path):
    soundfile.write(tmp_path / "m.wav", [[0.0, 0.0]] * 16000, 8000)
    (tmp_path / "m.rttm").write_text(
        "\n".join(rttm([Turn(0, 1, "A B"), Turn(0, 1, "A_B"), Turn(0, 1, "A_B")]))
    )
    found = find(tmp_path / "m.wav", rttm=str(tmp_path / "m.rttm")).recordings
    assert [one.speaker for one in found] == ["A B", "A_B"]
