"""Files by location: a local path or an fsspec URL. Nothing else needs to know which."""

import contextlib
import errno
import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import IO, Any

from rcscme.errors import InputError, import_extra

_READ_AHEAD = 4 * 2**20  # s3fs would fetch 50 MB for a header
_COLONS = uuid.uuid4().hex
PARTIAL_SUFFIX = ".partial"
PARTIAL_GLOB = f".{'[0-9a-f]' * 32}{PARTIAL_SUFFIX}"

RUN_MARK = ".rcscme"  # the folder by which a run's output is known


@dataclass(frozen=True, slots=True)
class FileState:
    size: int
    modified: float  # seconds since the epoch
    stamp: str  # changes whenever the content may have
    identity: object  # equal for two names of one file


def is_url(location: str) -> bool:
    """Tell a URL from a local path."""
    return re.match(r"[A-Za-z][A-Za-z0-9+]+://", location) is not None


def absolute(location: str | os.PathLike[str]) -> str:
    """Make a path absolute, or take the last slash off a URL."""
    text = os.fspath(location)
    return text.rstrip("/") if is_url(text) else os.path.abspath(os.path.expanduser(text))


def join(folder: str, *names: str) -> str:
    """Join names to a path or a URL."""
    return "/".join([folder.rstrip("/"), *names])


def filesystem(url: str) -> tuple[Any, str]:
    """Find the fsspec file system of a URL, and the path within it."""
    import fsspec

    if url.startswith(("s3://", "s3a://")):
        import_extra("s3fs", "s3", "An s3:// location")
    try:
        # fsspec would read a "::" in a name as a chain of file systems.
        # A cached listing would hide what other workers write.
        remote, path = fsspec.url_to_fs(url.replace("::", _COLONS), use_listings_cache=False)
        return remote, path.replace(_COLONS, "::")
    except (ImportError, ValueError) as error:
        raise InputError(f"{url} cannot be opened: {error}") from error


def state(location: str) -> FileState | None:
    """Give a file's size and time, or None if there is no such file."""
    try:
        if is_url(location):
            remote, path = filesystem(location)
            info = remote.info(path)
            return _remote_state(info) if info["type"] == "file" else None
        found = os.stat(location)
    except (FileNotFoundError, NotADirectoryError):
        return None
    # The change time catches an edit that kept the size and put the modification time back.
    stamp = f"{found.st_size}:{found.st_mtime_ns}:{found.st_ctime_ns}"
    return FileState(found.st_size, found.st_mtime, stamp, (found.st_dev, found.st_ino))


class StateLookup:
    """`state` for many files. A remote folder is listed once, in place of a request for each file."""

    def __init__(self) -> None:
        self._listings: dict[str, dict[str, FileState]] = {}

    def __call__(self, location: str) -> FileState | None:
        """Give a file's state, or None if it is missing or out of reach. Whoever opens it reports why."""
        if not is_url(location) or not _can_list(location):
            try:
                return state(location)
            except Exception:
                return None
        folder, _, name = location.rpartition("/")
        if folder not in self._listings:
            with explained(f"{folder} cannot be listed"):
                self._listings[folder] = remote_files(folder, depth=1)
        return self._listings[folder].get(name)


def _can_list(url: str) -> bool:
    import fsspec

    protocol = url.partition("://")[0]
    return protocol in fsspec.available_protocols() and protocol not in ("http", "https")


def _remote_state(info: dict[str, Any]) -> FileState:
    modified = info.get("LastModified") or info.get("mtime") or info.get("created") or 0.0
    seconds = modified.timestamp() if isinstance(modified, datetime) else float(modified)
    # A web server may give nothing that shows a change. The file then never counts as unchanged.
    version = info.get("ETag") or info.get("Last-Modified") or seconds or uuid.uuid4().hex
    return FileState(info["size"] or 0, seconds, f"{info['size']}:{version}", info["name"])


def is_folder(location: str) -> bool:
    """Tell whether a folder is there. A failed request raises, and never reads as a no."""
    if not is_url(location):
        return os.path.isdir(location)
    remote, path = filesystem(location)
    if _is_object_store(remote) or not _can_list(location):
        return bool(remote.isdir(path))
    try:  # fsspec's own `isdir` takes any failure for a no
        return remote.info(path)["type"] == "directory"
    except (FileNotFoundError, NotADirectoryError):
        return False


def _is_object_store(remote: Any) -> bool:
    """Tell the stores that list a whole tree in one go, and raise if that fails."""
    return "s3" in remote.protocol or "gcs" in remote.protocol


def remote_files(folder: str, depth: int | None = None) -> dict[str, FileState]:
    """List every file below a URL, by relative path.

    A listing that fails raises, and never reads as empty.
    """
    remote, path = filesystem(folder)
    if depth is None and _is_object_store(remote):
        listed = remote.find(path, detail=True)
    else:
        listed = {info["name"]: info for info in _walk(remote, path, depth)}
    return {name[len(path) :].lstrip("/"): _remote_state(info) for name, info in sorted(listed.items())}


