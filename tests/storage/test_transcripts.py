import pytest

from rcscme.meetings.turns import Turn
from rcscme.storage.formats.rttm import read_rttm
from rcscme.storage.formats.times import Utterance
from rcscme.storage.formats.transcripts import plain_lines, rttm_lines, seglst_lines, stm_lines
from rcscme.storage.text import Findings

SAID = [
    Utterance("team call", 3661.5, 3663, "Zoë Ng", 'She said "no",\ntwice.'),
    Utterance("team call", 2, 4.25, "", "Hello."),
    Utterance("a", 0, 1, "B", ""),
]


def test_rttm_gives_back_its_turns():
    turns = [Turn(0.0, 0.57, "speaker1"), Turn(0.29, 1234.56, ""), Turn(3599.99, 3601.1, "speaker2")]
    read = read_rttm("rttm", "".join(rttm_lines({"m": turns[::-1]})), Findings())
    assert [each[:4] for each in read] == [("m", *turn) for turn in turns]


@pytest.mark.parametrize(
    ("name", "lines", "space"), [("a.seglst.json", seglst_lines, " "), ("a.stm", stm_lines, "_")]
)
def test_meeteval_reads_transcripts_as_they_are(tmp_path, name, lines, space):
    load = pytest.importorskip("meeteval.io").load
    (tmp_path / name).write_text("".join(lines(SAID)), encoding="utf-8")
    read = load(tmp_path / name, parse_float=float).to_seglst()
    assert [
        tuple(x[key] for key in ("session_id", "start_time", "end_time", "speaker", "words")) for x in read
    ] == [
        ("a", 0, 1, "B", ""),
        (f"team{space}call", 2, 4.25, "unknown", "Hello."),
        (f"team{space}call", 3661.5, 3663, f"Zoë{space}Ng", 'She said "no", twice.'),
    ]


def test_the_plain_transcript_has_a_line_for_each_turn_with_words():
    assert "".join(plain_lines(SAID)) == (
        'a\n\n\nteam call\n\n[0:00:02] unknown: Hello.\n[1:01:01] Zoë Ng: She said "no", twice.\n'
    )
