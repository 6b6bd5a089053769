"""Read the times of a manifest or a file of turns: with a decimal point or comma, or as on a clock."""

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from rcscme.errors import InputError

_SIMPLE = re.compile(r"(?:[0-9]{1,8}(?:\.[0-9]*)?)?")
_DECIMAL = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{1,2})?")
_CLOCK = re.compile(r"(?:([0-9]{1,4}):)?([0-9]{1,4}):([0-5][0-9](?:\.[0-9]+)?)")
_MAYBE_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPED = re.compile(r"[1-9][0-9]{0,2}([., '\u2019])[0-9]{3}(?:(?!\1)[.,][0-9]+)?")
_LONGEST_S = 1e8


class Times:
    """Reads all of one file's times alike: the plain cases among them settle what 1,234 or 1.234 means."""

    def __init__(self, cells: Iterable[str], usual_marks: str = ".") -> None:
        written = list(cells)
        # Most files hold nothing but digits and points, which leaves nothing to settle.
        self._simple = all(map(_SIMPLE.fullmatch, written))
        plain = [] if self._simple else [cell for cell in written if not _MAYBE_THOUSANDS.fullmatch(cell)]
        decimal_marks = {mark[1] for cell in plain if (mark := re.search(r"([.,])[0-9]+$", cell))}
        self._decimal_marks = decimal_marks or set(usual_marks)
        self._thousands_marks = {grouped[1] for cell in plain if (grouped := _GROUPED.fullmatch(cell))}

    def span(self, start_text: str, end_text: str) -> tuple[float | None, float | None]:
        """Read start and end in seconds; None where left open, as an end of -1 is."""
        start, end = self.seconds(start_text, "start"), self.seconds(end_text, "end")
        end = None if end == -1 else end
        if (start or 0.0) < 0 or (end is not None and end <= (start or 0.0)):
            raise InputError(
                f"the segment from {start_text or 0} to {end_text or 'the end'} is empty or starts before 0. "
                "Give its start and end in seconds."
            )
        return start, end

    def seconds(self, cell: str, column: str) -> float | None:
        if not cell:
            return None
        if self._simple and _SIMPLE.fullmatch(cell):
            return float(cell)
        text = unicodedata.normalize("NFKC", cell).replace("\u2212", "-")
        either_way = _MAYBE_THOUSANDS.fullmatch(text)
        if either_way and (text[-4] in self._decimal_marks) == (text[-4] in self._thousands_marks):
            raise InputError(
                f"the {column} {cell!r} is ambiguous, since its mark may part thousands or decimals. "
                "Write times with a decimal point and no thousands mark."
            )
        if (grouped := _GROUPED.fullmatch(text)) and (not either_way or grouped[1] in self._thousands_marks):
            text = text.replace(grouped[1], "")
        text = text.replace(",", ".")
        if clock := _CLOCK.fullmatch(text):
            return int(clock[1] or 0) * 3600 + int(clock[2]) * 60 + float(clock[3])
        if _DECIMAL.fullmatch(text) and abs(float(text)) < _LONGEST_S:
            return float(text)
        raise InputError(f"the {column} {cell[:40]!r} is not a time. Write seconds, such as 12.5.")


class Utterance(NamedTuple):
    """A turn as a file gives it."""

    recording: str  # as that file names it
    start: float
    end: float
    speaker: str  # empty where it is not known
    text: str | None = None
    channel: int | None = None  # as the file counts them
