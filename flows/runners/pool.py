"""Submit a task for each batch to the flow's task runner, a few at a time, and hand the results back.

Prefect retries a batch, and Dask places it. What is left here is what neither can know: which workers can do
this run, and which recording was at fault when a worker dies.
"""

import contextlib
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass, field
from typing import Any, TypeVar

import dask
from distributed import KilledWorker
from prefect import Task
from prefect.context import FlowRunContext
from prefect_dask import DaskTaskRunner
from prefect_dask.client import PrefectDaskClient
from prefect_dask.task_runners import PrefectDaskFuture

from rcscme.errors import InputError, describe
from rcscme.flows.runners import clusters
from rcscme.flows.runners.backlog import Backlog
from rcscme.flows.runners.cluster_file import read_queue_spec
from rcscme.flows.runners.job_queue import JobQueue, job_queue
from rcscme.flows.runners.record import Record, say
from rcscme.flows.runners.workers import FETCH_TIMEOUT_S, Worker, Workers
from rcscme.storage import files
from rcscme.tasks.attempts import Batch, BatchError, Needs, Report, Result

T = TypeVar("T", bound=Hashable)

OUTAGE_WAIT_S = 900
_FIRST_WORKER_WAIT_S = 120
_WORKER_WAIT_S = 3600
_LOOK_EVERY_S = 0.5
_GUARD_EVERY_S = 5
_MENTION_AFTER_S = 5
_RETRY_AFTER_S = 5
_UNPLACED_S = 10
UNRECORDED = (
    "A worker cannot reach Prefect, so its batches appear only in the flow run's log, and not as task runs. "
    "The results are not affected."
)


class OwnWorkers(DaskTaskRunner):
    """The task runner of our flows: Dask, on the workers that the flow's `workers` or `cluster` asks for."""

    connected: PrefectDaskClient

    @property
    def client(self) -> PrefectDaskClient:
        return self.connected


@dataclass(eq=False)
class _Flight:
    items: list[Any]
    future: Any
    left: float = field(default_factory=time.monotonic)
    seen: float = field(default_factory=time.monotonic)  # on a worker
    pinned: Worker | None = None
    is_done: bool = False


