"""Write who spoke when as RTTM, and who said what as SegLST, as STM and as text for people."""

import json
from collections.abc import Iterable, Iterator, Mapping

from rcscme.meetings.turns import Turn
from rcscme.storage.formats.times import Utterance

RTTM_FILE = "rttm"  # in an output folder
UNKNOWN_SPEAKER = "unknown"


def rttm_lines(turns: Mapping[str, Iterable[Turn]]) -> Iterator[str]:
    """Give the lines of an RTTM file for the turns of each recording.

    >>> print(*rttm_lines({"team call": [Turn(0.5, 4.2, "A")]}), end="")
    SPEAKER team_call 1 0.500 3.700 <NA> <NA> A <NA> <NA>
    """
    for recording in sorted(turns):
        for start, end, speaker in sorted(turns[recording]):
            times = f"{start:.3f} {end - start:.3f}"
            yield f"SPEAKER {_field(recording)} 1 {times} <NA> <NA> {_field(speaker) or '<NA>'} <NA> <NA>\n"


def seglst_lines(utterances: Iterable[Utterance]) -> Iterator[str]:
    """Give the lines of a SegLST file, the JSON list that meeteval and CHiME use."""
    separator = "\n"
    yield "["
    for each in _in_order(utterances):
        segment = {
            "session_id": each.recording,
            "speaker": each.speaker,
            "start_time": round(each.start, 3),
            "end_time": round(each.end, 3),
            "words": each.text,
        }
        yield separator + json.dumps(segment, ensure_ascii=False)
        separator = ",\n"
    yield "\n]\n"


def stm_lines(utterances: Iterable[Utterance]) -> Iterator[str]:
    """Give the lines of an STM file, in the order that NIST's tools need.

    >>> print(*stm_lines([Utterance("m", 0.5, 2, "A", "Good morning.")]), end="")
    m 1 A 0.500 2.000 Good morning.
    """
    for each in _in_order(utterances):
        recording = _field(each.recording)
        if recording.startswith(";"):  # it would make the line a comment
            recording = "_" + recording[1:]
        line = f"{recording} 1 {_field(each.speaker)} {each.start:.3f} {each.end:.3f} {each.text}"
        yield line.rstrip() + "\n"


def plain_lines(utterances: Iterable[Utterance]) -> Iterator[str]:
    """Give the lines of a transcript for people, without the turns in which no word was heard.

    >>> print(*plain_lines([Utterance("m", 65.5, 67, "A", "Good morning.")]), sep="", end="")
    m
    <BLANKLINE>
    [0:01:05] A: Good morning.
    """
    recording = None
    for each in _in_order(utterances):
        if each.recording != recording:
            yield ("" if recording is None else "\n") + f"{' '.join(each.recording.split())}\n\n"
            recording = each.recording
        if each.text:
            minutes, seconds = divmod(int(each.start), 60)
            speaker = " ".join(each.speaker.split())
            yield f"[{minutes // 60}:{minutes % 60:02}:{seconds:02}] {speaker}: {each.text}\n"


def _in_order(utterances: Iterable[Utterance]) -> list[Utterance]:
    """Sort by recording and time, name every speaker, and put each text on one line."""
    tidy = (
        each._replace(speaker=each.speaker or UNKNOWN_SPEAKER, text=" ".join((each.text or "").split()))
        for each in utterances
    )
    return sorted(tidy, key=lambda each: each[:4])


def _field(name: str) -> str:
    """These formats part their fields at any white space."""
    return "".join("_" if letter.isspace() else letter for letter in name)
