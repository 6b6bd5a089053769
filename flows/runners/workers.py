"""Which of a Dask cluster's workers are fit for a run. Dask places the batches among those."""

import contextlib
import functools
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from typing import Any

from distributed import Client, Future, KilledWorker

from rcscme import __version__
from rcscme.errors import InputError, describe
from rcscme.tasks.attempts import Needs, other_version

FETCH_TIMEOUT_S = 10
_CHECK_AGAIN_S = (0.5, 30.0)
_STALLED_AFTER_S = 5  # of being paused with nothing running
_RESTARTS = 2  # of a worker that stalls, with no batch done in between
_RESTART_TIMEOUT_S = 30
# Sent as text, so that it runs where rcscme is missing or another version.
_VERSION_QUERY = "__import__('rcscme').__version__"


@dataclass(eq=False)
class Worker:
    address: str
    name: str
    nanny: str | None  # the process that restarts it, and outlives it unless the whole job ends
    threads: int
    has_passed: bool = False  # the checks
    retiring: bool = False
    tasks: tuple[Any, ...] = ()  # the keys of those that Dask has given it
    problems: list[str] = field(default_factory=list)
    paused_since: float | None = None  # by Dask, for lack of memory
    is_stuck: bool = False  # paused, and a restart has not helped or is not possible
    has_our_version: bool = False
    check: Any = None  # a future
    check_at: float = 0.0
    check_again_s: float = _CHECK_AGAIN_S[0]

    @property
    def is_fit(self) -> bool:
        return self.has_passed and self.paused_since is None

    def suspend(self, problems: list[str]) -> None:
        """Give it no work until it passes a check."""
        self.has_passed, self.problems, self.check_at = False, problems, time.monotonic() + self.check_again_s
        self.check_again_s = min(2 * self.check_again_s, _CHECK_AGAIN_S[1])


class Workers:
    """A cluster's workers as they come and go."""

    def __init__(
        self, client: Client, needs: Needs, wake: Callable[[], None], say: Callable[[str], None]
    ) -> None:
        self._client, self._needs, self._wake, self._say = client, needs, wake, say
        self.present: dict[str, Worker] = {}
        self.restarts = Counter[str | None]()  # by nanny

    def refresh(self, futures: list[Future]) -> None:
        """Ask the scheduler who is there and who has these batches, and check those that have not passed."""
        try:
            tasks = defaultdict(
                list, {address: list(keys) for address, keys in self._client.processing().items()}
            )
            for key, holders in (self._client.who_has(futures) if futures else {}).items():
                for address in holders:  # of a result that is still to be fetched
                    tasks[address].append(key)
            found = self._client.scheduler_info(n_workers=-1)["workers"]
        except Exception as error:  # what a closed client raises depends on when it was closed
            raise InputError("The Dask scheduler went away. Run again; finished work is kept.") from error
        self.present = {
            address: self.present.get(address)
            or Worker(address, str(info["name"]), info["nanny"], info["nthreads"])
            for address, info in found.items()
        }
        for address, worker in self.present.items():
            worker.tasks, info, now = tuple(tasks.get(address, ())), found[address], time.monotonic()
            if info["status"] != "paused":
                worker.paused_since, worker.is_stuck = None, False
            elif worker.paused_since is None or info["metrics"].get("task_counts", {}).get("executing"):
                worker.paused_since = now
            if not worker.has_passed:
                self._check(worker)

    def stalled(self) -> list[Worker]:
        """List the workers that Dask has paused and that run nothing. They would stay so for good."""
        now = time.monotonic()
        return [
            x for x in self.present.values() if x.paused_since and now - x.paused_since > _STALLED_AFTER_S
        ]

    def restart(self, worker: Worker) -> None:
        """Restart a stalled worker, which frees its memory, unless that has been tried."""
        if worker.nanny is None or self.restarts[worker.nanny] >= _RESTARTS:
            worker.is_stuck = True
            return
        self.restarts[worker.nanny] += 1
        self._say(
            f"Dask has paused the worker {worker.address}, which is short of memory, so it is restarted."
        )
        worker.paused_since = time.monotonic()
        with contextlib.suppress(Exception):  # if it is still there, it stalls again
            self._client.restart_workers([worker.address], timeout=_RESTART_TIMEOUT_S)

    def complaints(self) -> list[str]:
        """Give a line for each problem of the workers that get no work."""
        where = defaultdict(list)
        stuck = "Dask has paused it, as it is short of memory. Give each worker 1.5 GB or more."
        for worker in self.present.values():
            for problem in [stuck] if worker.is_stuck else worker.problems:
                where[problem].append(worker.address)
        return [f"  on {len(workers)} ({workers[0]}): {problem}" for problem, workers in where.items()]

    def _check(self, worker: Worker) -> None:
        """Ask first for its version, and then for what it can reach."""
        if worker.check is not None and worker.check.done():
            self._hear(worker)
            worker.check = None
        if not worker.has_passed and worker.check is None and time.monotonic() >= worker.check_at:
            version = functools.partial(eval, _VERSION_QUERY, {})
            reach = functools.partial(self._needs.problems, thorough=True)
            question = reach if worker.has_our_version else version
            worker.check = self._client.submit(question, workers=[worker.address], pure=False)
            worker.check.add_done_callback(lambda _: self._wake())

    def _hear(self, worker: Worker) -> None:
        try:
            answer = worker.check.result(FETCH_TIMEOUT_S)
        except (CancelledError, KilledWorker, TimeoutError):  # it is leaving, or will be asked again
            worker.suspend(worker.problems)
            return
        except Exception as error:
            missing = f"rcscme cannot be imported ({error}). Install it there."
            answer = [describe(error) if worker.has_our_version else missing]
        if answer == __version__:
            worker.has_our_version = True
        elif answer:
            worker.suspend([other_version(answer, __version__)] if isinstance(answer, str) else answer)
        else:
            worker.has_passed, worker.problems, worker.check_again_s = True, [], _CHECK_AGAIN_S[0]
