"""A cluster file against a real one-node SLURM on loopback: `make test-slurm`."""

import contextlib
import itertools
import os
import secrets
import socket
import subprocess
import time

import pytest
import yaml
from prefect import task

from rcscme.tasks.attempts import RETRIED, Result
from tests import runs
from tests.flows.runners.pools import results, with_pool
from tests.flows.runners.stand_in_slurm import LOOPBACK
from tests.processes import Command, free_port, wait_for
from tests.runs import audio, make_corpus

pytestmark = pytest.mark.slurm

CONFIGURATION = """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={controller_port}
SlurmdPort={node_port}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000
PartitionName=normal Nodes={host} Default=YES State=UP
"""


def ask(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    folder, host = tmp_path_factory.mktemp("slurm"), socket.gethostname().partition(".")[0]
    if os.geteuid() or not socket.gethostbyname(host).startswith("127."):
        pytest.skip("needs root, and a host name that resolves to loopback, as SLURM binds to it")
    ports = {"controller_port": free_port(), "node_port": free_port()}
    (folder / "slurm.conf").write_text(CONFIGURATION.format(host=host, folder=folder, **ports))
    (folder / "munge.key").write_bytes(secrets.token_bytes(128))
    munge = [
        f"--{name}={folder}/munge.{name.partition('-')[0]}"
        for name in ("socket", "key-file", "pid-file", "seed-file")
    ]
    with pytest.MonkeyPatch.context() as patch, contextlib.ExitStack() as daemons:
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        log = daemons.enter_context(open(folder / "log", "w"))
        daemons.enter_context(Command("/usr/sbin/munged", "--foreground", "--force", *munge, log=log))
        wait_for((folder / "munge.socket").exists, 30)
        for daemon in ("slurmctld", "slurmd"):
            daemons.enter_context(Command(f"/usr/sbin/{daemon}", "-D", log=log))
        wait_for(lambda: ask("sinfo", "--noheader", "--format=%t") == "idle", 60)
        yield


def cluster_file(folder, size, queue="normal", walltime="00:10:00"):
    options = {
        "queue": queue,
        "cores": 2,
        "memory": "3GB",
        "walltime": walltime,
        "log_directory": str(folder / "logs"),
        "scheduler_options": {"host": "127.0.0.1"},
        "worker_extra_args": LOOPBACK,
    }
    (folder / "slurm.yaml").write_text(
        yaml.safe_dump({"kind": "slurm", "cluster": options, "wait_s": 180, **size})
    )
    return folder / "slurm.yaml"


@pytest.mark.parametrize("size", [{"jobs": 2}, {"adapt": {"minimum_jobs": 0, "maximum_jobs": 2}}])
def test_run_through_the_queue(slurm, prefect_server, cli, tmp_path, size):
    corpus = make_corpus(tmp_path, 6)
    result = cli(
        "run", corpus, "-o", tmp_path / "out", "--method", "rcscme", "--cluster", cluster_file(tmp_path, size)
    )
    assert result.returncode == 0, result.stderr
    assert list((tmp_path / "logs").glob("*.err"))
    wait_for(lambda: not ask("squeue", "--noheader"), 60)
    runs.run(corpus, tmp_path / "local", workers=1)
    assert audio(tmp_path / "out") == audio(tmp_path / "local")


def test_run_outlasts_a_job_s_walltime_and_the_cancelling_of_the_next(slurm, tmp_path):
    @task(**RETRIED)
    def name_the_job(batch):
        time.sleep(1)
        return batch.attempt(lambda _: [Result(os.environ["SLURM_JOB_ID"])])

    def use(pool):
        batches = itertools.takewhile(lambda _: len(jobs) < 3, ([number] for number in range(1000)))
        for number, job in results(pool, name_the_job, None, batches):
            done.append(number)
            if job not in jobs:
                jobs.append(job)
                if len(jobs) == 2:
                    ask("scancel", job)

    jobs, done = [], []
    with_pool(use, str(cluster_file(tmp_path, {"jobs": 1}, walltime="00:01:00")))  # SLURM's shortest
    assert sorted(done) == list(range(len(done)))
    assert [job.isdigit() for job in jobs] == [True] * 3
    assert "JobState=CANCELLED" in ask("scontrol", "show", "job", jobs[0])  # retired, and not timed out
    wait_for(lambda: not ask("squeue", "--noheader"), 60)


@pytest.mark.parametrize("size", [{"jobs": 1}, {"adapt": {"maximum_jobs": 2}}])
def test_refused_job_is_explained(slurm, prefect_server, cli, tmp_path, size):
    result = cli(
        "run",
        make_corpus(tmp_path, 1),
        "-o",
        tmp_path / "out",
        "--cluster",
        cluster_file(tmp_path, size, "no"),
    )
    assert result.returncode == 2
    assert "invalid partition" in result.stderr.lower()
