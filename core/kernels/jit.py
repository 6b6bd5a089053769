"""Compile a kernel once, and keep it on disk.

To numba's cache this adds a lock, so that workers that start together compile once; a notice; recovery
from damaged files; and a stamp that covers all of this package, since numba looks only at the file of
the function itself and would miss an edit to a function it calls.
"""

import functools
import gc
import hashlib
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching
from numba.core.compiler_lock import global_compiler_lock

# Fused multiply-adds, but no reordering: sums are taken in the order written.
# No runtime: kernels are handed all their arrays, make none, and so count no references.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
_NOTICE = "rcscme: compiling its kernels for this machine. This happens once and takes under 30 s."
_NOTICE_LASTS_S = 300


def kernel(function: Callable[..., Any]) -> Any:
    """Decorate a function that Python calls. It is compiled on first use and runs without the GIL."""
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    try:
        cache = _Cache(function)
    except RuntimeError:  # no folder is writable, so each process compiles for itself
        return dispatcher
    load_or_compile = dispatcher.compile

    def compile_once(signature: Any) -> Any:
        with global_compiler_lock, cache.held, _without_collection():
            return load_or_compile(signature)

    dispatcher._cache, dispatcher.compile = cache, compile_once
    return dispatcher


@contextmanager
def _without_collection() -> Iterator[None]:
    """Pause Python's garbage collector, which would search the compiler's many objects again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def subroutine(function: Callable[..., Any]) -> Any:
    """Decorate a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Decorate a subroutine that takes or returns vectors, which must stay in registers."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


@functools.cache
def _stamp(source: str) -> bytes:
    files = sorted({Path(source), *Path(__file__).parent.glob("*.py")})
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()


class _TemporaryLocator(caching.InTreeCacheLocator):
    """The last resort, for a read-only install and a read-only home, as in many containers."""

    def get_cache_path(self) -> str:
        if not hasattr(os, "getuid"):
            raise OSError("the owner of a folder cannot be checked")
        folder = Path(tempfile.gettempdir(), f"rcscme-kernels-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if status.st_uid != os.getuid() or status.st_mode & 0o077:  # cached files are code
            raise OSError(f"{folder} is open to other users")
        return str(folder / self.get_suitable_cache_subpath(self._py_file))


class _Store(caching.CompileResultCacheImpl):
    _locator_classes = (
        caching.UserProvidedCacheLocator,
        caching.InTreeCacheLocator,
        caching.UserWideCacheLocator,
        _TemporaryLocator,
    )

    @property
    def locator(self) -> Any:
        self._locator.get_source_stamp = functools.partial(_stamp, self._locator._py_file)
        return self._locator


class _Cache(caching.FunctionCache):
    _impl_class = _Store

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self.held = ExitStack()  # the lock, from a miss until the result is saved

    def load_overload(self, signature: Any, context: Any) -> Any:
        found = self._read(signature, context)
        if found is None:
            from filelock import FileLock

            with suppress(OSError, NotImplementedError):  # some network file systems have no locks
                self.held.enter_context(FileLock(Path(self.cache_path, "kernels.lock")))
            found = self._read(signature, context)
        if found is None:
            _announce()
        return found

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(OSError):  # a full disk costs the next process some time, and nothing else
            super().save_overload(signature, result)

    def _read(self, signature: Any, context: Any) -> Any:
        try:
            # numba's load_overload first readies its compiler and its runtime, which takes longer than
            # enhancing a clip. A compiled kernel needs neither.
            return self._load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()
            return None


_announced = False


def _announce() -> None:
    """Give the notice, unless this process or one beside it just has."""
    global _announced
    if _announced:
        return
    _announced = True
    with suppress(OSError, RuntimeError):
        marker = Path(_Cache(kernel).cache_path, "kernels.announced")  # one for the kernels of every folder
        if marker.exists() and time.time() - marker.stat().st_mtime < _NOTICE_LASTS_S:
            return
        marker.touch()
    print(_NOTICE, file=sys.stderr, flush=True)
