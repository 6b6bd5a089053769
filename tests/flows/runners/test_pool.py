"""Who is blamed when work comes back undone, and when a run pauses."""

import gc
import os
import signal

import pytest
from prefect import task
from prefect.context import FlowRunContext

from rcscme import InputError
from rcscme.flows.runners import backlog, workers
from rcscme.storage.recording import Source
from rcscme.tasks.attempts import RETRIED, Result
from tests.flows.runners.pools import results, with_pool
from tests.processes import dask_cluster, wait_for


@pytest.mark.parametrize("where", ["local", pytest.param("running", marks=pytest.mark.long)])
def test_only_the_items_that_kill_their_worker_or_raise_are_lost(prefect_server, where):
    """A running cluster, unlike ours, moves a task from one dying worker to the next."""

    @task(**RETRIED | {"retry_delay_seconds": 0})
    def double(batch):
        if 0 in batch.items:
            os.kill(os.getpid(), signal.SIGKILL)
        if 3 in batch.items:
            raise ValueError("three")
        return batch.attempt(lambda items: [Result(2 * item) for item in items])

    def use(pool):
        found.update(results(pool, double, None, [[0, 1], [2, 3], [4, 5]]))

    found = {}
    if where == "local":
        with_pool(use, workers=1)
    else:
        with dask_cluster(2, env={"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "1"}) as address:
            with_pool(use, address)
    assert "worker died on it 3 times" in found.pop(0)
    assert found.pop(3) == "ValueError: three"
    assert found == {item: 2 * item for item in (1, 2, 4, 5)}


def test_neither_the_driver_nor_a_worker_keeps_finished_batches(prefect_server):
    """Dask would compute a result again when the worker that holds it leaves."""

    @task(**RETRIED)
    def count(batch):
        return batch.attempt(lambda items: [Result(1) for _ in items])

    def use(pool):
        batches = ([Source("in a batch", (number,))] for number in range(12))
        client, total = FlowRunContext.get().task_runner.client, 0
        for _, value in results(pool, count, None, batches):
            total += value
            wait_for(lambda: not any(client.has_what().values()), 30)
        assert total == 12
        gc.collect()
        # The last may still be on their way out.
        assert sum(type(each) is Source and each.location == "in a batch" for each in gc.get_objects()) <= 3

    with_pool(use, workers=1)


@pytest.mark.long
@pytest.mark.parametrize("nanny", [True, False])
def test_a_worker_that_dask_pauses_is_restarted_or_named(prefect_server, monkeypatch, capsys, nanny):
    @task(**RETRIED)
    def leak(batch):
        if 0 in batch.items:
            os.leaked = bytearray(b"x") * (1300 * 2**20)
            __import__("time").sleep(1)  # in which Dask notices
        return batch.attempt(lambda items: [Result(os.getpid()) for _ in items])

    def use(pool):
        found.update(results(pool, leak, None, [[0], [1]]))

    monkeypatch.setattr(workers, "_STALLED_AFTER_S", 1)
    found, env = {}, {"DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "0.3"}
    with dask_cluster(1, "--memory-limit=4GiB", *["--no-nanny"] * (not nanny), env=env) as address:
        if nanny:
            with_pool(use, address)
            assert found[0] != found[1]
            assert "short of memory, so it is restarted" in capsys.readouterr().err
        else:
            with pytest.raises(InputError, match=r"(?s)no worker can go on.*short of memory"):
                with_pool(use, address)


class Clock:
    now = 0.0

    def monotonic(self):
        return self.now


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(backlog, "time", clock := Clock())
    return clock


def work_off(waiting, clock, attempt):
    """Every batch that went out, a second apart."""
    taken = []
    while waiting.waiting(1):
        clock.now += 1
        if batch := waiting.take():
            taken.append(batch)
            attempt(batch)
    return taken


def test_lost_jobs_cost_no_attempts_and_are_not_blamed_on_memory_alone(clock):
    waiting = backlog.Backlog([["a", "b"]], 900, print)
    taken = work_off(waiting, clock, lambda batch: "a" in batch and waiting.add_loss(batch))
    assert taken[:3] == [["a", "b"]] * 3
    assert sum("a" in batch for batch in taken) == backlog.LOSSES
    ((item, result),) = waiting.settled().items()
    assert item == "a"
    assert "job or machine was lost 10 times" in result.error


def hundred_batches():
    return [list(range(start, start + 10)) for start in range(0, 1000, 10)]


def outcome(batch, error=None):
    return dict.fromkeys(batch, Result(None, error, is_transient=bool(error)))


def failed(waiting):
    return sorted(item for item, result in waiting.settled(is_last=True).items() if result.error)


def test_outage_pauses_the_run_and_fails_nothing(clock):
    said = []
    waiting = backlog.Backlog(hundred_batches(), 900, said.append)
    taken = work_off(
        waiting,
        clock,
        lambda batch: waiting.add_results(outcome(batch, "gone" if 5 < clock.now < 300 else None)),
    )
    assert waiting.settled(is_last=True) == outcome(range(1000))
    assert len(taken) < 120
    assert {len(batch) for batch in taken} == {10}
    assert ["paused" in said[0], "goes on" in said[1]] == [True, True]


def test_outage_that_lasts_stops_the_run(clock):
    waiting = backlog.Backlog(hundred_batches(), 900, print)
    with pytest.raises(InputError, match=r"Everything has failed for 15 minutes.*gone"):
        work_off(waiting, clock, lambda batch: waiting.add_results(outcome(batch, "gone")))
    assert waiting.settled() == {}


def test_a_series_of_bad_recordings_fails_and_the_run_ends(clock):
    waiting, bad = backlog.Backlog(hundred_batches(), 900, print), {*range(50), *range(950, 1000)}
    work_off(
        waiting, clock, lambda batch: waiting.add_results(outcome(batch, "bad" if batch[0] in bad else None))
    )
    assert failed(waiting) == sorted(bad)
