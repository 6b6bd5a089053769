"""Tell what each column of a table or field of a JSON row stands for, and read a row's times."""

import functools
import re
import statistics
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

from rcscme.errors import InputError
from rcscme.storage.formats.times import Times
from rcscme.storage.headers import header_at, length_of, sample_of
from rcscme.storage.recording import Column, Recording, Source
from rcscme.storage.text import trim

TIMES = ("start", "end", "duration")

# Of a role's names, the first that a manifest has is read.
_NAMES = {
    "id": ("id", "utt_id", "uttid", "utterance_id", "segment_id"),
    "path": (
        *("path", "audio_filepath", "wav", "audio", "file_name", "filename", "file", "filepath", "file_path"),
        *("audio_path", "audio_file", "audio_filename", "wav_path", "wav_file", "wav_filename"),
    ),
    "turns": ("rttm_filepath",),
    "reference": ("reference",),
    "text": ("text", "transcript", "transcription", "sentence", "wrd", "words", "normalized_text"),
    "speaker": ("speaker", "speaker_id", "spk_id", "spk", "talker"),
    "language": ("language", "lang", "source_lang", "locale"),
}
_TIME_WORDS = {
    "start": ("start", "begin", "onset", "offset"),
    "end": ("end", "stop"),
    "duration": ("duration", "dur"),
}
_UNITS: dict[str, Literal["s", "ms", "samples"]] = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), "s"),
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), "ms"),
    **dict.fromkeys(("sample", "samples"), "samples"),
}
_FILLERS = frozenset({"time", "in", "segment", "seg", "utt", "utterance", "turn", "audio"})
_LIKE_A_START = re.compile(r"\b(?:start|begin|onset)\b|^(?:offset\b.*|from|t0|[tx]min|t ?start|t ?beg\w*)$")
_LIKE_AN_END = re.compile(r"\b(?:end|stop)\b|^(?:to|t1|[tx]max|t ?end|t ?stop)$")
_LIKE_A_LENGTH = re.compile(r"\b(?:offset|duration|t?dur|length|len|samples|frames)\b")
_LIKE_A_TIME = re.compile(r"[0-9][0-9.,:; ]*[a-z]{0,3}")

Cells = Mapping[str, Any]
Span = tuple[float | None, float | None]

# What R, pandas and databases write in an empty cell.
_MISSING = frozenset({"na", "n/a", "#n/a", "nan", "null", "none", "-", "\\n"})
_ROUNDING_S = 0.1
_LEAST_SAMPLES = 1000


