"""Where a run computes: Dask workers, kept staffed and checked for as long as it lasts."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from rcscme.errors import InputError
from rcscme.flows.execution import clusters
from rcscme.flows.execution.cluster_file import read_queue_spec
from rcscme.flows.execution.job_queue import JobQueue, job_queue
from rcscme.flows.execution.platforms import require_posix
from rcscme.flows.execution.record import Record, recorded
from rcscme.flows.execution.workers import Roster
from rcscme.metrics.scorers import Scorers
from rcscme.tasks.worker_checks import Needs

OUTAGE_WAIT_S = 900
_FIRST_WORKER_WAIT_S = 120
_WORKER_WAIT_S = 3600
_LOOK_EVERY_S = 0.5
_GUARD_EVERY_S = 5
_MENTION_AFTER_S = 5


class Engine:
    def __init__(self, client: Any, record: Record, needs: Needs, guard: Callable[[], None]) -> None:
        self.record, self.needs, self._guard = record, needs, guard
        self._woken = threading.Event()
        self.roster = Roster(client, needs, lambda _: self._woken.set())
        self._address = client.scheduler.address
        self.queue: JobQueue | None = None
        self.closing = contextlib.ExitStack()
        self.threads = 1  # for each worker's kernels
        self.wait_s: float = _WORKER_WAIT_S
        self.longest_batch_s = 0.0
        self._staffed = self._guarded = time.monotonic()
        self._benched_since: float | None = None
        self._mentioned = False

    def slots(self) -> int:
        """How many batches could run at once."""
        present = sum(worker.threads for worker in self.roster.workers.values())
        return max(1, present, self.queue.most_slots if self.queue else 0)

    def dismiss(self) -> None:
        """Give the workers and their jobs back, when only the driver has work left."""
        self.closing.close()

    def rest(self) -> None:
        """Until a worker answers, or it is time to look around."""
        self._woken.wait(_LOOK_EVERY_S)
        self._woken.clear()

    def tend(self, waiting: int) -> None:
        """See to the workers, for this many batches that have none. Raises if the run must stop."""
        self.record.check()
        if time.monotonic() - self._guarded > _GUARD_EVERY_S:
            self._guard()
            self._guarded = time.monotonic()
        self.roster.refresh()
        workers = list(self.roster.workers.values())
        if self.queue:
            self.queue.tend(workers, waiting, self.longest_batch_s)
        now, benched = time.monotonic(), any(worker.problems for worker in workers)
        if any(worker.fit for worker in workers):
            self._staffed = now
        self._mention_benched(benched, now)
        may_improve = not benched or (self.queue and self.queue.has_pending)
        if now - self._staffed > (self.wait_s if may_improve else OUTAGE_WAIT_S):
            if benched:
                raise self._refusal("The run has stopped, as no worker can go on. Finished work is kept.")
            raise InputError(
                f"No worker joined {self._address} within {self.wait_s:g} s. Start workers, or look in their "
                "logs for why they cannot reach it. Finished work is kept."
            )

    def wait_for_a_worker(self) -> None:
        while True:
            self.tend(waiting=1)
            workers = self.roster.workers.values()
            if any(worker.fit for worker in workers):
                return
            if workers and all(worker.problems for worker in workers):
                self._guard()
                raise self._refusal(
                    "The cluster's workers cannot do this run. They need this version of rcscme, and each "
                    "location under the same path as here, or as a URL."
                )
            self.rest()

    def _mention_benched(self, benched: bool, now: float) -> None:
        self._benched_since = (self._benched_since or now) if benched else None
        if self._benched_since is None:
            if self._mentioned:
                self.record.say("No worker is paused any more.")
            self._mentioned = False
        elif not self._mentioned and now - self._benched_since > _MENTION_AFTER_S:
            self._mentioned = True
            self.record.say("\n".join(["Workers are paused until this passes:", *self.roster.complaints()]))

    def _refusal(self, headline: str) -> InputError:
        return InputError("\n".join([headline, *self.roster.complaints()]))


@contextlib.contextmanager
def start_engine(
    workers: int | None,
    cluster: str | None,
    *,
    most_needed: int,
    readable: Mapping[str, str | Iterable[str]] | None = None,
    writable: Mapping[str, str] | None = None,
    flow: tuple[str, dict[str, Any]] | None = None,
    guard: Callable[[], None] = lambda: None,
    scorers: Scorers | None = None,
) -> Iterator[Engine]:
    """Start at most `most_needed` local workers, or reach a cluster, and wait until a worker is fit.

    Workers must reach the `readable` files and the `writable` folders, which are given by their roles, and
    have what the `scorers` need. The block is recorded in Prefect under `flow`, a name and parameters.
    `guard` raises if the run must stop.
    """
    require_posix()
    spec = read_queue_spec(cluster) if cluster and not clusters.is_address(cluster) else None
    if cluster is None:
        clusters.prepare_local_workers()
    with contextlib.ExitStack() as stack:
        record = stack.enter_context(recorded(*flow)) if flow else Record()
        staff = stack.enter_context(contextlib.ExitStack())
        needs, threads, queue = Needs.as_seen_here(readable or {}, writable or {}, scorers), 1, None
        if cluster is None:
            from dask.system import CPU_COUNT

            cores = workers or CPU_COUNT
            processes = min(cores, most_needed)
            threads = max(1, min(cores, CPU_COUNT) // processes)  # a lone recording gets all the cores
            client = clusters.connect(staff.enter_context(clusters.local_cluster(processes)))
        elif spec is None:
            client = clusters.connect(cluster)
        else:
            queue = staff.enter_context(job_queue(spec, record.say))
            client = clusters.connect(queue.cluster.scheduler_address, queue.cluster.security)
        staff.callback(client.close)
        engine = Engine(client, record, needs, guard)
        engine.queue, engine.threads, engine.closing = queue, threads, staff
        engine.wait_s = spec.wait_s if spec else _FIRST_WORKER_WAIT_S
        engine.wait_for_a_worker()
        if cluster and not spec:  # its owner may add workers; nobody adds local ones
            engine.wait_s = _WORKER_WAIT_S
        yield engine
