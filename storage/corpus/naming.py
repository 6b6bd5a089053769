"""From ids to output files, one to one."""

import os
import re
import sys
import unicodedata
from collections.abc import Sequence

from rcscme.storage import files
from rcscme.storage.recording import Recording, check_ids, fingerprint, id_clash
from rcscme.storage.text import first_few

_NAME_BYTES = 240  # file systems take 255
_PATH_BYTES = 700  # S3 takes 1024, with the output folder
_ODD_CHARACTERS = r"\x00-\x1f\x7f\x85\u2028\u2029\\\ud800-\udfff"
# The last choice keeps an id that looks like another's stand-in from taking its place.
_UNSAFE = re.compile(rf"[{_ODD_CHARACTERS}]|(?:^|/)(?:[./]|\Z)|~[0-9a-f]{{16}}\Z")


def output_name(id: str, format: str) -> str:
    """Give the output's path below the output folder.

    An id that is no plain relative path gets a stand-in.

    >>> output_name("dev/a", "wav"), output_name("../a", "wav")[:8]
    ('audio/dev/a.wav', 'audio/a~')
    """
    if _UNSAFE.search(id) or _overlong(id):
        readable = re.sub(rf"[{_ODD_CHARACTERS}/]", "_", id).lstrip("._")
        id = readable.encode()[:160].decode(errors="ignore") + fingerprint(id)
    return f"audio/{id}.{format}"


def _overlong(id: str) -> bool:
    raw = id.encode()
    return len(raw) > _PATH_BYTES or (len(raw) > _NAME_BYTES and max(map(len, raw.split(b"/"))) > _NAME_BYTES)


def check_distinct(recordings: Sequence[Recording], outputs: Sequence[str]) -> list[str]:
    """Refuse two recordings that would share an output in one of the `outputs` folders. Returns notes."""
    exact = check_ids(recordings)
    folded: dict[str, Recording] = {}
    alike = []
    for recording in recordings:
        key = unicodedata.normalize("NFC", recording.id).casefold()
        if (first := folded.setdefault(key, recording)) is not recording:
            alike.append((first, recording))
        for folder in re.finditer(r"\.(?:wav|flac)/", recording.id):
            if other := exact.get(recording.id[: folder.start()]):
                raise id_clash(other, recording, "the file of one would be the folder of the other")
    if not alike:
        return []
    if any(map(_folds_names, outputs or ["."])):
        raise id_clash(*alike[0], "their ids differ only in letter case or Unicode form")
    pairs = first_few(f"{first.id!r} and {second.id!r}" for first, second in alike)
    return [f"These ids differ only in case or Unicode form, and would clash on macOS or Windows: {pairs}."]


def _folds_names(folder: str) -> bool:
    """Tell whether the file system takes `A` for `a`, judged by the nearest folder that exists."""
    if files.is_url(folder):
        return False
    parent, name = os.path.split(files.absolute(folder))
    while name:
        path, swapped = os.path.join(parent, name), os.path.join(parent, name.swapcase())
        if path != swapped and os.path.exists(path):
            return os.path.exists(swapped) and os.path.samefile(path, swapped)
        parent, name = os.path.split(parent)
    return sys.platform in ("darwin", "win32")
