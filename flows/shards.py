"""Hold an output folder for a whole run, or for one shard of a job array.

Shards write into one audio folder and one cache, but each has a lock and a ledger of its own under shards/.
A whole run keeps shards out, takes their ledgers over, and so writes the joint tables.
"""

import contextlib
import json
import os
import random
import shutil
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime

from rcscme.errors import InputError
from rcscme.flows.plan import RUN_FILE, Plan
from rcscme.storage import files
from rcscme.storage.output.ledger import Ledger, open_ledger
from rcscme.storage.output.lock import CLAIM, FolderBusyError, lock_output
from rcscme.storage.output.progress import Progress, read_progress
from rcscme.storage.output.shards import SHARDS, shard_folders
from rcscme.tasks.job import Job

# Shards that start together take the folder's lock in turn, each for a moment.
TURN_PATIENCE_S = 600
_LEASES_AT_ONCE = 128  # that of a killed shard takes seconds to lapse


@contextlib.contextmanager
def hold_folder(plan: Plan) -> Iterator[Ledger]:
    """Take the lock, make the cache, and yield the ledger that knows most about the plan's recordings."""
    job = plan.job
    if job.shard and job.records in shard_folders(job.output):
        _refuse_if_running(job.records)  # waiting out a killed shard's lease must not hold up the others
    with contextlib.ExitStack() as held:
        with _in_turn(job.output) if job.shard else contextlib.nullcontext():
            is_new = job.shard and job.records not in shard_folders(job.output)
            held.enter_context(lock_output(job.records))
            ledger = held.enter_context(open_ledger(job.records, writing=True))
            _create_cache(job)  # under the folder's lock, so that all shards see one identity
            if job.shard:
                files.remove(files.join(job.output, RUN_FILE))  # the joint tables are about to be outdated
                files.remove(files.join(job.output, CLAIM))  # stops the workers of a killed whole run
            else:
                _take_over_shards(job.output, ledger)
            if is_new:
                with open_ledger(job.output) as joint:
                    ledger.take_over(joint, [recording.id for recording in plan.corpus.recordings])
        yield ledger


def _create_cache(job: Job) -> None:
    files.check_writable(job.cache, "cache")
    job.stage_cache.create()


@contextlib.contextmanager
def _in_turn(output: str) -> Iterator[None]:
    deadline = time.monotonic() + TURN_PATIENCE_S
    with contextlib.ExitStack() as held:
        while True:
            try:
                held.enter_context(lock_output(output))
                break
            except FolderBusyError:
                whole = read_progress(output)
                if time.monotonic() > deadline or (whole and whole.state == "running"):
                    raise
                time.sleep(random.uniform(0.05, 0.5))
        yield


def _refuse_if_running(shard: str) -> None:
    with lock_output(shard):
        pass


def _take_over_shards(output: str, ledger: Ledger) -> None:
    folders = shard_folders(output)
    with ThreadPoolExecutor(_LEASES_AT_ONCE) as pool:
        list(pool.map(_refuse_if_running, folders))  # before anything has changed
    for folder in folders:
        with open_ledger(folder) as own:
            ledger.take_over(own)
        if files.is_url(local := folder.removeprefix("file://")):
            for name in files.remote_files(folder):
                files.remove(files.join(folder, name))
        else:
            shutil.rmtree(local)
    if folders:
        with contextlib.suppress(OSError):
            os.rmdir(files.join(output, SHARDS).removeprefix("file://"))


def find_progress(folder: str) -> dict[str, Progress]:
    """Read the progress of each shard, by its name, which is empty for a whole run.

    Shards of two counts hold the same recordings, so only those of the count that started last are given.
    """
    output = files.absolute(folder)
    with files.explained(f"{output} cannot be read"):
        shards = {each.rpartition("/")[2]: read_progress(each) for each in shard_folders(output)}
        found = {name: progress for name, progress in shards.items() if progress}
        latest = max(found, key=lambda name: found[name].started, default="").rpartition("-")[2]
        found = {name: progress for name, progress in found.items() if name.rpartition("-")[2] == latest}
        if not found and (whole := read_progress(output) or _from_summary(output)):
            found = {"": whole}
    if not found:
        raise InputError(
            f"No run has recorded its progress in {output}. Give the folder named by a run's -o."
        )
    return found


def _from_summary(output: str) -> Progress | None:
    """Read run.json, which is all that rcscme 0.1.0 left."""
    try:
        run = json.loads(files.read_bytes(files.join(output, RUN_FILE)))
        started, updated = (datetime.fromisoformat(run[name]).timestamp() for name in ("started", "finished"))
        total, failed = run["recordings"]["total"], run["recordings"]["failed"]
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return None
    return Progress(total, 0, failed, state="finished", started=started, updated=updated)
