"""Puts the exports into an output folder that may also hold the user's own files."""

import contextlib
import gzip
import hashlib
import io
import itertools
import json
import re
import shutil
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeVar

from rcscme.storage import files
from rcscme.storage.files import RUN_MARK, files_in
from rcscme.storage.recording import Recording
from rcscme.storage.versions import FORMAT_VERSION, refuse_newer

T = TypeVar("T")

REPLACED = "replaced"
_RECORD = f"{RUN_MARK}/exports.json"
_KALDI_FILE = re.compile(r"(?:wav|feats|cmvn|vad)\.scp|segments|text|(?:utt2|spk2|reco2)\w+")
_FIRST_EXPORTS = ("wav.scp", "recordings.jsonl.gz")  # 0.1.0 wrote these, and kept no record of it


class Finished(NamedTuple):
    """A recording that has audio in the output folder."""

    recording: Recording
    name: str  # below the output folder
    samples: int
    sample_rate: int
    channels: int

    @property
    def seconds(self) -> float:
        return self.samples / self.sample_rate

    def look_up(self, by_id: Mapping[str, T]) -> T | None:
        """Find what the corpus says of it, or else of the whole recording that it is cut from."""
        found = by_id.get(self.recording.id)
        return by_id.get(self.recording.cut_from or "") if found is None else found


class ExportFolder:
    """Files are staged in `scratch`, and `commit` puts them in place. Ours are known by their digests."""

    def __init__(self, output: str, scratch: Path) -> None:
        self.output, self._scratch = output, scratch
        self.notes: list[str] = []
        self._record = self._read_record()
        self._staged: dict[str, Path] = {}
        self._unwanted: list[str] = []
        self._watched: set[str] = set()
        self._digests: dict[str, str | None] = {}

    def kaldi_files(self) -> list[str]:
        return list(filter(_KALDI_FILE.fullmatch, files_in(self.output)))

    def is_current(self, signature: str) -> bool:
        """Tell whether the last exports were made of the same things, and none of the files has changed."""
        stamps = self._record.get("stamps", {})
        return self._record.get("signature") == signature and stamps == {
            name: self._stamp(name) for name in {*stamps, *self.kaldi_files()}
        }

    def is_users(self, name: str) -> bool:
        self._watched.add(name)
        if (digest := self._digest(name)) is None:
            return False
        if name in _FIRST_EXPORTS and not self._record:
            return not self._lists_our_audio(name)
        return digest not in self._record.get("digests", {}).get(name, ())

    def free_name(self, name: str) -> str:
        """Choose a manifest's name, so that the user's file of that name can stay where it is."""
        if not self.is_users(name):
            return name
        self.notes.append(f"{name} in {self.output} is yours, so the outputs are listed in enhanced-{name}.")
        return f"enhanced-{name}"

    def set_aside(self, name: str) -> None:
        self._unwanted.append(name)

    def write(self, name: str, lines: Iterable[str]) -> None:
        with self.writing(name) as file:
            file.writelines(lines)

    @contextlib.contextmanager
    def writing(self, name: str) -> Iterator[IO[str]]:
        self._staged[name] = path = self._scratch / str(len(self._staged))
        with contextlib.ExitStack() as closing:
            file: Any = closing.enter_context(path.open("wb"))
            if name.endswith(".gz"):
                file = closing.enter_context(gzip.GzipFile("", "wb", 6, file, mtime=0))
            yield closing.enter_context(io.TextIOWrapper(file, "utf-8", "backslashreplace", newline=""))

    def commit(self, signature: str) -> None:
        new = {name: _digest_of(str(path)) for name, path in self._staged.items()}
        old: dict[str, list[str]] = self._record.get("digests", {})
        changed = [name for name in new if self._digest(name) != new[name]]
        if moved := sorted({*self._unwanted, *filter(self.is_users, changed)}):
            for name in moved:
                self._move_aside(name)
            self.notes.append(
                f"These files of yours did not fit the outputs, and were moved to "
                f"{files.join(self.output, REPLACED)}: {', '.join(moved)}."
            )
        outdated = [name for name in old if name not in new and not self.is_users(name)]
        # Should the run be killed below, each file is still known as ours, whichever version it is.
        self._write_record(digests=old | {name: [self._digest(name), new[name]] for name in new})
        for name in changed:
            with files.replacing(files.join(self.output, name)) as partial:
                shutil.copyfile(self._staged[name], partial)
        for name in outdated:
            files.remove(files.join(self.output, name))
        self._write_record(
            digests={name: [digest] for name, digest in new.items()},
            signature=signature,
            stamps={name: self._stamp(name) for name in {*new, *self._watched}},
        )

    def _move_aside(self, name: str) -> None:
        choices = (files.join(self.output, REPLACED, name + f".{n}" * (n > 0)) for n in itertools.count())
        files.move(files.join(self.output, name), next(one for one in choices if files.state(one) is None))

    def _stamp(self, name: str) -> str | None:
        state = files.state(files.join(self.output, name))
        return state.stamp if state else None

    def _digest(self, name: str) -> str | None:
        if name not in self._digests:
            self._digests[name] = self._stamp(name) and _digest_of(files.join(self.output, name))
        return self._digests[name]

    def _lists_our_audio(self, name: str) -> bool:
        with files.open_binary(files.join(self.output, name)) as file:
            try:
                line = (gzip.GzipFile(fileobj=file) if name.endswith(".gz") else file).read(4096)
            except (OSError, EOFError):
                return False
        audio = files.join(self.output, "audio/")
        return not line or any(
            one.encode(errors="replace") in line for one in (audio, json.dumps(audio)[:-1])
        )

    def _read_record(self) -> dict[str, Any]:
        location = files.join(self.output, _RECORD)
        try:
            record = dict(json.loads(files.read_bytes(location)))
        except (FileNotFoundError, TypeError, ValueError):
            return {}
        refuse_newer(record.get("format_version", 0), location)
        return record

    def _write_record(self, **fields: object) -> None:
        content = json.dumps({"format_version": FORMAT_VERSION, **fields}, sort_keys=True)
        files.write_bytes(files.join(self.output, _RECORD), content.encode())


def _digest_of(location: str) -> str:
    digest = hashlib.sha256()
    with files.open_binary(location) as file:
        while piece := file.read(1 << 20):
            digest.update(piece)
    return digest.hexdigest()