def plain_name(name: str) -> str:
    """Spell a column's name without case, a comment sign, or the marks between words."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", "_", trim(name)).lower()
    return re.sub(r"[\W_]+", "_", words).strip("_")


def find_roles(location: str, names: Sequence[str]) -> dict[str, Column]:
    """Find the column that holds the id, the path, each time and so on."""
    plain = [plain_name(name) for name in names]
    roles = {}
    for role, known in _NAMES.items():
        if found := next((name for name in known if name in plain), None):
            roles[role] = Column(names[plain.index(found)])
    timed = {word: column for name in reversed(names) for word, column in _as_time(name)}
    timed |= {word: Column(names[plain.index(word)]) for word in ("start", "end") if word in plain}
    for role, words in _TIME_WORDS.items():
        if found := next((word for word in words if word in timed), None):
            roles[role] = timed[found]
    if "onset" in timed and "offset" in timed and not roles.keys() & {"end", "duration"}:
        roles["end"] = timed["offset"]
    for role, column in roles.items():
        if role not in ("text", "speaker", "language") and plain.count(plain_name(column.name)) > 1:
            raise InputError(f"{location} has two columns named {column.name!r}. Remove or rename one.")
    return roles


def known_names(names: Iterable[str]) -> set[str]:
    """Find the roles that these names could fill."""
    plain = set(map(plain_name, names))
    times = {word for name in plain for word, _ in _as_time(name)}
    return {role for role, known in (_NAMES | _TIME_WORDS).items() if (plain | times).intersection(known)}


def refuse_unread_times(
    location: str, names: Sequence[str], roles: dict[str, Column], first_value: Callable[[str], str]
) -> None:
    """Refuse a column that looks like a time but is not read, as more would be enhanced than was asked."""
    has_start, has_end = "start" in roles, bool(roles.keys() & {"end", "duration"})
    read = {column.name for column in roles.values()}
    for name in names:
        words = plain_name(name).replace("_", " ")
        missed_start = not has_start and _LIKE_A_START.search(words)
        missed_end = not has_end and (
            _LIKE_AN_END.search(words) or (has_start and _LIKE_A_LENGTH.search(words))
        )
        if name not in read and (missed_start or missed_end) and _LIKE_A_TIME.fullmatch(first_value(name)):
            raise InputError(
                f"The column {name!r} of {location} looks like a time, but its meaning or unit is not known. "
                "Name it start, end or duration, with _ms or _samples added unless it holds seconds. "
                "If it does not mark a segment, give it another name."
            )


def _as_time(name: str) -> Iterable[tuple[str, Column]]:
    words = [
        word
        for word in re.sub("(?<=[a-z])time", "_time", plain_name(name)).split("_")
        if word not in _FILLERS
    ]
    units = [_UNITS[word] for word in words if word in _UNITS]
    rest = [word for word in words if word not in _UNITS]
    if len(rest) == 1 and len(units) <= 1:
        yield rest[0], Column(name, *units)


def filled(cells: Cells, column: Column | None) -> str:
    """Give a cell as text; empty where it is missing."""
    value = None if column is None else cells.get(column.name)
    text = "" if value is None else trim(str(value))
    return "" if text.lower() in _MISSING else text


def with_speechbrain_units(roles: dict[str, Column], rows: Sequence[Cells]) -> dict[str, Column]:
    """Take `start` and `stop` beside `wav` for samples, as SpeechBrain does, if their size shows that."""
    names = [plain_name(roles[role].name) if role in roles else "" for role in ("path", "start", "end")]
    if names != ["wav", "start", "stop"]:
        return roles
    pairs = [(filled(row, roles["start"]), filled(row, roles["end"])) for row in rows]
    lengths = [int(stop) - int(start) for start, stop in pairs if _is_count(start) and _is_count(stop)]
    if 2 * len(lengths) <= len(pairs) or statistics.median(lengths) < _LEAST_SAMPLES:
        return roles
    return roles | {role: replace(roles[role], unit="samples") for role in ("start", "end")}


def _is_count(cell: str) -> bool:
    return cell.isdecimal() and len(cell) < 19


class Spans:
    def __init__(self, roles: dict[str, Column], rows: Sequence[Cells], usual_marks: str) -> None:
        self._roles = roles
        columns = [roles[role] for role in TIMES if role in roles]
        self._times = Times((filled(row, column) for row in rows for column in columns), usual_marks)
        self._rate_of = functools.cache(lambda location: header_at(location).sample_rate)
        # A duration from the file's start may cut the file, or only state its length.
        self._doubtful: list[int] = []

    def of(self, place: int, cells: Cells, sources: tuple[Source, ...]) -> Span:
        """Read a row's start and end. `place` is the recording's in the list that `settle` will be given."""
        nested = cells.get(self._roles["path"].name)
        if isinstance(nested, dict) and nested.keys() & {"start", "stop"}:
            start, end = (
                self._seconds(nested, Column(name, "samples"), sources) for name in ("start", "stop")
            )
            end = None if end == (start or 0.0) else end  # SpeechBrain's way to say "to the end"
        else:
            start, end = (self._seconds(cells, self._roles.get(role), sources) for role in ("start", "end"))
            if end is None and not filled(cells, self._roles.get("end")):
                duration = self._seconds(cells, self._roles.get("duration"), sources)
                # NeMo writes 0 for "to the end".
                if duration and not start and duration > 0:
                    self._doubtful.append(place)
                end = round((start or 0.0) + duration, 9) if duration else None
        if (start or 0.0) < 0 or (end is not None and end <= (start or 0.0)):
            raise InputError(
                f"the segment from {start or 0:g} to {'the end' if end is None else f'{end:g}'} is empty or "
                "starts before 0. Give its start and end in seconds."
            )
        return start, end

    def settle(self, recordings: list[Recording]) -> list[str]:
        """Make whole again the recordings whose duration is their file's length. Returns notes."""
        places = self._doubtful
        if not places:
            return []
        length = functools.cache(length_of)

        def cuts(place: int, slack_s: float = _ROUNDING_S) -> bool:
            one = recordings[place]
            held = length(one.sources)
            return one.start is not None if held is None else held > (one.end or 0.0) + slack_s

        # A column of whole numbers may hold rounded lengths.
        ends = [recordings[place].end or 0.0 for place in places]
        rounded = len(set(ends)) > 2 and all(end.is_integer() for end in ends)
        sample = sample_of(places, recordings[places[0]].sources[0].location)
        some_cut = len(places) < sum(one.is_segment for one in recordings) or any(
            cuts(place, 1.0 if rounded else _ROUNDING_S) for place in sample
        )
        cut = set(filter(cuts, places)) if some_cut else set()
        for place in places:
            one = recordings[place]
            recordings[place] = (
                replace(one, start=0.0) if place in cut else replace(one, start=None, end=None, notes=())
            )
        counts = {"is taken as the whole file's length": len(places) - len(cut), "cuts the file": len(cut)}
        name = self._roles["duration"].name
        return [f"In {count:,} of the rows, {name} {what}." for what, count in counts.items() if count]

    def _seconds(self, cells: Cells, column: Column | None, sources: tuple[Source, ...]) -> float | None:
        if column is None or not (cell := filled(cells, column)):
            return None
        value = (
            float(cell) if _is_count(cell) and column.unit != "s" else self._times.seconds(cell, column.name)
        )
        if value is None or (value == -1 and column != self._roles.get("start")):
            return None
        if column.unit != "samples":
            return value / 1000 if column.unit == "ms" else value
        if not (rate := self._rate_of(sources[0].location)):
            raise InputError(
                f"its times count samples, and no header gives the rate of {sources[0].location}. "
                "Check the path, or give start and end in seconds."
            )
        return value / rate
