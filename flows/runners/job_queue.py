"""Keep a cluster file's jobs going: replace those that end, and retire them before their walltime.

dask-jobqueue makes the scheduler and the job scripts. Its own scaling is not used, since it replaces no job
of several workers, and cancels a busy job to retire one idle worker.
"""

import contextlib
import getpass
import math
import os
import re
import shlex
import subprocess
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from rcscme.errors import InputError, import_extra
from rcscme.flows.runners.cluster_file import QUEUES, QueueSpec
from rcscme.flows.runners.clusters import DASK_DEFAULTS
from rcscme.flows.runners.workers import Worker

_COMMAND_TIMEOUT_S = 120
_EMPTY_S = 30  # a job's workers have been gone for longer than Dask takes to restart one
_IDLE_S = 10
_UNFIT_S = 600
_ASK_EVERY_S = (5, 60)  # the queue is asked about jobs without workers: soon at first, then seldom
_SUBMIT_AGAIN_S = (2, 300)
_WALLTIME_MARGIN_S = 120
_FALSE_STARTS = 3  # of each job, with which a run that has never had a worker gives up


@dataclass
class _Job:
    name: str
    handle: Any  # a dask_jobqueue.Job
    started: float | None = None  # when its first worker was seen
    # When it last had a worker, one that passed the checks, and one with a batch.
    staffed: float = 0.0
    fit: float = 0.0
    busy: float | None = None


class JobQueue:
    def __init__(self, cluster: Any, spec: QueueSpec, say: Callable[[str], None]) -> None:
        self.cluster, self._spec, self._say = cluster, spec, say
        example = self._new_job("example")
        self._slots = example.worker_processes * max(1, example.worker_process_threads)
        self.most_slots = self._slots * spec.most_jobs
        self._walltime = walltime_s(example.job_header, spec.queue)
        self._where = _slurm_clusters(example.job_header) if spec.queue == "slurm" else []
        self._jobs: dict[str, _Job] = {}
        self._submitted = self._false_starts = self._setbacks = 0
        self._had_worker = False
        self._submit_at = self._ask_at = 0.0
        self._ask_every = float(_ASK_EVERY_S[0])

    @property
    def has_pending(self) -> bool:
        return any(job.started is None for job in self._jobs.values())

    def tend(
        self, workers: Iterable[Worker], waiting: int, running: int, is_sending: bool, longest_batch_s: float
    ) -> None:
        """Submit and cancel jobs, and mark the workers of those that are to end as retiring.

        `waiting` batches have not been submitted. With `is_sending`, a `running` one has no worker yet.
        """
        now, staff = time.monotonic(), defaultdict(list)
        for worker in workers:
            staff[worker.name.partition("-job")[0]].append(worker)
        needed = math.ceil((waiting + running) / self._slots)
        wanted = min(max(needed, self._spec.fewest_jobs), self._spec.most_jobs)
        ended = self._ended([job for job in self._jobs.values() if not staff[job.name]], now)
        # Jobs that have not started come first, as the first to go when there are too many.
        for job in sorted(self._jobs.values(), key=lambda job: job.started is not None):
            if members := staff[job.name]:
                self._observe(job, members, now)
            is_busy = any(worker.tasks for worker in members)
            is_old = self._is_old(job, now, longest_batch_s)
            is_spare = len(self._jobs) > wanted and not waiting
            if job.name in ended:
                self._note_end(job)
            elif job.started is not None and not members:
                if now - job.staffed > _EMPTY_S:
                    self._note_end(job)
            elif job.started is None:
                if is_spare:
                    self._cancel(job)
            elif (
                is_old or now - job.fit > _UNFIT_S or (is_spare and now - (job.busy or job.started) > _IDLE_S)
            ):
                if not (is_busy or is_sending):
                    self._cancel(job)
                for worker in members:
                    worker.retiring = is_old or not is_busy
            else:
                for worker in members:
                    worker.retiring = False
        while waiting and len(self._jobs) < wanted and time.monotonic() >= self._submit_at:
            self._submit()

    def close(self) -> None:
        for job in list(self._jobs.values()):
            self._cancel(job)

    def _observe(self, job: _Job, members: list[Worker], now: float) -> None:
        if job.started is None:
            job.started = job.fit = now
            self._had_worker, self._setbacks = True, 0
        job.staffed = now
        if any(worker.is_fit for worker in members):
            job.fit = now
        if any(worker.tasks and worker.has_passed for worker in members):
            job.busy = now

    def _is_old(self, job: _Job, now: float, longest_batch_s: float) -> bool:
        if self._walltime is None or job.started is None or job.busy is None:
            return False
        margin = min(self._walltime / 2, _WALLTIME_MARGIN_S + 2 * longest_batch_s)
        return now - job.started > self._walltime - margin

    def _ended(self, empty: list[_Job], now: float) -> set[str]:
        """Name the jobs that the queue no longer lists. Only it knows of one that dies unconnected."""
        just_lost = any(job.started is not None for job in empty)
        if not empty or now < self._ask_at + (_ASK_EVERY_S[0] if just_lost else self._ask_every):
            return set()
        self._ask_at, self._ask_every = now, min(2 * self._ask_every, _ASK_EVERY_S[1])
        listed = _listed_jobs(self._spec.queue, self._where)
        return set() if listed is None else {job.name for job in empty if job.handle.job_id not in listed}

    def _note_end(self, job: _Job) -> None:
        self._cancel(job)  # the queue may have put it back, or still count it
        if job.started is not None:
            self._say(f"Job {job.handle.job_id} was lost. Its work goes to other jobs.")
            return
        self._false_starts += 1
        logs = self._spec.options.get("log_directory") or "the folder that the run was started in"
        problem = f"Job {job.handle.job_id} ended before its workers connected. Its log is in {logs}."
        if not self._had_worker and self._false_starts >= _FALSE_STARTS * self._spec.fewest_jobs:
            raise InputError(problem)
        self._set_back(problem)

    def _submit(self) -> None:
        name = f"rcscme-{self._submitted}"
        handle = self._new_job(f"{name}-job")  # Dask adds "-0", "-1" and so on for a job's workers
        if self._where:
            handle.cancel_command = shlex.join([*shlex.split(handle.cancel_command), *self._where])
        try:
            self.cluster.sync(handle.start, callback_timeout=_COMMAND_TIMEOUT_S)
        except (OSError, RuntimeError, ValueError) as error:
            cause = " ".join(str(error).rpartition("stderr:")[2].split()) or type(error).__name__
            problem = f"The job queue did not take a job: {cause}"
            if not self._submitted:
                raise InputError(problem) from error
            self._set_back(problem)
        else:
            self._jobs[name] = _Job(name, handle)
            self._ask_at, self._ask_every = time.monotonic(), _ASK_EVERY_S[0]
        self._submitted += 1

    def _set_back(self, problem: str) -> None:
        if not self._setbacks:
            self._say(problem)
        pause = min(_SUBMIT_AGAIN_S[0] * 2 ** min(self._setbacks, 10), _SUBMIT_AGAIN_S[1])
        self._submit_at, self._setbacks = time.monotonic() + pause, self._setbacks + 1

    def _cancel(self, job: _Job) -> None:
        del self._jobs[job.name]
        with contextlib.suppress(OSError):  # its workers end when the scheduler does
            self.cluster.sync(job.handle.close, callback_timeout=_COMMAND_TIMEOUT_S)

    def _new_job(self, name: str) -> Any:
        address = getattr(self.cluster.scheduler, "contact_address", None) or self.cluster.scheduler.address
        return self.cluster.job_cls(address, name=name, **self.cluster.new_spec["options"])