class Pool:
    """The workers of a task runner that the user has set, of which little is known."""

    def __init__(self, record: Record, needs: Needs, guard: Callable[[], None], slots: int) -> None:
        self.record, self._needs, self._guard, self._slots = record, needs, guard, slots
        self.threads = 1  # for each worker's kernels
        self._woken, self._flights = threading.Event(), list[_Flight]()
        self._guarded = time.monotonic()
        self._failing_since: float | None = None
        self._longest_batch_s, self._has_mentioned_prefect = 0.0, False
        self.latest_task_runs = deque[Any](maxlen=16)

    def slots(self) -> int:
        """Count the batches that could run at once."""
        return self._slots

    def run(
        self, task: Task[..., Report], job: Any, batches: Iterable[list[T]], in_detail: bool = True
    ) -> Iterator[dict[T, Result]]:
        """Submit `task(Batch(job, items))` for each batch, and give each item's result once it is final."""
        backlog = Backlog(batches, OUTAGE_WAIT_S, say)
        while (waiting := backlog.waiting(self.slots())) or self._flights:
            self.tend(backlog, waiting)
            while self._has_room() and (items := backlog.take()):
                self._submit(task, Batch(job, items, self._needs, self.threads, in_detail), backlog)
            self.rest()
            for flight in [each for each in self._flights if each.is_done]:
                self._land(flight, backlog)
            if settled := backlog.settled():
                yield settled
        if settled := backlog.settled(is_last=True):
            yield settled

    def rest(self) -> None:
        """Wait until a worker answers, or it is time to look around."""
        self._woken.wait(_LOOK_EVERY_S)
        self._woken.clear()

    def tend(self, backlog: Backlog[Any], waiting: int) -> None:
        """See to the workers, for this many batches that have none. Raises if the run must stop."""
        self.record.stop_if_cancelled()
        if time.monotonic() - self._guarded > _GUARD_EVERY_S:
            self._guard()
            self._guarded = time.monotonic()

    def _has_room(self) -> bool:
        return len(self._flights) < self.slots()

    def _submit(self, task: Task[..., Report], batch: Batch[Any], backlog: Backlog[Any]) -> _Flight:
        self._flights.append(flight := _Flight(batch.items, task.submit(batch)))

        def wake(_: object) -> None:
            flight.is_done = True
            self._woken.set()

        flight.future.add_done_callback(wake)
        return flight

    def _land(self, flight: _Flight, backlog: Backlog[Any]) -> None:
        try:
            answer = flight.future.result(FETCH_TIMEOUT_S, raise_on_failure=False)
        except TimeoutError:
            return  # its worker is slow, or has just gone and the task runs again
        except BrokenExecutor:
            raise InputError(
                "A process of the task runner died, perhaps for lack of memory, and its pool takes no more "
                "work. Run again; finished work is kept."
            ) from None
        except KilledWorker as error:
            self._lose(flight, backlog, error.last_worker)
            return
        except Exception as error:
            answer = error
        self._flights.remove(flight)
        if isinstance(flight.future, PrefectDaskFuture):
            flight.future.wrapped_future.release()  # or Dask computes it again when its worker leaves
        self._longest_batch_s = max(self._longest_batch_s, time.monotonic() - flight.left)
        report = answer.report if isinstance(answer, BatchError) else answer
        if not isinstance(report, Report):
            if isinstance(answer, OSError) and files.is_disk_full(answer):
                raise answer
            self._guard()
            backlog.add_error(
                flight.items, describe(answer) if isinstance(answer, Exception) else "it crashed"
            )
            return
        self._note_in_prefect(flight, report)
        backlog.add_results({flight.items[at]: result for at, result in report.results.items()})
        undone = [item for at, item in enumerate(flight.items) if at not in report.results]
        backlog.give_back(undone, self._take_problems(report))

    def _lose(self, flight: _Flight, backlog: Backlog[Any], worker: Any) -> None:
        self._flights.remove(flight)
        backlog.add_loss(flight.items)

    def _take_problems(self, report: Report) -> float:
        """Note what a worker could not reach, and give the seconds for which its items are to wait."""
        if report.problems and self._failing_since is None:
            say("\n".join(["The run is paused until this passes:", *report.problems]))
        self._failing_since = (self._failing_since or time.monotonic()) if report.problems else None
        if self._failing_since and time.monotonic() - self._failing_since > OUTAGE_WAIT_S:
            raise InputError("\n".join([_STOPPED, *report.problems]))
        return _RETRY_AFTER_S

    def _note_in_prefect(self, flight: _Flight, report: Report) -> None:
        if report.is_recorded:
            self.latest_task_runs.append(flight.future.task_run_id)
            return
        if not self._has_mentioned_prefect:
            self._has_mentioned_prefect = True
            say(UNRECORDED)
        self.record.log_batch(report.results.values())


_STOPPED = "The run has stopped, as no worker can go on. Finished work is kept."


