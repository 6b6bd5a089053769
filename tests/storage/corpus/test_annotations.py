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
    assert read_turns(str(saved), recording_from_files([str(scratch / "m.wav")])).turns == expected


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
    assert "end before they start: m at 1 s" in " ".join(corpus.notes)
    turns, _, notes = read_turns(saved, recording_from_files([str(tmp_path / "m.wav")]))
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
    write(tmp_path / "t/all.json", *chime(TURNS))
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
    found, *_ = read_turns(str(tmp_path / "m.rttm"), recording_from_files([str(tmp_path / "caf\xe9.wav")]))
    assert found == (Turn(0, 1, "Zo\xeb"), Turn(2, 3, "Zo\xeb"))


def test_talkers_whose_names_give_one_id_both_keep_their_turns(tmp_path):
    soundfile.write(tmp_path / "m.wav", [[0.0, 0.0]] * 16000, 8000)
    (tmp_path / "m.rttm").write_text(
        "\n".join(rttm([Turn(0, 1, "A B"), Turn(0, 1, "A_B"), Turn(0, 1, "A_B")]))
    )
    found = find(tmp_path / "m.wav", rttm=str(tmp_path / "m.rttm")).recordings
    assert [one.speaker for one in found] == ["A B", "A_B"]


def turns_of(folder, name, *lines):
    """The turns that `run` and `enhance` both find in a file, and the notes of both."""
    silence(folder, "m.wav")
    saved = str(write(folder / name, *lines))
    corpus, alone = (
        find(folder / "m.wav", rttm=saved),
        read_turns(saved, recording_from_files([folder / "m.wav"])),
    )
    assert tuple((one.start, one.end, one.speaker or "") for one in corpus.recordings) == alone.turns
    return alone.turns, (" ".join(corpus.notes), " ".join(alone.notes))


@pytest.mark.parametrize("name", FORMS)
def test_a_turn_of_negative_length_is_passed_over(tmp_path, name):
    found, notes = turns_of(tmp_path, name, *FORMS[name]([*TURNS, Turn(9.25, 9.12, "B")]))
    assert found == TURNS
    assert all("end before they start: m at 9.25 s" in said for said in notes)


@pytest.mark.parametrize(
    ("ends", "names"),
    [
        (["Speaker 1 <NA>", "Speaker 2 <NA>"], ["Speaker 1", "Speaker 2"]),
        (["Speaker 0", "Speaker 1"], ["Speaker 0", "Speaker 1"]),
        (["Guest 1 0.93", "Host 0.5"], ["Guest 1", "Host"]),
        (["Speaker 1 1 <NA>", "Speaker 2 1 <NA>"], ["Speaker 1", "Speaker 2"]),
        (["A 1 <NA>", "B 1 <NA>"], "AB"),
        (["A 1 0", "B 1 0"], "AB"),
        (["A 1 <NA>", "B 0.75 <NA>"], "AB"),
        (["A <NA> <NA> good morning", "B 0.9 <NA> 2 more"], "AB"),
        (["A 0.9", "<NA> <NA>"], ["A", ""]),
    ],
)
def test_a_name_in_rttm_ends_where_the_confidence_begins(tmp_path, ends, names):
    lines = [f"SPEAKER m 1 {start} 1 <NA> <NA> {end}" for start, end in enumerate(ends)]
    assert [turn.speaker for turn in turns_of(tmp_path, "m.rttm", *lines)[0]] == list(names)


def test_turns_without_a_speaker_guide_the_others(tmp_path):
    found, notes = turns_of(tmp_path, "m.rttm", *rttm([*TURNS, (4, 6, "<NA>")]))
    assert found == (*TURNS, Turn(4, 6, ""))
    assert all("without a speaker" in said for said in notes)
    assert {one.turns for one in find(tmp_path, rttm=str(tmp_path / "m.rttm")).recordings} == {found}


def test_entries_with_the_same_speaker_and_times_keep_the_words_of_both(tmp_path):
    said = [{"start_time": 1, "end_time": 2, "speaker": "P05", "words": words} for words in ("so", "then")]
    assert "Merged turns" in turns_of(tmp_path, "m.json", said)[1][0]
    assert [one.text for one in find(tmp_path, rttm=str(tmp_path / "m.json")).recordings] == ["so then"]


