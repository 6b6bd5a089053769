"""What is checked before work goes to a cluster, and how a cluster is reached."""

import subprocess
import sys
from pathlib import Path

import pytest
from distributed import Client, Security

from rcscme import InputError
from rcscme.flows.runners.cluster_file import read_queue_spec
from rcscme.flows.runners.job_queue import walltime_s
from rcscme.storage.cache.stores import StageCache
from rcscme.tasks.attempts import Needs
from tests import runs
from tests.flows.runners.pools import with_pool
from tests.processes import Command, answers, free_port, wait_for

DEPLOY = Path(__file__).parents[3] / "deploy"


def test_other_version_is_named(cluster):
    with Client(cluster, set_as_default=False) as client:
        client.run(exec, "import rcscme; rcscme.kept, rcscme.__version__ = rcscme.__version__, '0.0.1'", {})
        try:
            with pytest.raises(InputError, match=r"on 2 .*rcscme is 0\.0\.1 there"):
                with_pool(print, cluster)
        finally:
            client.run(exec, "import rcscme; rcscme.__version__ = rcscme.kept", {})


def test_all_that_workers_cannot_reach_is_named(cluster, tmp_path, monkeypatch):
    if not Path("/proc/self/cwd").exists():
        pytest.skip("needs /proc")
    # Through /proc/self, the same path is another folder for each process, as on separate machines.
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.wav").write_text("audio")
    StageCache(str(tmp_path)).create()
    needs = Needs.as_seen_here({"corpus": ["/proc/self/cwd/a.wav"]}, {"cache": "/proc/self/cwd"})
    with pytest.raises(InputError) as refusal:
        with_pool(print, cluster, needs=needs)
    for missing in ("The corpus /proc/self/cwd", "The cache /proc/self/cwd"):
        assert f"{missing} cannot be reached" in str(refusal.value)


def test_cluster_behind_tls_takes_its_keys_and_refuses_in_one_line(prefect_server, cli, tmp_path):
    keys, port = Security.temporary(), free_port()
    (tmp_path / "cert").write_text(keys.tls_ca_file)
    (tmp_path / "key").write_text(keys.tls_client_key)
    env = {"DASK_DISTRIBUTED__COMM__TLS__CA_FILE": str(tmp_path / "cert")}
    for role in ("CLIENT", "SCHEDULER", "WORKER"):
        env |= {
            f"DASK_DISTRIBUTED__COMM__TLS__{role}__{x.upper()}": str(tmp_path / x) for x in ("cert", "key")
        }
    address, corpus = f"tls://127.0.0.1:{port}", runs.make_corpus(tmp_path, 1)
    quiet = {"env": env, "log": subprocess.DEVNULL}
    loopback = ("--protocol=tls", "--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0")
    with (
        Command("dask", "scheduler", *loopback, "--port", port, **quiet),
        Command("dask", "worker", address, *loopback, "--no-nanny", "--nthreads=1", **quiet),
    ):
        wait_for(lambda: answers(port))
        arguments = (
            "run",
            corpus,
            "-o",
            tmp_path / "out",
            "--method=rcscme",
            "--no-report",
            "--cluster",
            address,
        )
        refused, accepted = cli(*arguments), cli(*arguments, env=env)
    assert refused.returncode == 2
    assert refused.stderr.splitlines()[-1].startswith(f"Error: No Dask scheduler accepts us at {address}")
    assert accepted.returncode == 0, accepted.stderr


def test_windows_is_refused_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    with pytest.raises(InputError, match="WSL"):
        runs.run(tmp_path / "not even looked for", tmp_path / "out")


def test_example_cluster_file_makes_a_job_script():
    from dask_jobqueue.slurm import SLURMJob

    spec = read_queue_spec(str(DEPLOY / "slurm.yaml"))
    job = SLURMJob("tcp://127.0.0.1:1", **spec.options)
    assert "--nthreads 1" in job.job_script()
    assert "--nworkers 16" in job.job_script()
    assert (spec.fewest_jobs, spec.most_jobs, walltime_s(job.job_header, "slurm")) == (1, 8, 12 * 3600)


@pytest.mark.parametrize(
    ("queue", "header", "seconds"),
    [
        ("slurm", "#SBATCH -t 90", 5400),
        ("slurm", "#SBATCH -t 2:30", 150),
        ("slurm", "#SBATCH -t 1-2", 93_600),
        ("slurm", "#SBATCH -t 1-0:30", 88_200),
        ("slurm", "#SBATCH -t 00:30:00\n#SBATCH --time=2-00:00:01", 172_801),
        ("slurm", "#SBATCH -t UNLIMITED\n#SBATCH --cpus-per-task=4", None),
        ("slurm", "#SBATCH -t 0", None),
        ("pbs", "#PBS -l walltime=100:00:00", 360_000),
        ("sge", "#$ -l h_rt=600", 600),
    ],
)
def test_walltime_is_read_as_the_queue_reads_it(queue, header, seconds):
    assert walltime_s(header, queue) == seconds


def test_an_unquoted_walltime_stays_a_time(tmp_path):
    (tmp_path / "cluster.yaml").write_text("kind: slurm\njobs: 2\ncluster:\n  walltime: 12:00:00\n  cores: 4")
    spec = read_queue_spec(str(tmp_path / "cluster.yaml"))
    assert (spec.options["walltime"], spec.options["cores"], spec.most_jobs) == ("12:00:00", 4, 2)


def test_adapt_takes_dask_s_other_bounds(tmp_path):
    text = (
        "kind: pbs\ncluster: {cores: 4, memory: 8GB}\nadapt: {minimum: 5, maximum_memory: 60GB, interval: 1s}"
    )
    (tmp_path / "cluster.yaml").write_text(text)
    spec = read_queue_spec(str(tmp_path / "cluster.yaml"))
    assert (spec.fewest_jobs, spec.most_jobs) == (2, 7)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("kind: slrum", "Did you mean 'slurm'"),
        ("kind: pbs\njob: 3", "Did you mean 'jobs'"),
        ("kind: pbs\njobs: 0", "above 0"),
        ("kind: pbs\nadapt: {maximum_job: 2}", "Did you mean 'maximum_jobs'"),
        ("kind: pbs\nadapt: {minimum_jobs: 3, maximum_jobs: 2}", "no smaller"),
        ("kind: pbs\nadapt: {maximum_jobs: many}", "must hold"),
        ("kind: pbs\ncluster: {security: tls}", "'security' must be true"),
        ("kind: [", "not valid YAML"),
        ("- slurm", "must map"),
    ],
)
def test_bad_cluster_file_is_refused(tmp_path, text, said):
    (tmp_path / "cluster.yaml").write_text(text)
    with pytest.raises(InputError, match=said):
        read_queue_spec(str(tmp_path / "cluster.yaml"))


def test_local_workers_are_not_misled_by_a_folder_named_rcscme(prefect_server, cli, tmp_path):
    (tmp_path / "rcscme").mkdir()  # as beside a checkout
    runs.make_corpus(tmp_path, 1)
    (tmp_path / "wav.scp").write_text('0 test -z "$PYTHONSAFEPATH" && cat mixture/0.wav |\n')
    options = ("--method=rcscme", "--no-report", "--allow-commands")
    result = cli("run", "wav.scp", "-o", "out", *options, cwd=tmp_path, env={"PYTHONSAFEPATH": None})
    assert result.returncode == 0, result.stdout + result.stderr
