"""Jobs of two workers each, as real processes behind stand-ins for SLURM's commands."""

import itertools
import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import Client
from prefect import task

from rcscme import InputError
from rcscme.flows.runners import job_queue
from rcscme.tasks.attempts import RETRIED, Result
from tests.flows.runners.pools import results, with_pool
from tests.flows.runners.stand_in_slurm import StandInSlurm
from tests.processes import wait_for


@pytest.fixture
def slurm(prefect_server, tmp_path, monkeypatch):
    queue = StandInSlurm(tmp_path / "slurm")
    monkeypatch.setenv("PATH", queue.install())
    yield queue
    queue.end_all()


class Gates:
    """Work that notes each start, and lasts until its item's gate opens. It gives its job's id."""

    def __init__(self, folder):
        self._folder = folder

    def dispatch(self, pool, items):
        @task(**RETRIED)
        def wait_at_gate(batch):
            folder, (item,) = batch.job, batch.items
            (folder / f"started-{item}-{os.getpid()}").touch()
            time.sleep(0.5)
            while (folder / f"shut-{item}").exists():
                time.sleep(0.1)
            return batch.attempt(lambda _: [Result(int(os.environ["SLURM_JOB_ID"]))])

        return results(pool, wait_at_gate, self._folder, ([item] for item in items))

    def shut(self, *items):
        for item in items:
            (self._folder / f"shut-{item}").touch()

    def open(self, *items):
        for item in items:
            (self._folder / f"shut-{item}").unlink(missing_ok=True)

    def starts(self):
        return sorted(int(path.name.split("-")[1]) for path in self._folder.glob("started-*"))


@pytest.fixture
def gates(tmp_path):
    return Gates(tmp_path)


def test_lost_job_is_replaced_over_tls_and_wait_s_holds_in_mid_run(slurm, gates, tmp_path, capsys):
    def preempt():
        try:
            wait_for(lambda: gates.starts() == [0, 1])
            slurm.refuse.touch()  # the controller is down just when a replacement is needed
            slurm.end(1)
            wait_for(lambda: "did not take a job" in capsys.readouterr().err)
        finally:
            slurm.refuse.unlink(missing_ok=True)
            gates.open(0, 1)

    def use(pool):
        preempted = meanwhile.submit(preempt)
        assert sorted(gates.dispatch(pool, [0, 1])) == [(0, 2), (1, 2)]
        preempted.result()
        assert all(address.startswith("tls://") for address in pool.workers.present)
        slurm.hold.touch()
        slurm.end(2)
        pool.wait_s = 8
        with pytest.raises(InputError, match=r"No worker joined .* within 8 s"):
            list(gates.dispatch(pool, [2]))

    gates.shut(0, 1)
    with ThreadPoolExecutor() as meanwhile:
        with_pool(use, slurm.cluster_file({"security": True, "shared_temp_directory": str(tmp_path)}, jobs=1))
    assert slurm.live() == []


@pytest.mark.long
def test_job_retires_before_its_walltime_and_loses_no_batch(slurm, gates):
    def use(pool):
        for item, job in gates.dispatch(
            pool, itertools.takewhile(lambda _: 2 not in done.values(), range(1000))
        ):
            done[item] = job
            assert len(slurm.live()) <= 1

    done = {}
    with_pool(use, slurm.cluster_file({"walltime": "00:00:06"}, jobs=1))
    assert {1, 2} <= set(done.values())
    assert gates.starts() == sorted(done)  # none began twice


@pytest.mark.long
def test_a_last_batch_whose_job_ends_in_good_order_gets_a_new_job(slurm, gates):
    """Dask then blames nobody, and keeps the task for a worker that only the driver can ask for."""

    def use(pool):
        def retire():
            wait_for(lambda: gates.starts() == [0])
            with Client(pool.workers._client.scheduler.address, set_as_default=False) as client:
                client.retire_workers(list(pool.workers.present), close_workers=False)
            slurm.end(1)
            gates.open(0)

        wait_for(lambda: pool.workers.refresh([]) or len(pool.workers.present) == 2)
        retiring = meanwhile.submit(retire)
        assert list(gates.dispatch(pool, [0])) == [(0, 2)]
        retiring.result()

    gates.shut(0)
    with ThreadPoolExecutor() as meanwhile:
        with_pool(use, slurm.cluster_file(jobs=1, wait_s=120))


def test_a_job_that_plain_squeue_hides_is_waited_for_and_cancelled(slurm, monkeypatch):
    monkeypatch.setattr(job_queue, "_ASK_EVERY_S", (0.1, 0.1))
    monkeypatch.setenv("SQUEUE_PARTITION", "another")
    slurm.hold.touch()
    with pytest.raises(InputError, match="No worker joined"):
        with_pool(print, slurm.cluster_file({"job_extra_directives": ["--clusters=far"]}, wait_s=4))
    assert (slurm.submitted(), slurm.live()) == ([1], [])


@pytest.mark.long
def test_scaling_down_spares_the_busy_job_and_submits_no_more(slurm, gates, monkeypatch):
    def finish_all_but_one():
        try:
            wait_for(lambda: gates.starts() == [0, 1, 2, 3])
            gates.open(0, 1, 2)
            wait_for(lambda: len(slurm.live()) == 1)
            time.sleep(3)  # in which a loop of submitting and cancelling would show
        finally:
            gates.open(0, 1, 2, 3)

    monkeypatch.setattr(job_queue, "_IDLE_S", 1)
    gates.shut(0, 1, 2, 3)

    def use(pool):
        finishing = meanwhile.submit(finish_all_but_one)
        done = dict(gates.dispatch(pool, range(4)))
        finishing.result()
        assert slurm.live() == [done[3]]

    with ThreadPoolExecutor() as meanwhile:
        with_pool(use, slurm.cluster_file(adapt={"minimum_jobs": 0, "maximum_jobs": 3}))
    assert (slurm.submitted(), gates.starts()) == ([1, 2], [0, 1, 2, 3])


def test_jobs_that_are_refused_or_end_at_once_are_explained(slurm, monkeypatch):
    monkeypatch.setattr(job_queue, "_ASK_EVERY_S", (0.1, 0.1))
    monkeypatch.setattr(job_queue, "_SUBMIT_AGAIN_S", (0.1, 0.1))
    path = slurm.cluster_file({"job_script_prologue": ["exit 1"]})
    with pytest.raises(InputError, match="Job 3 ended before its workers connected"):
        with_pool(print, path)
    slurm.refuse.touch()
    with pytest.raises(InputError, match=r"^The job queue did not take a job: sbatch: error: [^\n]*$"):
        with_pool(print, path)


@pytest.mark.parametrize("options", [{"security": {"tls_ca_fiel": "x"}}, {"coers": 2}])
def test_bad_option_is_one_line(slurm, options):
    with pytest.raises(InputError, match=r"^The slurm cluster did not start: [^\n]*(fiel|coers)[^\n]*$"):
        with_pool(print, slurm.cluster_file(options))