def test_whisperx_json_gives_turns_and_words(tmp_path):
    words = [{"word": "yes", "start": 0.6, "end": 0.9, "speaker": "A"}]
    segments = [{"start": a, "end": b, "text": " yes", "words": words, "speaker": who} for a, b, who in TURNS]
    assert turns_of(tmp_path, "m.json", {"segments": segments, "word_segments": words})[0] == TURNS
    assert [one.text for one in find(tmp_path, rttm=str(tmp_path)).recordings] == ["yes", "yes"]


@pytest.mark.parametrize("space", ["_", "%20"])
def test_names_with_spaces_are_found_as_rttm_spells_them(tmp_path, space):
    silence(tmp_path, "team call 1.wav", "team call 2.wav")
    for take in (1, 2):
        write(tmp_path / f"{take}.rttm", *rttm([(0, take, "A")], f"team{space}call{space}{take}"))
    found = find(tmp_path, rttm=str(tmp_path)).recordings
    assert [(one.cut_from, one.end) for one in found] == [("team call 1", 1), ("team call 2", 2)]


@pytest.mark.parametrize(
    ("corpus", "labels", "expected"),
    [
        ("", "", [1, 1, 2, 2]),
        ("MTG_2", "MTG_2", [2, 2]),
        ("MTG_1/mc_a_0", "", [1]),
        ("MTG_2", "MTG_2/gt_transcription.json", [2, 2]),
    ],
)
def test_notsofars_transcript_belongs_to_the_arrays_in_its_folder(tmp_path, corpus, labels, expected):
    for n in (1, 2):
        silence(tmp_path / f"MTG_{n}", *(f"mc_{d}_0/ch{c}.wav" for d in "ab" for c in (0, 1)), channels=1)
        said = {"speaker_id": "Ron", "start_time": 0.0, "end_time": n, "text": "hi", "word_timing": []}
        write(tmp_path / f"MTG_{n}/gt_transcription.json", [said])
        write(tmp_path / f"MTG_{n}/devices.json", [{"device_name": "a"}])
    for join in (False, True) if not corpus else (False,):
        found = find(tmp_path / corpus, rttm=str(tmp_path / labels), join_arrays=join).recordings
        assert [one.end for one in found] == expected[:: 1 + join]


def test_a_textgrid_beside_an_rttm_of_its_name_is_read_for_its_words(tmp_path):
    silence(tmp_path, "wav/m.wav")
    write(tmp_path / "TextGrid/m.rttm", *rttm(TURNS))
    write(tmp_path / "TextGrid/m.TextGrid", *textgrid(TURNS))
    corpus = find(tmp_path / "wav", rttm=str(tmp_path / "TextGrid"))
    assert [(one.turns, one.text) for one in corpus.recordings] == [(TURNS, 'a "b"')] * 2
    assert "m.rttm" in " ".join(corpus.notes)


@pytest.mark.parametrize(
    "tiers",
    [
        ("{}", "addressee@{}"),
        ("gloss@{}", "{}"),
        ("ref@{}", "tx@{}", "ft@{}"),
        ("{} - English", "{}"),
        ("{}", "translation"),
    ],
)
def test_dependent_tiers_are_no_talkers(tmp_path, tiers):
    real = (*TURNS, Turn(6, 7, "A"))
    grid = [turn._replace(speaker=tier.format(turn.speaker)) for tier in tiers for turn in real]
    found, notes = turns_of(tmp_path, "m.TextGrid", *textgrid(grid))
    assert found == real
    assert all("Passed over TextGrid tiers" in said for said in notes)


def test_talkers_named_by_their_addresses_stay_apart(tmp_path):
    real = (Turn(0, 2, "a@example.org"), Turn(1, 3, "b@example.org"))
    assert turns_of(tmp_path, "m.TextGrid", *textgrid(real))[0] == real


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("12", [0, 1]),
        ("10", [1, 0]),
        ("BA", [1, 0]),
        ("11", [None, None]),
        ("00", [None, None]),
        ("13", [None, None]),
    ],
)
def test_turns_name_a_talkers_channel_only_if_the_talkers_differ_in_it(tmp_path, written, expected):
    turns_of(
        tmp_path,
        "m.rttm",
        *(line.replace(" 1 ", f" {c} ") for line, c in zip(rttm(TURNS), written, strict=True)),
    )
    assert [one.headset for one in find(tmp_path, rttm=str(tmp_path / "m.rttm")).recordings] == expected
