"""Look after a cache: list its stores, find the damaged ones, and choose what to prune."""

import contextlib
import os
import re
import shutil
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from rcscme.errors import InputError
from rcscme.steps import KEY_LENGTH
from rcscme.storage import files
from rcscme.storage.cache.stores import MARKER, SCRATCH, StageCache, read_metadata, read_store
from rcscme.storage.versions import NewerFormatError

# No store takes this long to write.
STALE_AFTER_S = 3600
# Only what has a store's exact name and place is ours.
_STORE_NAME = re.compile(rf"([a-z]+)/([0-9a-f]{{2}})/\2[0-9a-f]{{{KEY_LENGTH - 2}}}\.zarr(\.zip)?")


@dataclass(frozen=True, slots=True)
class Store:
    stage: str
    location: str
    size: int
    used: float  # when it was last read, or behind a URL written


def find_cache(location: str) -> StageCache:
    """The cache at a location, or inside it if that is a run's output folder."""
    location = location.removeprefix("file://")
    for place in (location, files.join(location, "cache")):
        cache = StageCache(place)
        with files.explained(f"The cache {cache.location} cannot be read"):
            if cache.identity() is not None:
                return cache
    raise InputError(
        f"{location} is not an rcscme cache: it has no {MARKER}. Give a cache or an output folder."
    )


def stores(cache: StageCache) -> Iterator[Store]:
    if cache.remote:
        for name, state in files.remote_files(cache.location).items():
            if (match := _STORE_NAME.fullmatch(name)) and match[3]:
                yield Store(match[1], files.join(cache.location, name), state.size, state.modified)
        return
    root = Path(cache.location)
    for path in root.glob("*/??/*.zarr*"):
        match = _STORE_NAME.fullmatch(path.relative_to(root).as_posix())
        if match and not path.is_symlink() and path.is_dir() != bool(match[3]):
            with contextlib.suppress(FileNotFoundError):  # a run replaced it meanwhile
                found = path.stat()
                if match[3]:
                    yield Store(match[1], str(path), found.st_size, max(found.st_atime, found.st_mtime))
                else:
                    yield Store(match[1], str(path), _folder_size(path), found.st_mtime)


def stale_scratch(cache: StageCache) -> list[Store]:
    """What killed runs left half written."""
    left = [] if cache.remote else Path(cache.location, SCRATCH).glob(files.PARTIAL_GLOB)
    stale = []
    for path in left:
        with contextlib.suppress(FileNotFoundError):
            written = path.lstat().st_mtime
            if not path.is_symlink() and time.time() - written > STALE_AFTER_S:
                size = _folder_size(path) if path.is_dir() else path.stat().st_size
                stale.append(Store(SCRATCH, str(path), size, written))
    return stale


def problem_with(store: Store) -> str | None:
    from rcscme.storage.cache.zarr_format import DamagedStoreError

    try:
        read_store(store.location)
    except FileNotFoundError:
        return None
    except DamagedStoreError as error:
        return f"{store.location} is damaged: {error}."
    except NewerFormatError as error:
        return str(error)
    return None


def choose_to_prune(
    found: Iterable[Store], stages: Iterable[str], older_than_s: float | None, max_size: float | None
) -> list[Store]:
    """Stores that meet every condition given, least recently used first."""
    everything, named = sorted(found, key=lambda store: store.used), set(stages)
    if not named and older_than_s is None and max_size is None:
        return []
    excess = float("inf") if max_size is None else sum(store.size for store in everything) - max_size
    cutoff = float("inf") if older_than_s is None else time.time() - older_than_s
    chosen = []
    for store in everything:
        if excess > 0 and store.used < cutoff and (not named or store.stage in named):
            chosen.append(store)
            excess -= store.size
    return chosen


def is_newer(store: Store) -> bool:
    """Tell whether a later release wrote it. Reads only its metadata."""
    from rcscme.storage.cache.zarr_format import DamagedStoreError

    try:
        read_metadata(store.location)
    except NewerFormatError:
        return True
    except (FileNotFoundError, DamagedStoreError):
        pass
    return False


def delete(cache: StageCache, store: Store) -> None:
    if store.stage == SCRATCH:
        shutil.rmtree(store.location, ignore_errors=True)
        with contextlib.suppress(OSError):
            os.unlink(store.location)  # half a zip
    else:
        cache.delete(store.location)


def _folder_size(path: Path) -> int:
    return sum(stat.st_size for _, stat in files.local_files(os.fspath(path)))
