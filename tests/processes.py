"""Real processes for tests, all on loopback."""

import contextlib
import os
import socket
import subprocess
import sys
import time
import uuid
from pathlib import Path

import httpx
import psutil

BIN = Path(sys.executable).parent
MARK = "RCSCME_TEST_MARK"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return found


def environment(changes):
    """This process's environment; a change to None removes the variable."""
    return {name: value for name, value in {**os.environ, **(changes or {})}.items() if value is not None}


class Command:
    """A running command, in a session of its own as in a terminal, and all that it starts."""

    def __init__(self, program, *arguments, env=None, cwd=None, log=None):
        self._mark = uuid.uuid4().hex
        self.process = subprocess.Popen(
            [BIN / program, *map(str, arguments)],
            env=environment({MARK: self._mark, **(env or {})}),
            cwd=cwd,
            stdin=subprocess.DEVNULL,
            stdout=log or subprocess.PIPE,
            stderr=log or subprocess.PIPE,
            text=True,
            start_new_session=True,
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()

    def kill(self):
        for process in self.family():
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        with self.process:
            pass

    def family(self):
        """Its living processes, orphans included."""
        found = psutil.process_iter(["environ"])
        return [process for process in found if (process.info["environ"] or {}).get(MARK) == self._mark]

    def finish(self):
        out, err = self.process.communicate(timeout=600)
        assert "Traceback" not in out + err, out + err
        return subprocess.CompletedProcess(self.process.args, self.process.returncode, out, err)


def run_cli(*arguments, env=None, cwd=None):
    with Command("rcscme", *arguments, env=env, cwd=cwd) as command:
        return command.finish()


def answers(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class PrefectServer:
    """A `prefect server start` that can be killed and started again."""

    def __init__(self, home, env=None):
        self._port = free_port()
        self.url = f"http://127.0.0.1:{self._port}/api"
        quick = {"PREFECT_API_BLOCKS_REGISTER_ON_START": "false"}
        self.env = {"PREFECT_HOME": str(home), "PREFECT_API_URL": self.url, **quick, **(env or {})}
        self.command = None

    def __enter__(self):
        return self.up()

    def __exit__(self, *_):
        self.kill()

    def start(self):
        if self.command is None:
            where = ("--host", "127.0.0.1", "--port", self._port, "--no-ui")
            self.command = Command("prefect", "server", "start", *where, env=self.env, log=subprocess.DEVNULL)

    def answers(self):
        return answers(self._port)

    def up(self):
        self.start()
        wait_for(self.answers, 300)
        return self

    def kill(self):
        if self.command is not None:
            self.command.kill()
            self.command = None


def ask_prefect(url, path, **body):
    def answer():
        time.sleep(0.1)  # it is often asked in a loop
        found = httpx.post(f"{url}/{path}", json=body, trust_env=False, timeout=60)
        return found.status_code != 503 and found  # its SQLite database is locked for a moment

    return wait_for(answer).raise_for_status().json()


def cancel_in_prefect(url, flow_run):
    """As the UI's button does."""
    return ask_prefect(url, f"flow_runs/{flow_run['id']}/set_state", state={"type": "CANCELLING"})


class Mount:
    """A path whose storage can go away and come back."""

    def __init__(self, path, storage):
        self.path, self.storage = path, storage
        storage.mkdir(parents=True, exist_ok=True)
        self.attach()

    def attach(self):
        self._point_at(self.storage)

    def detach(self):
        self._point_at(self.storage.with_name("nothing"))

    def _point_at(self, target):
        link = self.path.with_name(uuid.uuid4().hex)
        link.symlink_to(target)
        link.replace(self.path)


@contextlib.contextmanager
def dask_cluster(workers, *options, cwd=None, env=None):
    from distributed import Client

    port = free_port()
    address = f"tcp://127.0.0.1:{port}"
    loopback = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    sizes = ("--nworkers", workers, "--nthreads", 1, *options)
    with (
        Command("dask", "scheduler", *loopback, "--port", port, log=subprocess.DEVNULL, env=env),
        Command("dask", "worker", address, *loopback, *sizes, log=subprocess.DEVNULL, cwd=cwd, env=env),
    ):
        with Client(address, timeout=120, set_as_default=False) as client:
            client.wait_for_workers(workers, timeout=120)
        yield address
