"""NIST's RTTM: type, file, channel, onset, duration, two unused fields, speaker, confidence, look-ahead."""

import re

from rcscme.errors import InputError
from rcscme.storage.formats.times import Times, Utterance
from rcscme.storage.text import trim

_OTHER_TYPES = frozenset(
    {"SEGMENT", "NOSCORE", "NO_RT_METADATA", "LEXEME", "NON-LEX", "NON-SPEECH", "FILLER", "EDIT"}
    | {"IP", "SU", "CB", "A/P", "SPKR-INFO"}
)
_NUMBER = r"[-+\u2212]?[\d.,][\d.,:eE+-]*"
# Names of files and speakers hold spaces often enough, so the times anchor the fields.
_SPEAKER = re.compile(
    rf"SPEAKER (?P<file>.+?) \S+ (?P<onset>{_NUMBER}) (?P<duration>{_NUMBER}) (?!{_NUMBER} )\S+ \S+ "
    rf"(?P<speaker>.+?)(?: (?:<NA>|{_NUMBER})){{0,2}}",
    re.IGNORECASE,
)
_LONGEST_LINE = 2000


def read_rttm(location: str, text: str) -> list[Utterance]:
    lines = []
    for number, line in enumerate(text.split("\n"), 1):
        fields = trim(line).split()
        if not fields or fields[0].startswith((";", "#")) or fields[0].upper() in _OTHER_TYPES:
            continue
        joined = " ".join(fields)
        if len(joined) > _LONGEST_LINE or not (match := _SPEAKER.fullmatch(joined)):
            raise InputError(
                f"{location}, line {number}, is not a line of RTTM: {joined[:60]!r}. "
                "Write it as: SPEAKER recording 1 onset duration <NA> <NA> speaker <NA> <NA>"
            )
        lines.append((number, match))
    times = Times(cell for _, match in lines for cell in match.group("onset", "duration"))
    utterances = []
    for number, match in lines:
        try:
            onset, duration = (times.seconds(match[name], name) or 0.0 for name in ("onset", "duration"))
        except InputError as error:
            raise InputError(f"{location}, line {number}: {error}") from error
        if duration < 0:
            raise InputError(f"{location}, line {number}: the duration is negative. Correct it.")
        speaker = "" if match["speaker"].upper() == "<NA>" else match["speaker"]
        utterances.append(Utterance(match["file"], onset, round(onset + duration, 8), speaker))
    return utterances
