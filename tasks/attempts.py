"""One batch on one worker: check that the worker can do it, try it, and tell Prefect whether to retry."""

import contextlib
import functools
import os
import socket
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, Generic, NamedTuple, TypeVar

from prefect.settings import get_current_settings

from rcscme import __version__
from rcscme.errors import InputError
from rcscme.kernels.threads import limit_threads
from rcscme.storage import files
from rcscme.storage.cache.stores import MARKER
from rcscme.storage.output.lock import CLAIM
from rcscme.tasks.prefect_api import prefect_problem
from rcscme.tasks.stages import UNCACHED, printable

T = TypeVar("T")

RETRY_DELAYS_S = [1.0, 3.0]
_SAMPLES, _MOST_TRIED = 4, 50
_PREFECT_TIMEOUT_S, _PREFECT_ASKED_EVERY_S = 5, 30


@dataclass(frozen=True)
class Needs:
    """What a worker must have for a run. Locations go by their role, as in "corpus" or "cache"."""

    samples: Mapping[str, list[str]] = field(default_factory=dict)  # files, of which one must open
    folders: Mapping[str, str] = field(default_factory=dict)  # to write into
    # A file in each folder and its content, which tell the folder from a namesake on a worker's own disk.
    marks: Mapping[str, tuple[str, bytes]] = field(default_factory=dict)
    checks: tuple[
        Callable[[], object], ...
    ] = ()  # each raises an InputError on a machine that lacks something
    version: str = __version__

    @classmethod
    def as_seen_here(
        cls,
        readable: Mapping[str, Iterable[str]],
        writable: Mapping[str, str],
        checks: Iterable[Callable[[], object]] = (),
    ) -> "Needs":
        """Only files that the driver can open become samples: a bad file is no fault of a worker's."""
        samples, marks = {}, {}
        for role, locations in readable.items():
            tried = islice(locations, _MOST_TRIED)
            if found := list(islice((each for each in tried if not _problem(role, each)), _SAMPLES)):
                samples[role] = found
        for role, folder in writable.items():
            for mark in (files.join(folder, CLAIM), files.join(folder, MARKER)):
                with contextlib.suppress(FileNotFoundError):
                    marks[role] = mark, files.read_bytes(mark)
                    break
        return cls(samples, dict(writable), marks, tuple(checks), __version__)

    def problems(self, thorough: bool = False) -> list[str]:
        """List what this process lacks."""
        found = [] if self.version == __version__ else [other_version(__version__, self.version)]
        checks: list[Callable[[], object]] = [
            *self.checks,
            *(functools.partial(self._check_folder, role, thorough) for role in self.folders),
        ]
        for role, locations in self.samples.items():
            if (problem := _problem(role, locations[0])) and all(_problem(role, x) for x in locations[1:]):
                found.append(problem)
        for check in checks:
            try:
                check()
            except InputError as error:
                found.append(str(error))
        return found

    def _check_folder(self, role: str, thorough: bool) -> None:
        if role in self.marks:
            mark, content = self.marks[role]
            with files.explained(f"The {role} {self.folders[role]} cannot be reached"):
                if files.read_bytes(mark) != content:
                    raise InputError(f"The {role} {self.folders[role]} is another folder there than here.")
        if thorough:
            files.check_writable(self.folders[role], role)


def other_version(there: str, here: str) -> str:
    return f"rcscme is {there} there and {here} here. Install one version."


def _problem(role: str, location: str) -> str | None:
    try:
        with files.explained(f"The {role} {location.rpartition('/')[0]} cannot be reached"):
            # Opening a named pipe would wait for ever, and its size is 0.
            state = files.state(location)
            if state is None or state.size:
                files.open_binary(location).close()
    except InputError as error:
        return str(error)
    return None


class Result(NamedTuple):
    """What became of one item of a batch."""

    value: Any
    error: str | None = None
    is_transient: bool = False  # another try could go better


class Report:
    """What a worker sends back. Items that it has no result for are to go to another worker."""

    def __init__(self) -> None:
        self.results: dict[int, Result] = {}  # by the item's place in the batch
        self.problems: list[str] = []  # what the worker could not reach
        self.worker: str | None = None  # its address in Dask
        self.is_recorded = True  # the worker could reach Prefect


class Batch(Generic[T]):
    """A job and some items. Prefect does not walk a plain class, and it lasts through retries."""

    def __init__(
        self, job: Any, items: list[T], needs: Needs, threads: int = 1, in_detail: bool = True
    ) -> None:
        self.job, self.items, self.needs, self.threads = job, items, needs, threads
        self.in_detail = in_detail  # its stages are to be task runs too
        self.report, self._driver = Report(), _process()

    def attempt(self, work: Callable[[list[T]], Iterable[Result]]) -> Report:
        """Do the items that have no lasting result yet. Raises `BatchError` unless the batch went well."""
        report, results = self.report, self.report.results
        due = [at for at in range(len(self.items)) if at not in results or results[at].is_transient]
        if _process() != self._driver:
            _share_cores(self.threads)
            report.worker = _dask_address()
        report.is_recorded = _reaches_prefect(
            get_current_settings().api.url, time.time() // _PREFECT_ASKED_EVERY_S
        )
        report.problems = self.needs.problems()
        try:
            if not report.problems:
                results.update(zip(due, work([self.items[at] for at in due]), strict=True))
        except Exception as error:
            if files.is_disk_full(error) or not (problems := self.needs.problems()):
                raise
            report.problems = problems
        errors = [result for result in results.values() if result.error]
        is_transient = any(result.is_transient for result in errors)
        if problems := report.problems or (self.needs.problems() if is_transient else []):
            # These failures were the worker's, and do not count.
            report.problems, report.results = (
                problems,
                {at: x for at, x in results.items() if not x.is_transient},
            )
            raise BatchError(" ".join(problems), report)
        if is_transient or len(errors) == len(results):
            message = f"{len(errors)} of {len(results)} failed. The first was {errors[0].error}"
            raise BatchError(printable(message), report, is_transient)
        return report


class BatchError(Exception):
    """Makes a batch's task run Failed, and carries its report all the same."""

    def __init__(self, message: str, report: Report | None = None, is_transient: bool = False) -> None:
        super().__init__(message)
        self.report, self.is_transient = report, is_transient


def _should_retry(task: Any, task_run: Any, state: Any) -> bool:
    error = state.data
    return error.is_transient if isinstance(error, BatchError) else not files.is_disk_full(error)


# The options of every task that takes a `Batch`.
RETRIED: dict[str, Any] = UNCACHED | {
    "retries": len(RETRY_DELAYS_S),
    "retry_delay_seconds": RETRY_DELAYS_S,
    "retry_condition_fn": _should_retry,
}


def _process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


def _share_cores(threads: int) -> None:
    _keep_blas_to_one_thread()
    limit_threads(threads)


@functools.cache
def _keep_blas_to_one_thread() -> None:
    import threadpoolctl

    if os.environ.get("OPENBLAS_NUM_THREADS") != "1":
        import scipy.linalg  # noqa: F401  (only a library that is loaded can be limited)
    threadpoolctl.threadpool_limits(1)


def _dask_address() -> str | None:
    with contextlib.suppress(KeyError, ValueError):
        return sys.modules["distributed"].get_worker().address
    return None


@functools.lru_cache(maxsize=1)
def _reaches_prefect(url: str | None, period: float) -> bool:
    return prefect_problem(_PREFECT_TIMEOUT_S) is None
