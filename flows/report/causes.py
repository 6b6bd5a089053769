"""Group messages that differ only in their paths, names and numbers."""

import re
from dataclasses import dataclass, field

LISTED_IDS = 5
_PATH_START = r"(?:\w+://|\.{0,2}/)"
_PARTICULARS = re.compile(
    rf"""(?<![^\s(\[])(?:
        '.*?'(?!\w) | ".*?"(?!\w)                                  # quoted
      | {_PATH_START}[^\n]{{0,400}}?\.[A-Za-z]\w{{1,4}}(?![\w/-]|\.\w)  # a path to a file, spaces and all
      | {_PATH_START}\S*[^\s.,:;)]                                  # any other path
      | [^\s(\[]+\.(?i:wav|flac|ogg|mp3|sph|aiff?|w64|rf64)\b       # a bare file name
      | [^\s\d(\[]*\d(?:\S*[^\s.,:;)\]])?                           # a word with a digit
    )""",
    re.VERBOSE,
)
_LISTS = re.compile(r"…(?:(?:, | and |, and )…)+")


@dataclass
class Cause:
    number: int
    is_failure: bool
    pattern: str
    example: str
    varies: bool = False
    count: int = 0  # of recordings
    ids: list[str] = field(default_factory=list)


class Causes:
    def __init__(self) -> None:
        self._found: dict[tuple[bool, str], Cause] = {}

    def add(self, recording_id: str, message: str, is_failure: bool) -> list[int]:
        """Count a recording under each cause in its message, and give their numbers."""
        numbers: list[int] = []
        for note in [message] if is_failure else message.split("; "):
            pattern = _LISTS.sub("…", _PARTICULARS.sub("…", note))
            cause = self._found.get((is_failure, pattern))
            if cause is None:
                cause = self._found[is_failure, pattern] = Cause(len(self._found), is_failure, pattern, note)
            cause.varies |= note != cause.example
            if cause.number not in numbers:
                numbers.append(cause.number)
                cause.count += 1
                if len(cause.ids) < LISTED_IDS:
                    cause.ids.append(recording_id)
        return numbers

    def commonest_first(self, is_failure: bool) -> list[Cause]:
        chosen = (cause for cause in self._found.values() if cause.is_failure == is_failure)
        return sorted(chosen, key=lambda cause: -cause.count)
