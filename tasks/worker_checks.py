"""Can this worker reach what a run needs? It is asked when it joins, and again after each batch."""

import contextlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import islice

from rcscme.errors import InputError
from rcscme.metrics.scorers import Scorers
from rcscme.storage import files
from rcscme.storage.cache.stores import MARKER
from rcscme.storage.output.lock import CLAIM

_SAMPLES, _MOST_TRIED = 4, 50


@dataclass(frozen=True)
class Needs:
    """Locations by their role, as in "corpus" or "cache"."""

    samples: Mapping[str, list[str]] = field(default_factory=dict)  # files, of which one must open
    folders: Mapping[str, str] = field(default_factory=dict)  # to write into
    # A file in each folder and its content, which tell the folder from a namesake on a worker's own disk.
    marks: Mapping[str, tuple[str, bytes]] = field(default_factory=dict)
    scorers: Scorers | None = None

    @classmethod
    def as_seen_here(
        cls, readable: Mapping[str, str | Iterable[str]], writable: Mapping[str, str], scorers: Scorers | None
    ) -> "Needs":
        """Only files that the driver can open become samples: a bad file is no fault of a worker's."""
        samples, marks = {}, {}
        for role, given in readable.items():
            tried = islice([given] if isinstance(given, str) else given, _MOST_TRIED)
            if found := list(islice((each for each in tried if not _problem(role, each)), _SAMPLES)):
                samples[role] = found
        for role, folder in writable.items():
            for mark in (files.join(folder, CLAIM), files.join(folder, MARKER)):
                with contextlib.suppress(FileNotFoundError):
                    marks[role] = mark, files.read_bytes(mark)
                    break
        return cls(samples, dict(writable), marks, scorers)

    def problems(self, thorough: bool = False) -> list[str]:
        found = []
        if thorough and self.scorers:
            try:
                self.scorers.check()
            except InputError as error:
                found.append(str(error))
        for role, locations in self.samples.items():
            if (problem := _problem(role, locations[0])) and all(_problem(role, x) for x in locations[1:]):
                found.append(problem)
        for role, folder in self.folders.items():
            try:
                if role in self.marks:
                    mark, content = self.marks[role]
                    with files.explained(f"The {role} {folder} cannot be reached"):
                        if files.read_bytes(mark) != content:
                            raise InputError(f"The {role} {folder} is another folder there than here.")
                if thorough:
                    files.check_writable(folder, role)
            except InputError as error:
                found.append(str(error))
        return found


def _problem(role: str, location: str) -> str | None:
    try:
        with files.explained(f"The {role} {location.rpartition('/')[0]} cannot be reached"):
            # Opening a named pipe would wait for ever, and its size is 0.
            state = files.state(location)
            if state is None or state.size:
                files.open_binary(location).close()
    except InputError as error:
        return str(error)
    return None