class DaskPool(Pool):
    """Local workers, a running cluster or a job queue's, kept staffed and checked while the run lasts."""

    def __init__(
        self, record: Record, needs: Needs, guard: Callable[[], None], client: Any, queue: JobQueue | None
    ) -> None:
        super().__init__(record, needs, guard, queue.most_slots if queue else 1)
        self.workers, self._queue = Workers(client, needs, self._woken.set, say), queue
        self._address = client.scheduler.address
        self.wait_s: float = _WORKER_WAIT_S  # for a worker to join, when there is none
        self._staffed = time.monotonic()
        self._has_mentioned_problems = False
        self._suspects: dict[str, tuple[str, list[Any]]] = {}  # a lost worker and its items, by its nanny

    def slots(self) -> int:
        return max(self._slots, sum(worker.threads for worker in self.workers.present.values()))

    def wait_for_a_worker(self) -> None:
        while True:
            self.tend(Backlog([], 0, say), waiting=1)
            workers = self.workers.present.values()
            if any(worker.is_fit for worker in workers):
                return
            if workers and all(worker.problems for worker in workers):
                self._guard()
                raise self._refusal(
                    "The cluster's workers cannot do this run. They need this version of rcscme, and each "
                    "location under the same path as here, or as a URL."
                )
            self.rest()

    def tend(self, backlog: Backlog[Any], waiting: int) -> None:
        super().tend(backlog, waiting)
        self.workers.refresh([flight.future.wrapped_future for flight in self._flights])
        self._take_back_stranded(backlog)
        present = list(self.workers.present.values())
        for worker in present:
            # A worker that its nanny has replaced died alone. Otherwise its job or its machine was lost.
            if worker.nanny in self._suspects and self._suspects[worker.nanny][0] != worker.address:
                backlog.blame(self._suspects.pop(worker.nanny)[1])
        if self._queue:
            placed = {key for worker in present for key in worker.tasks}
            is_sending = any(flight.future.wrapped_future.key not in placed for flight in self._flights)
            self._queue.tend(present, waiting, len(self._flights), is_sending, self._longest_batch_s)
        self._stop_if_unstaffed(present)

    def _available(self) -> list[Worker]:
        return [worker for worker in self.workers.present.values() if worker.is_fit and not worker.retiring]

    def _has_room(self) -> bool:
        available = self._available()
        elsewhere = {key for x in self.workers.present.values() if x not in available for key in x.tasks}
        running = sum(flight.future.wrapped_future.key not in elsewhere for flight in self._flights)
        return running < sum(worker.threads for worker in available)

    def _submit(self, task: Task[..., Report], batch: Batch[Any], backlog: Backlog[Any]) -> _Flight:
        workers, pinned = self._available(), None
        if backlog.is_suspect(batch.items):
            # Dask would move it from one dying worker to the next, and other batches would share the blame.
            taken = [flight.pinned for flight in self._flights]
            workers = [pinned := min(workers, key=lambda x: (taken.count(x), len(x.tasks) - x.threads))]
        with dask.annotate(workers=[worker.address for worker in workers], allow_other_workers=not pinned):
            flight = super()._submit(task, batch, backlog)
        flight.pinned = pinned
        return flight

    def _take_back_stranded(self, backlog: Backlog[Any]) -> None:
        """Cancel the batches that Dask has on no worker any more, or on one that it has paused for good."""
        now, present, stalled = time.monotonic(), self.workers.present, self.workers.stalled()
        placed = {key for worker in present.values() for key in worker.tasks}
        stranded = {key for worker in stalled for key in worker.tasks}
        for flight in list(self._flights):
            future, pinned = flight.future.wrapped_future, flight.pinned
            if future.key in placed or future.status == "error":
                flight.seen = now
            if (pinned and pinned.address not in present) or now - flight.seen > _UNPLACED_S:
                future.cancel()
                self._lose(flight, backlog, pinned)
            elif future.key in stranded and not flight.is_done:
                future.cancel()
                self._flights.remove(flight)
                backlog.give_back(flight.items)
        for worker in stalled:
            self.workers.restart(worker)

    def _lose(self, flight: _Flight, backlog: Backlog[Any], worker: Any) -> None:
        super()._lose(flight, backlog, worker)
        if worker and worker.nanny:
            self._suspects[worker.nanny] = worker.address, flight.items

    def _take_problems(self, report: Report) -> float:
        if worker := self.workers.present.get(report.worker or ""):
            self.workers.restarts.pop(worker.nanny, None)
            if report.problems:
                worker.suspend(report.problems)
        return 0

    def _stop_if_unstaffed(self, present: list[Worker]) -> None:
        now, complaints = time.monotonic(), self.workers.complaints()
        if any(worker.is_fit or (worker.paused_since and worker.tasks) for worker in present):
            self._staffed = now
        self._mention(complaints, now)
        is_expecting = self._queue is not None and self._queue.has_pending
        if present and all(worker.is_stuck for worker in present) and not is_expecting:
            raise self._refusal(_STOPPED)
        if now - self._staffed > (OUTAGE_WAIT_S if complaints and not is_expecting else self.wait_s):
            if complaints:
                raise self._refusal(_STOPPED)
            raise InputError(
                f"No worker joined {self._address} within {self.wait_s:g} s. Start workers, or look in their "
                "logs for why they cannot reach it. Finished work is kept."
            )

    def _mention(self, complaints: list[str], now: float) -> None:
        self._failing_since = (self._failing_since or now) if complaints else None
        is_lasting = self._failing_since is not None and now - self._failing_since > _MENTION_AFTER_S
        if is_lasting and not self._has_mentioned_problems:
            say("\n".join(["Workers are paused until this passes:", *complaints]))
        elif self._has_mentioned_problems and not is_lasting:
            say("No worker is paused any more.")
        self._has_mentioned_problems = is_lasting

    def _refusal(self, headline: str) -> InputError:
        return InputError("\n".join([headline, *self.workers.complaints()]))


