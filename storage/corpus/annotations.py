"""Read a file or a folder of turns, whatever their format, and find those of each recording."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping
from urllib.parse import unquote

from rcscme.errors import InputError
from rcscme.storage import files
from rcscme.storage.corpus.listing import list_files
from rcscme.storage.formats.json_turns import has_turns, read_json_turns
from rcscme.storage.formats.paths import folder_of
from rcscme.storage.formats.rttm import read_rttm
from rcscme.storage.formats.textgrid import read_textgrid
from rcscme.storage.formats.times import Utterance
from rcscme.storage.headers import split_suffix
from rcscme.storage.recording import Recording, as_id
from rcscme.storage.text import Findings, first_few, looks_like_json, read_labels

_SUFFIX = re.compile(r"(?:\.(?:rttm|json|textgrid)|(?:^|/)rttm)(?:\.gz)?$", re.IGNORECASE)
_NO_NAME = ("<na>", "waveform")  # what diarisers write for audio that came from memory
_OF_ITS_FOLDER = "gt_transcription"  # NOTSOFAR's name for the turns of the arrays beside it
# Of files with one name, the first is read: people's transcripts, then turns alone, then a recogniser's.
_FORMATS = ("transcript", "textgrid", "rttm", "whisper")


class Annotations:
    """The turns in a file or a folder, by the name that they give their recording."""

    def __init__(self, location: str, encoding: str | None) -> None:
        self.location, self._encoding = files.absolute(location), encoding
        self.utterances: dict[str, list[Utterance]] = defaultdict(list)
        self.reading_notes: list[str] = []
        self._findings = Findings()
        self._folders: dict[str, str] = {}  # the name of the turns that serve all audio below each
        self._spellings: dict[str, str] = {}
        with files.explained(f"The turns {self.location} cannot be read"):
            self._is_folder = files.is_folder(self.location)
            if self._is_folder:
                names = filter(_SUFFIX.search, list_files(self.location).names)
                read = [self._read(files.join(self.location, name), name) for name in names]
            else:
                read = [self._read(self.location, self.location.rpartition("/")[2])]
        self._gather(sorted(read, key=lambda one: _FORMATS.index(one[0])))
        if not self.utterances:
            raise InputError(
                f"{self.location} holds no turns. Give RTTM files, TextGrids, or the JSON of CHiME-6, "
                "NOTSOFAR or WhisperX."
            )
        self.reading_notes += self._findings.notes()
        self.notes = list(self.reading_notes)  # `match` adds its own

    def _read(self, location: str, file_name: str) -> tuple[str, str, list[Utterance]]:
        """Read one file. Returns its format, its location and its turns."""
        text, name = read_labels(location, self._encoding), as_id(_SUFFIX.sub("", file_name))
        content = text.content
        self.reading_notes += text.notes
        if name.rpartition("/")[2].lower() == _OF_ITS_FOLDER:
            name = name.rpartition("/")[0] or as_id(folder_of(location).rpartition("/")[2])
            self._folders[folder_of(location)] = name
        if "ootextfile" in content[:1000].lower() or ".textgrid" in file_name.lower():
            format, found = "textgrid", read_textgrid(location, content, name, self._findings)
        elif looks_like_json(content) or ".json" in file_name.lower():
            format = "transcript" if "start_time" in content.lower() else "whisper"
            is_other = self._is_folder and not has_turns(content)
            found = [] if is_other else read_json_turns(location, content, name, self._findings)
        else:
            format, found = "rttm", read_rttm(location, content, self._findings)
        named = [one._replace(recording=name) if one.recording.lower() in _NO_NAME else one for one in found]
        return format, location, named

    def _gather(self, read: Iterable[tuple[str, str, list[Utterance]]]) -> None:
        origins: dict[str, tuple[str, str]] = {}
        for format, location, found in read:
            for one in found:
                recording = self._as_first_spelt(one.recording)
                first_format, first = origins.setdefault(recording, (format, location))
                if first == location:
                    self.utterances[recording].append(one._replace(speaker=self._as_first_spelt(one.speaker)))
                elif format != first_format and _stem(location) == _stem(first):
                    self._findings.add("Passed over turns that a file of the same name also gives", location)
                else:
                    raise InputError(
                        f"{first} and {location} both have turns of {recording!r}. "
                        "Give --rttm one of them, or a folder with one file for each recording."
                    )

    def _as_first_spelt(self, name: str) -> str:
        """Spell a name as it first came, since macOS codes an accent apart from its letter."""
        return self._spellings.setdefault(unicodedata.normalize("NFC", name), name)

    def match(self, recordings: Mapping[str, Recording]) -> dict[str, str]:
        """Find the name of each recording's turns, for those that have any."""
        spellings: dict[str, list[str]] = defaultdict(list)
        for name in self.utterances:
            spellings[_without_spaces(_plain(name))].append(name)
        matched = {id: own for id, one in recordings.items() if (own := self._by_folder(one))}
        matched |= {id: id for id in recordings if id in self.utterances}
        # Each looser way may only take names that no stricter way has taken.
        for forms, shared in ((_whole, False), (_last_part, False), (_sessions, True)):
            taken, claims = set(matched.values()), dict[str, str]()
            for id in sorted(recordings.keys() - matched.keys()):
                known_as = _known_as(id, recordings[id])
                plain = (_without_spaces(form) for one in known_as for form in forms(_plain(one)))
                free = (name for form in plain for name in spellings.get(form, ()) if name not in taken)
                if (found := next(free, None)) is None:
                    continue
                if (first := claims.setdefault(found, id)) != id and not shared:
                    raise InputError(
                        f"The turns of {found!r} in {self.location} may be those of {first!r} or of {id!r}. "
                        "Name the recording there by its whole id."
                    )
                matched[id] = found
        if not matched and len(recordings) == len(self.utterances) == 1 and not self._is_folder:
            matched = dict(zip(recordings, self.utterances, strict=True))
        if not matched:
            raise InputError(
                f"{self.location} has turns of {first_few(map(repr, self.utterances))}, but none of "
                f"{first_few(map(repr, recordings))}. Name the recordings there by their ids."
            )
        if loose := [f"{name!r} for {id!r}" for id, name in matched.items() if name != id]:
            self.notes.append(f"Took the turns of {first_few(loose)}.")
        return matched

    def _by_folder(self, recording: Recording) -> str | None:
        """Find the turns that lie in the folder of a recording's audio, or in the one above."""
        folder = folder_of(recording.sources[0].location) if recording.sources else ""
        name = self._folders.get(folder) or self._folders.get(folder_of(folder))
        return name if name in self.utterances else None


def _stem(location: str) -> str:
    return _SUFFIX.sub("", location.rpartition("/")[2])


def _known_as(id: str, recording: Recording) -> list[str]:
    """List its id and its file's name. A segment of a table has its file's path for an id."""
    paths = [source.location for source in recording.sources[:1] if not source.is_command]
    return [id] * (id not in paths) + [path.rpartition("/")[2] for path in paths]


def _plain(name: str) -> str:
    return split_suffix(unicodedata.normalize("NFC", unquote(name)).casefold())[0]


def _without_spaces(name: str) -> str:
    """Spell a space as an underscore, as programs do that write RTTM."""
    return re.sub(r"\s", "_", name)


def _whole(name: str) -> Iterable[str]:
    return [name]


def _last_part(name: str) -> Iterable[str]:
    return [name.rpartition("/")[2]]


def _sessions(name: str) -> Iterable[str]:
    """Cut off a device's mark, to leave S02 of dev/S02_U01. A bare number marks another take."""
    for cut in reversed(list(re.finditer(r"[._/-](?=[^\W\d])", name))):
        yield name[: cut.start()]
        yield name[: cut.start()].rpartition("/")[2]
