"""Lets libsndfile use a Python file without losing that file's errors."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any


class Relay:
    """An exception cannot cross a C callback, where it would pass for the end of the file. This keeps it."""

    def __init__(self, file: Any) -> None:
        self._file = file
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
        return self._call(self._file.readinto, buffer)

    def write(self, content: bytes) -> int:
        return self._call(self._file.write, content)

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._call(self._file.seek, offset, whence)

    def tell(self) -> int:
        return self._call(self._file.tell)