@contextlib.contextmanager
def start_workers(
    workers: int | None,
    cluster: str | None,
    record: Record,
    needs: Needs,
    *,
    most_needed: int,
    guard: Callable[[], None] = lambda: None,
    model_bytes: int = 0,
) -> Iterator[Pool]:
    """Give the workers of the flow's task runner. Unless the user has set one, start them or reach them.

    Local workers are at most `most_needed`, and allow for `model_bytes` each. `guard` raises if the run
    must stop.
    """
    context = FlowRunContext.get()
    assert context is not None
    runner = context.task_runner
    with contextlib.ExitStack() as stack:
        if isinstance(runner, OwnWorkers):
            pool: Pool = _own_pool(
                stack, runner, workers, cluster, (record, needs, guard), most_needed, model_bytes
            )
        elif cluster:
            raise InputError(
                "The flow has a task runner of its own, so it takes no `cluster`. Drop one of them."
            )
        else:
            pool = Pool(record, needs, guard, workers or _slots_of(runner))
        yield pool
        record.wait_for(pool.latest_task_runs)  # a worker that is stopped sends no more


def _slots_of(runner: Any) -> int:
    cores = os.cpu_count() or 1
    # With batches waiting, an adaptive cluster grows.
    return (
        max(cores, 2 * sum(runner.client.nthreads().values()))
        if isinstance(runner, DaskTaskRunner)
        else cores
    )


def _own_pool(
    stack: contextlib.ExitStack,
    runner: OwnWorkers,
    workers: int | None,
    cluster: str | None,
    given: tuple[Record, Needs, Callable[[], None]],
    most_needed: int,
    model_bytes: int,
) -> DaskPool:
    threads, queue, wait_s = 1, None, float(_FIRST_WORKER_WAIT_S)
    if cluster is None:
        processes, threads = clusters.local_size(workers, most_needed, model_bytes)
        client = clusters.connect(stack.enter_context(clusters.local_cluster(processes)))
    elif clusters.is_address(cluster):
        client = clusters.connect(cluster)
    else:
        spec = read_queue_spec(cluster)
        queue, wait_s = stack.enter_context(job_queue(spec, say)), spec.wait_s
        client = clusters.connect(queue.cluster.scheduler_address, queue.cluster.security)
    stack.callback(client.close)
    runner.connected, pool = client, DaskPool(*given, client, queue)
    pool.threads, pool.wait_s = threads, wait_s
    pool.wait_for_a_worker()
    if cluster and not queue:  # its owner may add workers; nobody adds local ones
        pool.wait_s = _WORKER_WAIT_S
    return pool
