"""A recording is an id and its sources, so one file and many look alike downstream."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from rcscme.meetings.turns import Turn
from rcscme.storage.carried import Carried


@dataclass(frozen=True, slots=True)
class Source:
    location: str  # an absolute path, a URL, or a shell command that prints audio
    channels: tuple[int, ...] | None = None  # which of its channels belong to the recording; None is all
    is_command: bool = False
    device: int = field(default=0, repr=False)  # which array it belongs to, where several are joined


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

    def with_file_name(self, problem: str) -> str:
        """A message that names the recording's file, if it does not already."""
        locations = [source.location for source in self.sources]
        problem = f"{problem} {self.advice}" if self.advice else problem
        if not locations or any(location in problem for location in locations):
            return problem
        others = f" and {len(locations) - 1} more" if len(locations) > 1 else ""
        return f"{locations[0]}{others}: {problem}"


@dataclass(frozen=True)
class Corpus:
    recordings: list[Recording]
    notes: list[str]  # what was grouped, left out or assumed
    carried: Carried | None = None

    def noting(self, before: Sequence[str] = (), after: Sequence[str] = ()) -> "Corpus":
        return replace(self, notes=[*before, *self.notes, *after])
