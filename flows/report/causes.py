"""Group messages that differ only in their paths, names and numbers."""

import re
from dataclasses import dataclass, field

LISTED_IDS = 5
_PATH_START = r"(?:\w+://|\.{0,2}/)"
_PROSE = r"[.,:;]\s|\s(?:is|has|holds|does|cannot)\s"
_PARTICULAR = rf"""(?:
    '.*?'(?!\w) | ".*?"(?!\w)                                   # quoted
  | {_PATH_START}(?:(?!{_PROSE}).){{0,400}}?\.[A-Za-z]\w{{1,4}}(?![\w/-]|\.\w)  # a file's path, with spaces
  | {_PATH_START}\S*[^\s.,:;)]                                  # any other path
  | [^\s(\[]+\.(?i:wav|flac|ogg|mp3|sph|aiff?|w64|rf64)\b       # a bare file name
  | [^\s\d(\[]*\d(?:\S*[^\s.,:;)\]])?                           # a word with a digit
)"""
_PARTICULARS = re.compile(rf"(?<![^\s(\[])({_PARTICULAR}(?:(?:,?\ and|,)\ {_PARTICULAR})*)", re.VERBOSE)
_ELIDED = "…"


@dataclass
class Cause:
    """The messages of one kind."""

    number: int
    is_failure: bool
    example: str
    parts: list[str]  # of the example, with those elided that differ between recordings
    count: int = 0  # of recordings
    ids: list[str] = field(default_factory=list)

    @property
    def summary(self) -> str:
        return "".join(self.parts)


class Causes:
    """Counts messages by their kind."""

    def __init__(self) -> None:
        self._found: dict[tuple[bool, tuple[str, ...]], Cause] = {}

    def add(self, recording_id: str, message: str, is_failure: bool) -> list[int]:
        """Count a recording under each cause in its message, and give their numbers."""
        numbers: list[int] = []
        for note in [message] if is_failure else message.split("; "):
            parts = _PARTICULARS.split(note)
            key = (is_failure, tuple(parts[::2]))
            if (cause := self._found.get(key)) is None:
                cause = self._found[key] = Cause(len(self._found), is_failure, note, parts)
            cause.parts = [
                old if old == new else _ELIDED for old, new in zip(cause.parts, parts, strict=True)
            ]
            if cause.number not in numbers:
                numbers.append(cause.number)
                cause.count += 1
                if len(cause.ids) < LISTED_IDS:
                    cause.ids.append(recording_id)
        return numbers

    def commonest_first(self, is_failure: bool) -> list[Cause]:
        chosen = (cause for cause in self._found.values() if cause.is_failure == is_failure)
        return sorted(chosen, key=lambda cause: -cause.count)