def _walk(remote: Any, path: str, depth: int | None) -> Iterator[dict[str, Any]]:
    """List a tree. Unlike fsspec's `find` and `walk`, it raises if a folder's listing fails."""
    try:
        entries = remote.ls(path, detail=True)
    except (FileNotFoundError, NotADirectoryError):
        return
    for info in entries:
        if info["type"] != "directory":
            yield info
        elif depth != 1 and info["name"].rstrip("/") != path.rstrip("/"):
            yield from _walk(remote, info["name"], depth and depth - 1)


def local_files(folder: str, prefix: str = "") -> Iterator[tuple[str, os.stat_result]]:
    """List every file below a local folder, by relative path. Links are not followed."""
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir(follow_symlinks=False):
                yield from local_files(entry.path, f"{prefix}{entry.name}/")
            else:
                yield prefix + entry.name, entry.stat(follow_symlinks=False)


def open_binary(location: str) -> IO[bytes]:
    """Open a seekable file for reading."""
    if not is_url(location):
        return open(location, "rb")
    remote, path = filesystem(location)
    return remote.open(path, "rb", block_size=_READ_AHEAD)


def read_bytes(location: str) -> bytes:
    """Read a whole file."""
    if not is_url(location):
        return Path(location).read_bytes()
    remote, path = filesystem(location)
    return remote.cat_file(path)


def remove(location: str) -> None:
    """Delete one file, if it is there."""
    with contextlib.suppress(FileNotFoundError, NotADirectoryError):
        if is_url(location):
            remote, path = filesystem(location)
            remote.rm_file(path)
        else:
            os.unlink(location)


def move(location: str, destination: str) -> None:
    """Move a file within one file system, replacing what is there."""
    if is_url(location):
        with replacing(destination) as partial, open_binary(location) as source, partial.open("wb") as copy:
            shutil.copyfileobj(source, copy)
        remove(location)
    else:
        os.makedirs(os.path.dirname(destination), exist_ok=True)
        os.replace(location, destination)


def partial_name() -> str:
    """Make a hidden name for something still being written."""
    return f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}"


@contextlib.contextmanager
def replacing(location: str) -> Iterator[Path]:
    """A local path to write to. It takes the place of `location` whole, or not at all."""
    folder = Path(tempfile.gettempdir()) if is_url(location) else Path(location).parent
    folder.mkdir(parents=True, exist_ok=True)
    partial = folder / partial_name()
    try:
        yield partial
        if is_url(location):
            remote, path = filesystem(location)
            if "file" in remote.protocol:
                with replacing(path) as beside:
                    remote.put_file(str(partial), str(beside))
            else:
                remote.put_file(str(partial), path)
        else:
            partial.replace(location)
    finally:
        partial.unlink(missing_ok=True)


def write_bytes(location: str, content: bytes) -> None:
    """Write a file whole or not at all."""
    with replacing(location) as partial:
        partial.write_bytes(content)


def create(location: str, content: bytes) -> bool:
    """Write a new file, or raise FileExistsError. False if the store could not rule out a rival writer."""
    if not is_url(location):
        with open(location, "xb") as file:
            file.write(content)
        return True
    remote, path = filesystem(location)
    if "file" in remote.protocol:
        remote.makedirs(os.path.dirname(path), exist_ok=True)
    try:
        remote.pipe_file(path, content, mode="create")
        return True
    except FileExistsError:
        raise
    except Exception:  # stores refuse a conditional PUT in many ways; any other fault recurs below
        if state(location) is not None:
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), location) from None
    remote.pipe_file(path, content)
    return False


def overwrite(location: str, content: bytes) -> None:
    """Rewrite a small file with as many bytes. It makes no folder, and needs no free space."""
    if is_url(location):
        remote, path = filesystem(location)
        remote.pipe_file(path, content)
    else:
        with open(location, "r+b") as file:
            file.write(content)


def is_disk_full(error: BaseException) -> bool:
    """Tell whether an error means a full disk or quota."""
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)


def is_storage_error(error: BaseException) -> bool:
    """Tell an OSError, or one of the kinds that object stores and web servers raise."""
    return isinstance(error, OSError) or type(error).__module__.startswith(("boto", "aioboto", "aiohttp"))


@contextlib.contextmanager
def explained(problem: str) -> Iterator[None]:
    """Word a storage failure for users."""
    try:
        yield
    except Exception as error:
        if is_disk_full(error) or not is_storage_error(error):
            raise
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"{problem}: {cause}. Check the location, and your rights or keys for it."
        ) from error


def check_writable(folder: str, role: str) -> None:
    """Refuse a folder in which no file can be written. `role` names it in the message."""
    with explained(f"The {role} {folder} cannot be written"):
        probe = join(folder, partial_name())
        write_bytes(probe, b"probe")
        remove(probe)


def files_in(folder: str) -> list[str]:
    """List the names of the files directly in a folder; none if it cannot be listed."""
    if folder.startswith(("http://", "https://")):
        return []
    try:
        if is_url(folder):
            return list(remote_files(folder, depth=1))
        with os.scandir(folder) as entries:
            return sorted(entry.name for entry in entries if entry.is_file())
    except (FileNotFoundError, PermissionError):
        return []
