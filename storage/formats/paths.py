"""Turns the paths written in a manifest into locations."""

import os
import posixpath
import re
import unicodedata
from collections.abc import Sequence

from rcscme.errors import InputError
from rcscme.storage import files
from rcscme.storage.headers import split_suffix
from rcscme.storage.recording import CorpusOptions, Source

_PROBES = 20
_IN_NO_NAME = re.compile("[\0\ud800-\udc7f\udd00-\udfff]")
_NO_NAME = "the path holds a character that no file name can. Correct it."


class ManifestPaths:
    """Resolves paths against one folder."""

    def __init__(self, base: str) -> None:
        self.base = base
        self._remote = files.is_url(base)

    def resolve(self, path: str) -> str:
        if "://" in path and files.is_url(path):
            return path
        location = self._join(path)
        if (path.isascii() and "\\" not in path) or os.path.lexists(location):
            return location
        # Windows writes backslashes, and macOS may spell an accented name otherwise than the disk does.
        slashed = path.replace("\\", "/")
        spellings = (self._join(unicodedata.normalize(form, slashed)) for form in ("NFC", "NFD"))
        return next(filter(os.path.lexists, spellings), self._join(slashed))

    def _join(self, path: str) -> str:
        if path.startswith("~/"):
            return os.path.expanduser(path)
        if path.startswith("/"):
            return path
        if self._remote:
            scheme, _, folder = self.base.partition("://")
            return f"{scheme}://{posixpath.normpath(f'{folder}/{path}')}"
        # `..` is left to the file system, since it leads elsewhere from a linked folder.
        return files.join(self.base, path.removeprefix("./"))

    def count_existing(self, paths: Sequence[str]) -> int:
        locations = [self.resolve(path) for path in paths if path and not _IN_NO_NAME.search(path)]
        return sum(bool(files.state(one)) if files.is_url(one) else os.path.isfile(one) for one in locations)


def folder_of(location: str) -> str:
    """Give the folder of a path or a URL."""
    return location.rpartition("/")[0] or "/"


def recipe_folders(manifest: str) -> list[ManifestPaths]:
    """List where a Kaldi or Lhotse recipe may have run: here, or in a folder that holds the manifest."""
    folders = [os.getcwd(), folder_of(manifest)]
    while len(folders) < 6 and not folder_of(folders[-1]).endswith(":/"):
        folders.append(folder_of(folders[-1]))
    return [ManifestPaths(folder) for folder in dict.fromkeys(folders)]


def recipe_paths(manifest: str, paths: Sequence[str]) -> tuple[ManifestPaths, list[str]]:
    """Find the recipe folder under which most of a sample of the relative paths exist, and a note on it."""
    folders = recipe_folders(manifest)
    relative = [path for path in paths if not path.startswith("/") and not files.is_url(path)]
    if not relative:
        return folders[0], []
    sample = relative[:: len(relative) // _PROBES + 1]
    best = max(folders, key=lambda folder: folder.count_existing(sample))
    return best, [f"Relative paths in {manifest} are taken from {best.base}."]


def nearby_paths(manifest: str, paths: Sequence[str]) -> tuple[ManifestPaths, list[str]]:
    """Choose the manifest's own folder, unless a recipe folder holds more of its files."""
    own = ManifestPaths(folder_of(manifest))
    best, notes = recipe_paths(manifest, paths)
    sample = paths[:: len(paths) // _PROBES + 1]
    return (best, notes) if notes and best.count_existing(sample) > own.count_existing(sample) else (own, [])


def common_folder(locations: Sequence[str]) -> str:
    """Find the deepest folder that holds them all; empty if they are on different stores."""
    shared = os.path.commonprefix(list(locations))  # noqa: RUF071 (commonpath would spoil a URL)
    return folder_of(shared) if "/" in shared else ""


def split_paths(value: str) -> list[str]:
    """Give one path, spaces and all, unless it lists one file a channel, as in ESPnet and SpeechBrain."""
    if len(value) > 1 and value[0] == value[-1] and value[0] in "\"'":
        return [value[1:-1]]
    words = re.split(r"[ \t\xa0]+", value)
    return words if all(split_suffix(word)[1] for word in words) else [value]


def check_path(path: str) -> str:
    """Refuse a path that no file can have."""
    if _IN_NO_NAME.search(path):
        raise InputError(_NO_NAME)
    return path


def source_problem(source: Source, options: CorpusOptions, place: str) -> str | None:
    """Say why a source that a manifest names at `place` will not be read."""
    if _IN_NO_NAME.search(source.location):
        return f"{place}: {_NO_NAME}"
    if source.is_command and not options.allow_commands:
        return (
            f"{place}: the audio comes from the command `{source.location}`, which was not run. "
            "Pass --allow-commands if you trust this manifest."
        )
    return None
