"""The files below a folder, local or remote."""

import os
import re
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field

from rcscme.errors import InputError
from rcscme.storage import files
from rcscme.storage.files import RUN_MARK
from rcscme.storage.text import first_few


@dataclass
class Listing:
    names: list[str] = field(default_factory=list)  # relative and sorted, without hidden files
    notes: list[str] = field(default_factory=list)


def list_files(folder: str, exclude: Sequence[str] = ()) -> Listing:
    """List every file below `folder`, but for those in `exclude` folders and in earlier runs' outputs."""
    lister = _list_remote if files.is_url(folder) else _list_local
    names, passed_over = lister(folder, [files.absolute(one) for one in exclude])
    notes = [f"Passed over {why}: {first_few(sorted(which))}." for why, which in passed_over.items() if which]
    return Listing(sorted(names), notes)


def is_glob(location: str) -> bool:
    """Tell whether a location has a wildcard."""
    return re.search(r"[*?[]", location) is not None and not location.startswith(("http://", "https://"))


def list_glob(pattern: str, exclude: Sequence[str] = ()) -> tuple[str, Listing]:
    """Find the folder before the first wildcard, and its files that match or lie in a folder that does."""
    from fsspec.utils import glob_translate

    folder = re.split(r"[*?[]", pattern)[0].rpartition("/")[0] or "/"
    if not files.is_folder(folder):
        return folder, Listing()
    rest = pattern[len(folder) :].lstrip("/")
    try:
        matches = re.compile(f"{glob_translate(rest)}|{glob_translate(rest + '/**')}").match
    except (ValueError, re.error) as error:
        raise InputError(
            f"The pattern {pattern} cannot be read: {error}. Write it as 'data/**/*.wav'."
        ) from error
    listing = list_files(folder, exclude)
    return folder, Listing(list(filter(matches, listing.names)), listing.notes)


def _hidden(name: str) -> bool:
    return name.startswith(".") or name == "__MACOSX"


def _list_remote(folder: str, exclude: list[str]) -> tuple[list[str], dict[str, set[str]]]:
    names = list(files.remote_files(folder))
    runs = {name.partition(f"/{RUN_MARK}/")[0] for name in names if f"/{RUN_MARK}/" in name}
    inside = {one.removeprefix(folder + "/") for one in exclude if one.startswith(folder + "/")}
    closed = tuple(one + "/" for one in runs | inside)
    kept = [name for name in names if not name.startswith(closed) and not any(map(_hidden, name.split("/")))]
    return kept, {"the output of an earlier run": runs - inside}


def _list_local(folder: str, exclude: list[str]) -> tuple[list[str], dict[str, set[str]]]:
    top = os.path.realpath(folder)
    closed = {os.path.realpath(one) for one in exclude if not files.is_url(one)}
    closed_trees = tuple(one + os.sep for one in closed if not (top + os.sep).startswith(one + os.sep))
    names: list[str] = []
    runs, repeats, locked = set[str](), set[str](), set[str]()
    seen = set()
    # Links wait until the real folders are done, so that a file goes by its real name where it has one.
    waiting = deque([("", top)])
    while waiting:
        prefix, real = waiting.popleft()
        if (real + os.sep).startswith(closed_trees):
            continue
        if real in seen or (prefix and top.startswith(real.rstrip(os.sep) + os.sep)):
            repeats.add(prefix)
            continue
        seen.add(real)
        try:
            with os.scandir(real) as found:
                entries = sorted(found, key=lambda entry: entry.name)
        except PermissionError as error:
            if not prefix:
                raise InputError(f"{folder} cannot be read: {error.strerror}. Check its rights.") from error
            locked.add(prefix)
            continue
        if prefix and any(entry.name == RUN_MARK for entry in entries):
            runs.add(prefix)
            continue
        for entry in entries:
            if _hidden(entry.name):
                continue
            if entry.is_symlink() and os.path.isdir(entry.path):
                waiting.append((f"{prefix}{entry.name}/", os.path.realpath(entry.path)))
            elif entry.is_dir(follow_symlinks=False):
                waiting.appendleft((f"{prefix}{entry.name}/", entry.path))
            else:
                names.append(prefix + entry.name)
    return names, {
        "the output of an earlier run": runs,
        "links to folders that are already read": repeats,
        "folders that you may not read": locked,
    }
