"""Open a file, a URL or a command's output as a binary stream that libsndfile can use."""

import contextlib
import errno
import os
import shutil
import stat
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from typing import IO, Any

from rcscme.errors import InputError
from rcscme.storage import files

_PIECE = 1 << 16
_READER_FINISHED_FIRST = 141  # SIGPIPE, as when `sox ... trim` has all that it needs


def open_file(location: str) -> IO[bytes]:
    """Open a file or a URL. A lasting failure is an InputError, and a transient one an OSError."""
    try:
        # Opening a named pipe would wait for ever.
        if not files.is_url(location) and not stat.S_ISREG(os.stat(location).st_mode):
            raise InputError(f"{location} is not a regular file. Name an audio file.")
        return files.open_binary(location)
    except (FileNotFoundError, NotADirectoryError) as error:
        if _no_answer(error.__cause__):
            raise ConnectionError(f"{location} cannot be reached: {error.__cause__}") from error
        cure = "It is a link to nothing." if os.path.islink(location) else "Check the path."
        raise InputError(f"{location} does not exist. {cure}") from error
    except OSError as error:
        lasting = isinstance(error, PermissionError | IsADirectoryError)
        if lasting or error.errno in (errno.ELOOP, errno.ENAMETOOLONG):
            cause = error.strerror or error
            raise InputError(f"{location} cannot be read: {cause}. Check its path and rights.") from error
        raise


def stamp_of(file: IO[bytes]) -> tuple[int, int, int]:
    """Sum up an open local file in what a write to it changes: its size, and its two times."""
    found = os.fstat(file.fileno())
    return found.st_size, found.st_mtime_ns, found.st_ctime_ns


def _no_answer(cause: BaseException | None) -> bool:
    """Tell a transient HTTP failure, which fsspec reports as a missing file like any other."""
    status = getattr(cause, "status", 500)
    from_http = isinstance(cause, TimeoutError) or type(cause).__module__.startswith("aiohttp")
    return from_http and (status >= 500 or status == 429)


@contextlib.contextmanager
def local_copy(file: IO[bytes], start: int, stop: int) -> Iterator[IO[bytes]]:
    """Copy a range of bytes to a temporary file."""
    with tempfile.TemporaryFile() as copy:
        file.seek(start)
        for at in range(start, stop, _PIECE):
            copy.write(file.read(min(_PIECE, stop - at)))
        copy.flush()
        with _reader_of(copy) as reader:
            yield reader


def _reader_of(written: IO[bytes]) -> IO[bytes]:
    """Reopen a written file for reading alone.

    A writable file seeks back as it closes, which fails once libsndfile has moved its descriptor.
    """
    return open(written.fileno(), "rb", closefd=False)


@contextlib.contextmanager
def command_output(command: str) -> Iterator[IO[bytes]]:
    """Run a command, and keep its output on disk so that it can be read in any order."""
    with tempfile.TemporaryFile() as printed:
        # As in Kaldi, but a failure early in a pipeline must not pass for short audio.
        shell = ["bash", "-o", "pipefail", "-c"] if shutil.which("bash") else ["sh", "-c"]
        done = subprocess.run(
            [*shell, command], stdin=subprocess.DEVNULL, stdout=printed, stderr=subprocess.PIPE
        )
        if done.returncode not in (0, _READER_FINISHED_FIRST):
            said = " ".join(done.stderr.decode(errors="replace").split())[-300:]
            raise InputError(
                f"The command `{command}` failed with status {done.returncode}: {said or 'no message'}. "
                "Try it in a shell, from the same folder."
            )
        with _reader_of(printed) as reader:
            yield reader


class Relay:
    """Wraps a file for libsndfile and keeps its exceptions, which a C callback would take for its end."""

    def __init__(self, file: Any, magic: bytes = b"") -> None:
        """`magic` is read in place of the file's first bytes."""
        self._file, self._magic = file, magic
        self._error: BaseException | None = None

    @contextlib.contextmanager
    def raising(self) -> Iterator[None]:
        """Raise the file's own error in place of whatever libsndfile made of it."""
        try:
            yield
        finally:
            if self._error is not None:
                raise self._error

    def _call(self, method: Callable[..., int], *arguments: Any) -> int:
        if self._error is None:
            try:
                return method(*arguments)
            except BaseException as error:
                self._error = error
        return 0

    def readinto(self, buffer: Any) -> int:
        magic = self._magic[self.tell() :] if self._magic else b""
        count = self._call(self._file.readinto, buffer)
        if magic := magic[:count]:
            buffer[: len(magic)] = magic
        return count

    def write(self, content: bytes) -> int:
        return self._call(self._file.write, content)

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._call(self._file.seek, offset, whence)

    def tell(self) -> int:
        return self._call(self._file.tell)
