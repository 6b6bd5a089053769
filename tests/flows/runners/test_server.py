"""What Prefect is told of a run, and where."""

import contextlib
import socket
import sqlite3
from collections import namedtuple

import httpx
import psutil
import pytest
from prefect.settings import PREFECT_HOME, temporary_settings

from rcscme.flows.runners.server import own_database
from rcscme.steps import STAGES
from tests.processes import ask_prefect, dask_cluster, free_port
from tests.runs import make_corpus


def test_run_without_a_server_is_there_for_one_that_opens_the_database(prefect_server, cli, tmp_path):
    out = tmp_path / "out"
    result = cli("run", make_corpus(tmp_path, 1), "-o", out, "--method=rcscme", env={"PREFECT_API_URL": None})
    assert (result.returncode, "Prefect" in result.stderr) == (0, False), result.stderr
    (run,) = ask_prefect(prefect_server, "flow_runs/filter", sort="START_TIME_DESC", limit=1)
    assert (run["parameters"]["output"], run["state"]["name"]) == (str(out), "Completed")
    graph = httpx.get(f"{prefect_server}/flow_runs/{run['id']}/graph-v2", trust_env=False, timeout=60).json()
    assert {node["label"].split()[0] for _, node in graph["nodes"]} == {"batch", "load", *STAGES[:-1]}
    ours = {"flow_runs": {"id": {"any_": [run["id"]]}}}
    assert {task["state"]["name"] for task in ask_prefect(prefect_server, "task_runs/filter", **ours)} == {
        "Completed"
    }
    artifacts = ask_prefect(prefect_server, "artifacts/latest/filter", **ours)
    assert {each["key"] for each in artifacts} == {"rcscme-summary", "rcscme-progress"}


@pytest.mark.slow
@pytest.mark.parametrize("database", ["damaged", "not to be migrated"])
def test_database_that_cannot_be_used_is_left_alone_and_costs_no_results(cli, tmp_path, database):
    env, file = {"PREFECT_API_URL": None, "PREFECT_HOME": str(tmp_path)}, tmp_path / "prefect.db"
    if database == "damaged":
        file.write_text("not a database" * 100)
    else:
        env["PREFECT_SERVER_DATABASE_MIGRATE_ON_START"] = "false"
        with contextlib.closing(sqlite3.connect(file)) as old:
            old.execute("CREATE TABLE alembic_version (version_num TEXT)")
    result = cli(
        "run", make_corpus(tmp_path, 1), "-o", tmp_path / "out", "--method=rcscme", "--no-report", env=env
    )
    assert result.returncode == 0
    assert "recorded in a temporary one. The results are not affected" in result.stderr
    if database != "damaged":
        with contextlib.closing(sqlite3.connect(file)) as old:
            assert old.execute("SELECT name FROM sqlite_master").fetchall() == [("alembic_version",)]


@pytest.mark.long
def test_workers_that_cannot_reach_prefect_work_all_the_same(prefect_server, cli, tmp_path):
    closed = f"http://127.0.0.1:{free_port()}"
    with dask_cluster(
        1, env={"http_proxy": closed, "HTTP_PROXY": closed, "no_proxy": None, "NO_PROXY": None}
    ) as address:
        result = cli(
            "run", make_corpus(tmp_path, 2), "-o", tmp_path / "out", "--method=rcscme", "--cluster", address
        )
    assert (result.returncode, result.stderr.count("cannot reach Prefect")) == (0, 1), result.stderr


@pytest.mark.parametrize(("kind", "is_shared"), [("nfs4", True), ("lustre", True), ("ext4", False)])
def test_hosts_that_share_a_home_share_no_sqlite_file(tmp_path, monkeypatch, kind, is_shared):
    mount = namedtuple("mount", "mountpoint fstype")
    mounts = [mount("/", "ext4"), mount(str(tmp_path), kind), mount(f"{tmp_path}/h", "nfs")]
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: mounts)
    monkeypatch.setattr(socket, "gethostname", lambda: "login2")
    with temporary_settings({PREFECT_HOME: tmp_path / "home"}):
        chosen = list(own_database().values())
    assert chosen == [f"sqlite+aiosqlite:///{tmp_path}/home/prefect-login2.db"] * is_shared
