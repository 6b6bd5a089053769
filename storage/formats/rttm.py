"""NIST's RTTM: type, file, channel, onset, duration, two unused fields, speaker, confidence, look-ahead."""

import re

from rcscme.errors import InputError
from rcscme.storage.formats.times import Times, Utterance
from rcscme.storage.text import Findings, trim

_OTHER_TYPES = frozenset(
    {"SEGMENT", "NOSCORE", "NO_RT_METADATA", "LEXEME", "NON-LEX", "NON-SPEECH", "FILLER", "EDIT"}
    | {"IP", "SU", "CB", "A/P", "SPKR-INFO"}
)
_NUMBER = r"[-+\u2212]?[\d.,][\d.,:eE+-]*"
# Names of files and speakers hold spaces often enough, so the times anchor the fields.
_SPEAKER = re.compile(
    rf"SPEAKER (?P<file>.+?) (?P<channel>\S+) (?P<onset>{_NUMBER}) (?P<duration>{_NUMBER}) (?!{_NUMBER} )"
    rf"\S+ \S+ (?P<speaker>\S+(?: \S+)*?)(?:$|(?= (?:<NA>|(?![0-9]+(?: |$)){_NUMBER})(?: |$)))"
    rf"(?P<values>(?: (?:<NA>|{_NUMBER})(?= |$)){{0,2}})(?P<surplus>.*)",
    re.IGNORECASE,
)
_LONGEST_LINE = 2000


def read_rttm(location: str, text: str, findings: Findings) -> list[Utterance]:
    """Read the SPEAKER lines of an RTTM file, which may have eight, nine or ten fields.

    >>> read_rttm("m.rttm", "SPEAKER m 1 0.5 2 <NA> <NA> A <NA> <NA>", Findings())
    [Utterance(recording='m', start=0.5, end=2.5, speaker='A', text=None, channel=1)]
    """
    lines = {}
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
        lines[number] = match
    if any(match["surplus"] for match in lines.values()):
        findings.add("Passed over text after the last field of RTTM lines", location)
    times = Times(cell for match in lines.values() for cell in match.group("onset", "duration"))
    utterances = []
    for (number, match), speaker in zip(
        lines.items(), _speakers(list(lines.values()), findings), strict=True
    ):
        try:
            onset, duration = (times.seconds(match[name], name) or 0.0 for name in ("onset", "duration"))
        except InputError as error:
            raise InputError(f"{location}, line {number}: {error}") from error
        end = round(onset + duration, 8)
        utterances.append(Utterance(match["file"], onset, end, speaker, channel=_channel(match["channel"])))
    return utterances


def _speakers(lines: list[re.Match[str]], findings: Findings) -> list[str]:
    """Find each line's speaker. A whole number after a name is part of it, unless every line has the same."""
    names = [match["speaker"].split() for match in lines]
    values = [match["values"].split() for match in lines]
    width = max(map(len, values), default=2)
    # Beside confidences such as 0.75, a line that is one field short has a confidence such as 1.
    if any("." in value for own in values for value in own):
        pairs = zip(names, values, strict=True)
        names = [
            name[:-1] if len(own) < width and name[1:] and name[-1].isdecimal() else name
            for name, own in pairs
        ]
    doubtful = 2 - width
    for _ in range(doubtful):
        endings = {name[-1] if name[1:] else "" for name in names}
        if len(endings) == 1 and endings.pop().isdecimal():
            names = [name[:-1] for name in names]
    if doubtful:
        numbered = (" ".join(name) for name in names if name[1:] and name[-1].isdecimal())
        findings.add(
            "Took the number in these RTTM names for a part of the name, not a confidence", *numbered
        )
    return ["" if name[0].upper() == "<NA>" else " ".join(name) for name in names]


def _channel(field: str) -> int | None:
    """Read a channel's number. Telephone corpora call the sides A and B."""
    return int(field) if re.fullmatch("[0-9]{1,3}", field) else {"a": 1, "b": 2}.get(field.lower())