@contextlib.contextmanager
def job_queue(spec: QueueSpec, say: Callable[[str], None]) -> Iterator[JobQueue]:
    import dask

    jobqueue = import_extra("dask_jobqueue", "cluster", "A cluster file")
    with dask.config.set(DASK_DEFAULTS), contextlib.ExitStack() as stack:
        try:
            cluster = stack.enter_context(getattr(jobqueue, QUEUES[spec.queue])(**_cluster_options(spec)))
            queue = JobQueue(cluster, spec, say)
        except (OSError, RuntimeError, TypeError, ValueError) as error:
            cause = " ".join(str(error).partition("job_kwargs=")[0].split())
            raise InputError(f"The {spec.queue} cluster did not start: {cause}") from error
        stack.callback(queue.close)
        yield queue


def _cluster_options(spec: QueueSpec) -> dict[str, Any]:
    import dask
    from distributed import Security

    options = dict(spec.options)
    options["scheduler_options"] = {
        "dashboard_address": "127.0.0.1:0",
        **options.get("scheduler_options", {}),
    }
    if security := options.pop("security", None):
        options["security"] = Security.temporary() if security is True else Security(**security)
        # The workers read their keys from files here, which only their owner can read.
        shared = dask.config.get(f"jobqueue.{spec.queue}.shared-temp-directory", None) or os.getcwd()
        options.setdefault("shared_temp_directory", shared)
    return options


def walltime_s(header: str, queue: str) -> float | None:
    """Read a job script's directives, so that a default or an extra directive counts too."""
    flag = r"(?:\s-t\s*|--time[= ])" if queue == "slurm" else r"(?:walltime|h_rt)="
    found = re.findall(flag + r"(?:(\d+)-)?(\d+(?::\d+){0,2})\b", header)
    if not found:
        return None
    days, clock = found[-1]
    parts = list(map(int, clock.split(":")))
    if days:
        parts += [0] * (3 - len(parts))
    elif queue == "slurm" and len(parts) == 1:
        parts += [0]  # minutes
    return (
        int(days or 0) * 86_400 + sum(part * 60**place for place, part in enumerate(reversed(parts))) or None
    )


def _slurm_clusters(header: str) -> list[str]:
    """Give the option without which squeue and scancel miss a job that was sent to another cluster."""
    named = re.findall(r"(?:\s-M\s*|--clusters?[= ]\s*)([^\s#]+)", header)
    chosen = os.environ.get("SBATCH_CLUSTERS") or (named[-1].strip("'\"") if named else None)
    return [f"--clusters={chosen}"] if chosen else []


def _listed_jobs(queue: str, where: list[str]) -> set[str] | None:
    """Give the ids of the user's waiting and running jobs. None if the queue does not say."""
    command = ["squeue", "--all", "--noheader", "--format=%i", *where] if queue == "slurm" else ["qstat"]
    # A user's defaults, such as SQUEUE_PARTITION and SQUEUE_STATES, would hide jobs.
    env = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    try:
        command += ["-u", getpass.getuser()]
        done = subprocess.run(command, capture_output=True, timeout=_COMMAND_TIMEOUT_S, check=True, env=env)
    except (KeyError, OSError, subprocess.SubprocessError):
        return None
    return set(re.findall(r"^\s*(\d+)", done.stdout.decode(errors="replace"), re.MULTILINE))
