"""Who speaks when."""

import math
import numbers
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

from rcscme.errors import InputError

_FORM = (
    "Give a list of (start, end, speaker) with times in seconds, such as [(0.5, 4.2, 'A'), (3.9, 8, 'B')]."
)


class Turn(NamedTuple):
    start: float  # seconds from the start of the recording
    end: float
    speaker: str


def as_turns(given: Any) -> tuple[list[Turn], dict[str, Any]]:
    """A caller's turns, checked, and for each speaker's name the label that the caller used."""
    if isinstance(given, str | bytes | Mapping) or not isinstance(given, Iterable):
        raise InputError(f"turns is a {type(given).__name__}. {_FORM}")
    turns, names = [], dict[Any, str]()
    for number, entry in enumerate(given):
        parts = list(entry) if isinstance(entry, Iterable) and not isinstance(entry, str | Mapping) else []
        if len(parts) != 3 or not all(map(_is_time, parts[:2])) or not isinstance(parts[2], Hashable):
            raise InputError(f"turns[{number}] is {entry!r}. {_FORM}")
        start, end, label = parts
        if not 0 <= start < end:
            raise InputError(
                f"turns[{number}] is from {start:g} s to {end:g} s. A turn starts at 0 or later and ends "
                "after its start; the second number is the end, not the duration."
            )
        if label not in names:
            names[label] = str(label) if str(label) not in names.values() else f"{label!r} ({number})"
        turns.append(Turn(float(start), float(end), names[label]))
    if not turns:
        raise InputError(f"turns is empty. {_FORM} For one talker, leave it out.")
    return turns, {name: label for label, name in names.items()}


def _is_time(value: Any) -> bool:
    return isinstance(value, numbers.Real) and math.isfinite(value)
