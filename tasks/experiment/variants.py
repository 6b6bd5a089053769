"""A method with changed settings, as `rcscme compare` and `rcscme experiment` set them side by side."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from rcscme.errors import InputError
from rcscme.methods import find_method
from rcscme.settings import Settings
from rcscme.steps import digest

_LONGEST_FOLDER = 120


@dataclass(frozen=True)
class Variant:
    """One row of a table of results."""

    name: str
    method: str
    changes: Mapping[str, Any]  # from the method's own settings, by dotted name
    varied: Mapping[str, str] = field(default_factory=dict)  # those changes that differ between variants

    @property
    def settings(self) -> Settings:
        return find_method(self.method).settings(self.changes)

    @property
    def folder(self) -> str:
        """A name for the folder of its output."""
        plain = self.name.replace(" ", "+")
        if len(plain) <= _LONGEST_FOLDER and not re.search(r"[/\\:]", plain):
            return plain
        return f"{self.method.rpartition(':')[2]}+{digest(plain)}"  # a user's method is FOLDER/MODULE:NAME


def parse_vary(assignments: Sequence[str]) -> dict[str, list[str]]:
    """Read the values of each NAME=A,B. A value that is a list itself stands in brackets.

    >>> parse_vary(["em.iterations=5,20", "input.channels=[0,1],auto"])
    {'em.iterations': ['5', '20'], 'input.channels': ['[0,1]', 'auto']}
    """
    varied: dict[str, list[str]] = {}
    for assignment in assignments:
        name, _, listed = assignment.partition("=")
        values = [value.strip() for value in re.findall(r"\s*\[[^\]]*\]|[^,]+", listed) if value.strip()]
        if not values:
            raise InputError(f"--vary takes NAME=A,B, such as em.iterations=5,20, not {assignment!r}.")
        varied.setdefault(name.strip(), []).extend(values)
    return varied
