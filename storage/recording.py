"""What a corpus is made of. A recording is an id and its sources, so one file and many look alike."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from rcscme.errors import InputError
from rcscme.meetings.turns import Turn

Form = Literal["csv", "tsv", "json-lines", "speechbrain"]


@dataclass(frozen=True)
class CorpusOptions:
    channel_pattern: str | None = None  # such as "{id}-mic{channel}", or a regular expression
    close_talk: bool = False  # include CHiME's CH0
    allow_commands: bool = False  # run the commands that a wav.scp or a Lhotse manifest holds
    text_encoding: str | None = None  # of a manifest that is not Unicode
    rttm: str | None = None  # a file or folder of turns, which become the segments
    join_arrays: bool = False  # make one recording of a session's arrays


@dataclass(frozen=True, slots=True)
class Source:
    location: str  # an absolute path, a URL, or a shell command that prints audio
    channels: tuple[int, ...] | None = None  # which of its channels belong to the recording; None is all
    is_command: bool = False
    device: int = field(default=0, repr=False)  # which array it belongs to, where several are joined


Audio = tuple[Source, ...]  # segments with the same sources are cut from one recording


@dataclass(frozen=True, slots=True)
class Recording:
    id: str
    sources: tuple[Source, ...]  # their channels, in this order, are the recording's
    start: float | None = None  # seconds; with `end`, marks a segment
    end: float | None = None
    reference: str | None = None  # the talker alone, for scoring
    problem: str | None = None  # why it cannot be enhanced, where the corpus already shows that
    notes: tuple[str, ...] = ()
    # Ledgers know a recording by its repr, so the fields below stay out of it.
    text: str | None = field(default=None, repr=False)  # the transcript
    speaker: str | None = field(default=None, repr=False)  # as the corpus names them
    # The session, where `speaker` names other people in other sessions, as SPEAKER_00 does.
    speaker_scope: str | None = field(default=None, repr=False)
    language: str | None = field(default=None, repr=False)  # of the speech, as the corpus names it
    # Every labelled turn of the audio that it is cut from, its own included. Empty without labels.
    turns: tuple[Turn, ...] = field(default=(), repr=False, compare=False)
    headset: int | None = field(default=None, repr=False)  # the one channel that the corpus names for it
    # The corpus's id for the whole recording, where this is a part of it or a union of arrays.
    cut_from: str | None = field(default=None, repr=False, compare=False)
    advice: str = field(default="", repr=False, compare=False)  # ends the message, should it fail

    @property
    def is_segment(self) -> bool:
        return self.start is not None or self.end is not None

    @property
    def speaker_id(self) -> str | None:
        """The speaker, by a name that is one person's throughout the corpus."""
        return f"{self.speaker}-{self.speaker_scope}" if self.speaker_scope else self.speaker

    def with_file_name(self, problem: str) -> str:
        """Make a message that names the recording's file, if it does not already."""
        locations = [source.location for source in self.sources]
        problem = f"{problem} {self.advice}" if self.advice else problem
        if not locations or any(location in problem for location in locations):
            return problem
        others = f" and {len(locations) - 1} more" if len(locations) > 1 else ""
        return f"{locations[0]}{others}: {problem}"


@dataclass(frozen=True)
class KaldiTables:
    tables: dict[str, dict[str, str]]  # by file name, such as utt2lang or spk2gender


@dataclass(frozen=True)
class LhotseFields:
    """By recording id. Times count from the start of the input's audio."""

    supervisions: dict[str, list[dict[str, Any]]] = field(default_factory=dict)
    custom: dict[str, dict[str, Any]] = field(default_factory=dict)
    spanning: list[str] = field(default_factory=list)  # the cuts that fill their recording


@dataclass(frozen=True)
class Column:
    name: str
    unit: Literal["s", "ms", "samples"] = "s"  # of a time


@dataclass(frozen=True)
class ManifestRows:
    form: Form
    names: list[str]  # of the columns, as written
    roles: dict[str, Column]  # the columns that were understood: id, path, start and so on
    rows: dict[str, dict[str, Any]]  # by recording id


# What a manifest says beyond audio, text and speaker. No worker is sent it.
Carried = KaldiTables | LhotseFields | ManifestRows


@dataclass(frozen=True)
class Corpus:
    recordings: list[Recording]
    notes: list[str]  # what was grouped, left out or assumed
    carried: Carried | None = None
    # Labelled turns that are no recording themselves, such as a talker who overlaps a Lhotse cut.
    other_turns: dict[Audio, list[Turn]] = field(default_factory=dict)
    turn_files: dict[str, str] = field(default_factory=dict)  # by id, where a manifest names them

    def noting(self, before: Sequence[str] = (), after: Sequence[str] = ()) -> "Corpus":
        return replace(self, notes=[*before, *self.notes, *after])


def as_id(name: str) -> str:
    """Spell a file's name as text that can be written anywhere: bytes that are not UTF-8 become %XX."""
    return re.sub("[\udc80-\udcff]", lambda byte: f"%{ord(byte[0]) & 0xFF:02X}", name)


def fingerprint(id: str) -> str:
    """Make an ending that keeps ids apart after they have been made to look alike."""
    return "~" + hashlib.sha256(id.encode(errors="surrogatepass")).hexdigest()[:16]


def with_times(id: str, start: float, end: float | None) -> str:
    """Make an id for a segment that has none: its times in milliseconds, so that ids sort by time."""
    times = (start,) if end is None else (start, end)
    return "-".join([id, *(f"{round(1000 * max(time, 0)):08}" for time in times)])


def check_ids(recordings: Sequence[Recording]) -> dict[str, Recording]:
    """List the recordings by id; an id that is used twice is refused."""
    exact: dict[str, Recording] = {}
    for recording in recordings:
        if (first := exact.setdefault(recording.id, recording)) is not recording:
            raise id_clash(first, recording, f"both have the id {recording.id!r}")
    return exact


def id_clash(first: Recording, second: Recording, cause: str) -> InputError:
    """Word the refusal of two recordings that would share an output."""
    one, other = (each.sources[0].location if each.sources else repr(each.id) for each in (first, second))
    return InputError(f"{one} and {other} would share one output: {cause}. Rename or remove one of them.")
