"""Scheduled runs, against a real Prefect server and worker on loopback."""

import os
import shutil
import signal
import subprocess
from pathlib import Path

import httpx
import pytest
import yaml

from tests.processes import Command, answers, free_port, wait_for
from tests.runs import audio, make_corpus, summary

DEPLOY = Path(__file__).parents[2] / "deploy"
EVERY_5_S = "* * * * * */5"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    port, home = free_port(), tmp_path_factory.mktemp("prefect")
    env = {
        "PREFECT_HOME": str(home),
        "PREFECT_API_URL": f"http://127.0.0.1:{port}/api",
        "PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "5",
        "PREFECT_SERVER_SERVICES_SCHEDULER_MIN_SCHEDULED_TIME": "PT1M",  # not an hour of runs seconds apart
        "PREFECT_API_BLOCKS_REGISTER_ON_START": "false",
        "PREFECT_RUNNER_POLL_FREQUENCY": "2",
        "PREFECT_WORKER_QUERY_SECONDS": "2",
    }
    start = ("server", "start", "--host", "127.0.0.1", "--port", port, "--no-ui")
    with Command("prefect", *start, env=env, log=subprocess.DEVNULL):
        wait_for(lambda: answers(port))
        yield env


def states(server, deployment):
    query = {"deployments": {"name": {"any_": [deployment]}}}
    found = httpx.post(
        f"{server['PREFECT_API_URL']}/flow_runs/filter", json=query, trust_env=False, timeout=60
    )
    return [run["state"]["type"] for run in found.json()]


def test_serve_enhances_what_is_new_and_drops_a_run_that_would_pile_up(server, tmp_path):
    corpus, out = make_corpus(tmp_path, 2), tmp_path / "out"
    os.utime(corpus / "0.wav", (1e9, 1e9))
    options = ("--cron", EVERY_5_S, "--name", "served", "--settle", 900, "--method", "rcscme", "--workers", 1)
    with (
        open(tmp_path / "log", "w") as log,
        Command(
            "rcscme", "serve", "mixture", "-o", "out", *options, env=server, cwd=tmp_path, log=log
        ) as served,
    ):
        wait_for(lambda: {"COMPLETED", "CANCELLED"} <= set(states(server, "served")), 300)
        assert list(audio(out)) == ["0.wav"]
        first = (out / "audio/0.wav").stat().st_mtime_ns
        os.utime(corpus / "1.wav", (1e9, 1e9))
        (corpus / "bad.wav").write_text("no audio")
        os.utime(corpus / "bad.wav", (1e9, 1e9))
        wait_for(lambda: "FAILED" in states(server, "served"), 300)
        assert sorted(audio(out)) == ["0.wav", "1.wav"]
        assert (out / "audio/0.wav").stat().st_mtime_ns == first
        os.killpg(served.process.pid, signal.SIGINT)
        wait_for(lambda: not served.family(), 60)


def test_prefect_yaml_deploys_and_a_worker_finishes_a_scheduled_run(server, cluster, tmp_path):
    corpus, out = make_corpus(tmp_path, 2), tmp_path / "out"
    project = yaml.safe_load(shutil.copy(DEPLOY / "prefect.yaml", tmp_path / "prefect.yaml").read_text())
    (deployment,) = project["deployments"]
    deployment["schedules"][0]["cron"] = "* * * * * */15"
    deployment["parameters"] |= {"corpus": str(corpus), "output": str(out), "cluster": cluster, "settle_s": 0}
    (tmp_path / "prefect.yaml").write_text(yaml.safe_dump(project))
    for arguments in (
        ("work-pool", "create", "rcscme", "--type", "process"),
        ("--no-prompt", "deploy", "--all"),
    ):
        with Command("prefect", *arguments, env=server, cwd=tmp_path) as command:
            result = command.finish()
            assert result.returncode == 0, result.stdout + result.stderr
    with (
        open(tmp_path / "log", "w") as log,
        Command("prefect", "worker", "start", "--pool", "rcscme", env=server, cwd=tmp_path, log=log),
    ):
        wait_for(lambda: {"COMPLETED", "FAILED", "CRASHED"} & set(states(server, "nightly")), 300)
    assert "COMPLETED" in states(server, "nightly"), (tmp_path / "log").read_text()
    assert sorted(audio(out)) == ["0.wav", "1.wav"]
    assert summary(out)["method"] == "rcscme-plus"


def test_compose_publishes_on_loopback_only():
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    assert [port for service in services.values() for port in service.get("ports", [])] == [
        "127.0.0.1:4200:4200"
    ]
