"""Scheduled runs and outages of Prefect, against a real server and worker on loopback."""

import os
import shlex
import shutil
import signal
import time
from pathlib import Path

import pytest
import yaml

from rcscme.storage.output.lock import lock_output
from tests.processes import Command, PrefectServer, ask_prefect, cancel_in_prefect, wait_for
from tests.runs import audio, make_corpus, summary

DEPLOY = Path(__file__).parents[2] / "deploy"
EVERY_15_S = "* * * * * */15"
QUICK = {
    "PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "5",
    "PREFECT_SERVER_SERVICES_SCHEDULER_MIN_SCHEDULED_TIME": "PT1M",  # not an hour of runs seconds apart
    "PREFECT_RUNNER_POLL_FREQUENCY": "1",
    "PREFECT_WORKER_QUERY_SECONDS": "2",
}


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with PrefectServer(tmp_path_factory.mktemp("prefect"), QUICK) as server:
        yield server


@pytest.fixture
def server(running):
    return running.up().env


def flow_runs(server, deployment):
    return ask_prefect(
        server["PREFECT_API_URL"], "flow_runs/filter", deployments={"name": {"any_": [deployment]}}
    )


def states(server, deployment):
    time.sleep(0.5)  # it is asked in a loop
    return [run["state"]["type"] for run in flow_runs(server, deployment)]


class Gated:
    """A corpus whose one recording cannot be read until the test allows it."""

    def __init__(self, folder):
        self.path, self._gate, self._knock = folder / "wav.scp", folder / "open", folder / "knock"
        gate, knock, wav = map(
            shlex.quote, map(str, (self._gate, self._knock, make_corpus(folder, 1) / "0.wav"))
        )
        self.path.write_text(f"0 touch {knock}; until [ -e {gate} ]; do sleep 0.2; done; cat {wav} |\n")
        self.options = ("--allow-commands", "--method", "rcscme", "--no-report")

    def wait_for_a_reader(self):
        wait_for(self._knock.exists, 300)
        self._knock.unlink()

    def open(self):
        self._gate.touch()


@pytest.mark.long
def test_serve_outlives_kills_cancelling_and_an_outage(running, server, tmp_path):
    def serve():
        options = ("--cron", "0 0 1 1 *", "--name", "hardy", "--workers", 1, *corpus.options)
        env = server | {"PREFECT_CLIENT_MAX_RETRIES": "0"}  # so that a few seconds make a long outage
        return Command("rcscme", "serve", corpus.path, "-o", out, *options, env=env, log=log)

    def trigger():
        return ask_prefect(
            url, f"deployments/{deployment['id']}/create_flow_run", state={"type": "SCHEDULED"}
        )

    def wait_until(run, state):
        while (
            now := ask_prefect(url, "flow_runs/filter", flow_runs={"id": {"any_": [run["id"]]}})[0]["state"]
        )["type"] in ("SCHEDULED", "PENDING", "RUNNING", "CANCELLING"):
            assert time.monotonic() < deadline, now
            time.sleep(0.5)
        assert now["type"] == state, now

    corpus, out, url, deadline = Gated(tmp_path), tmp_path / "out", running.url, time.monotonic() + 900
    # As the first release left it.
    flow = ask_prefect(url, "flows/", name="rcscme-run")
    deployment = ask_prefect(url, "deployments/", name="hardy", flow_id=flow["id"], concurrency_limit=1)
    with open(tmp_path / "log", "w") as log:
        with serve():
            asked = {"deployments": {"name": {"any_": ["hardy"]}}}
            wait_for(
                lambda: time.sleep(0.5) or ask_prefect(url, "deployments/filter", **asked)[0]["entrypoint"]
            )
            trigger()
            corpus.wait_for_a_reader()
            running.kill()
        running.up()
        with serve() as served:
            cancelled = trigger()
            corpus.wait_for_a_reader()
            cancel_in_prefect(url, cancelled)
            wait_until(cancelled, "CANCELLED")
            wait_for(
                lambda: time.sleep(0.5) or not any("forkserver" in str(x.cmdline()) for x in served.family())
            )
            trigger()
            corpus.wait_for_a_reader()
            running.kill()
            wait_for(lambda: "No new run starts until it does" in (tmp_path / "log").read_text())
            time.sleep(5)  # more polls than Prefect's runner would put up with
            corpus.open()
            wait_for((out / "run.json").exists)
            running.up()
            wait_for(lambda: not (out / ".rcscme/lease").exists())
            wait_until(trigger(), "COMPLETED")
    assert list(audio(out)) == ["0.wav"]


@pytest.mark.long
def test_password_is_the_driver_s_alone_and_the_server_s_death_costs_no_results(cluster, cli, tmp_path):
    corpus, out = Gated(tmp_path), tmp_path / "out"
    arguments = ("run", corpus.path, "-o", out, *corpus.options, "--cluster", cluster)
    with PrefectServer(tmp_path / "home", {"PREFECT_SERVER_API_AUTH_STRING": "user:dummy"}) as server:
        for given in (None, "user:wrong"):
            refused = cli(*arguments, env={"PREFECT_API_URL": server.url, "PREFECT_API_AUTH_STRING": given})
            assert refused.returncode == 2
            assert "refuses access. Set PREFECT_API_AUTH_STRING" in refused.stderr.splitlines()[-1]
        env = {"PREFECT_API_URL": server.url, "PREFECT_API_AUTH_STRING": "user:dummy"}
        with Command("rcscme", *arguments, env=env) as command:
            try:
                corpus.wait_for_a_reader()
                server.kill()
            finally:
                corpus.open()
            result = command.finish()
    assert result.returncode == 0, result.stderr
    assert "The results are not affected" in result.stderr
    assert summary(out)["recordings"]["ok"] == 1
    assert "0.wav" in (out / "wav.scp").read_text()


@pytest.mark.slow
def test_serve_enhances_what_is_new_and_drops_a_run_that_would_pile_up(server, tmp_path):
    corpus, out = make_corpus(tmp_path, 2), tmp_path / "out"
    os.utime(corpus / "0.wav", (1e9, 1e9))
    options = (
        "--cron",
        EVERY_15_S,
        "--name",
        "served",
        "--settle",
        900,
        "--method",
        "rcscme",
        "--workers",
        1,
    )
    with (
        open(tmp_path / "log", "w") as log,
        Command(
            "rcscme", "serve", "mixture", "-o", "out", *options, env=server, cwd=tmp_path, log=log
        ) as served,
    ):
        with lock_output(str(out)):  # as a run that is still going does
            wait_for(lambda: "CANCELLED" in states(server, "served"), 300)
        wait_for(lambda: "COMPLETED" in states(server, "served"), 300)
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


@pytest.mark.long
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
