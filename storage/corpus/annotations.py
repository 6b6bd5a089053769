"""Reads a file or a folder of turns, whatever their format, and finds those of a recording."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable

from rcscme.errors import InputError
from rcscme.storage import files
from rcscme.storage.corpus.listing import list_files
from rcscme.storage.formats.json_turns import read_chime
from rcscme.storage.formats.rttm import read_rttm
from rcscme.storage.formats.textgrid import read_textgrid
from rcscme.storage.formats.times import Utterance
from rcscme.storage.headers import split_suffix
from rcscme.storage.recording import as_id
from rcscme.storage.text import first_few, looks_like_json, read_labels

_SUFFIX = re.compile(r"(?:\.(?:rttm|json|textgrid)|(?:^|/)rttm)(?:\.gz)?$", re.IGNORECASE)
_NO_NAME = ("<na>", "waveform")  # what diarisers write for audio that came from memory


class Annotations:
    def __init__(self, location: str, encoding: str | None) -> None:
        self.location, self._encoding = files.absolute(location), encoding
        self.utterances: dict[str, list[Utterance]] = defaultdict(list)  # by the recording's name
        self.notes: list[str] = []
        self._found_in: dict[str, str] = {}
        self._spellings: dict[str, str] = {}
        with files.explained(f"The turns {self.location} cannot be read"):
            self._is_folder = files.is_folder(self.location)
            if self._is_folder:
                for name in filter(_SUFFIX.search, list_files(self.location).names):
                    self._read(files.join(self.location, name), name)
            else:
                self._read(self.location, self.location.rpartition("/")[2])
        if not self.utterances:
            raise InputError(
                f"{self.location} holds no turns. Give RTTM files, CHiME-6's JSON transcripts or TextGrids."
            )
        self.notes = list(dict.fromkeys(self.notes))

    def _read(self, location: str, file_name: str) -> None:
        text = read_labels(location, self._encoding)
        name = as_id(_SUFFIX.sub("", file_name))
        self.notes += text.notes
        if "ootextfile" in text.content[:1000].lower() or ".textgrid" in file_name.lower():
            found, notes = read_textgrid(location, text.content, name)
            self.notes += notes
        elif looks_like_json(text.content) or ".json" in file_name.lower():
            if self._is_folder and "start_time" not in text.content.lower():
                return
            found = read_chime(location, text.content, name)
        else:
            found = read_rttm(location, text.content)
        for one in found:
            recording = self._as_first_spelt(name if one.recording.lower() in _NO_NAME else one.recording)
            if (first := self._found_in.setdefault(recording, location)) != location:
                raise InputError(
                    f"{first} and {location} both have turns of {recording!r}. "
                    "Give --rttm one of them, or a folder with one file for each recording."
                )
            self.utterances[recording].append(one._replace(speaker=self._as_first_spelt(one.speaker)))

    def _as_first_spelt(self, name: str) -> str:
        """An accent may be coded apart from its letter, as in names from macOS, and looks the same."""
        return self._spellings.setdefault(unicodedata.normalize("NFC", name), name)

    def match(self, known_as: dict[str, list[str]]) -> dict[str, str]:
        """For each recording that has turns, its name here. `known_as` has its id, then its file's name."""
        spellings: dict[str, list[str]] = defaultdict(list)
        for name in self.utterances:
            spellings[_plain(name)].append(name)
        matched = {id: id for id in known_as if id in self.utterances}
        # Each looser way may only take names that no stricter way has taken.
        for forms, shared in ((_whole, False), (_last_part, False), (_sessions, True)):
            taken, claims = set(matched.values()), dict[str, str]()
            for id in sorted(known_as.keys() - matched.keys()):
                plain = (form for one in known_as[id] for form in forms(_plain(one)))
                free = (name for form in plain for name in spellings.get(form, ()) if name not in taken)
                if (found := next(free, None)) is None:
                    continue
                if (first := claims.setdefault(found, id)) != id and not shared:
                    raise InputError(
                        f"The turns of {found!r} in {self.location} may be those of {first!r} or of {id!r}. "
                        "Name the recording there by its whole id."
                    )
                matched[id] = found
        if not matched and len(known_as) == len(self.utterances) == 1 and not self._is_folder:
            matched = dict(zip(known_as, self.utterances, strict=True))
        if not matched:
            raise InputError(
                f"{self.location} has turns of {first_few(map(repr, self.utterances))}, but none of "
                f"{first_few(map(repr, known_as))}. Name the recordings there by their ids."
            )
        if loose := [f"{name!r} for {id!r}" for id, name in matched.items() if name != id]:
            self.notes.append(f"Took the turns of {first_few(loose)}.")
        return matched


def _plain(name: str) -> str:
    return split_suffix(unicodedata.normalize("NFC", name).casefold())[0]


def _whole(name: str) -> Iterable[str]:
    return [name]


def _last_part(name: str) -> Iterable[str]:
    return [name.rpartition("/")[2]]


def _sessions(name: str) -> Iterable[str]:
    """What is left as a device's mark is cut off: S02 of dev/S02_U01. A bare number marks another take."""
    for cut in reversed(list(re.finditer(r"[._/-](?=[^\W\d])", name))):
        yield name[: cut.start()]
        yield name[: cut.start()].rpartition("/")[2]
