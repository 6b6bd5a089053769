"""Which Prefect a command talks to: the user's server, or a database and a server of our own."""

import atexit
import contextlib
import functools
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from typing import IO, Any

import httpx
import psutil
from prefect.settings import (
    PREFECT_API_URL,
    PREFECT_SERVER_DATABASE_CONNECTION_URL,
    get_current_settings,
    temporary_settings,
)

from rcscme.errors import InputError
from rcscme.storage.output.lock import flock
from rcscme.tasks.prefect_api import prefect_problem

_START_TIMEOUT_S = 300
_REQUEST_TIMEOUT_S = 20
_RESTART_AFTER_S = 2
_NETWORK_FILE_SYSTEMS = re.compile(r"nfs|lustre|gpfs|beegfs|ceph|panfs|wekafs|afs|cifs|smb|fuse\.")
_SERVER_DEFAULTS = {
    "PREFECT_API_BLOCKS_REGISTER_ON_START": "false",
    # Recording task runs one by one takes as long as their maths.
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_READ_BATCH_SIZE": "200",
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_BATCH_SIZE": "200",
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "1",  # it is rounded down, and 0 would spin
}
# A server without schedules has no automations to trigger, and no event feed that anyone watches.
_UNSCHEDULED_DEFAULTS = {
    "PREFECT_SERVER_SERVICES_TRIGGERS_ENABLED": "false",
    "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_ENABLED": "false",
}

_starting = threading.Lock()


def check_server(url: str) -> None:
    """Refuse the current settings' server if it does not answer, or will not let us in."""
    if (error := prefect_problem(_REQUEST_TIMEOUT_S)) is None:
        return
    if isinstance(error, httpx.HTTPStatusError) and error.response.status_code in (401, 403):
        raise InputError(
            f"The Prefect server at {url} refuses access. Set PREFECT_API_AUTH_STRING to its "
            "user:password, or PREFECT_API_KEY to its key."
        ) from error
    raise InputError(
        f"The Prefect server at {url} does not answer ({first_line(error)}). "
        "Start it, or unset PREFECT_API_URL to run without one."
    ) from error


def first_line(error: BaseException) -> str:
    return str(error).partition("\n")[0] or type(error).__name__


def own_database() -> dict[Any, str]:
    """Give each host its own database in a shared home, where SQLite's would be corrupted."""
    settings = get_current_settings()
    settings.home.mkdir(parents=True, exist_ok=True)
    chosen = settings.server.database.connection_url
    usual = f"sqlite+aiosqlite:///{settings.home}/prefect.db"
    if (chosen and chosen.get_secret_value() != usual) or not _is_on_a_network(settings.home):
        return {}
    return {PREFECT_SERVER_DATABASE_CONNECTION_URL: f"{usual.removesuffix('.db')}-{socket.gethostname()}.db"}


def _is_on_a_network(folder: os.PathLike[str]) -> bool:
    path = os.path.realpath(folder) + "/"
    mounts = [
        mount
        for mount in psutil.disk_partitions(all=True)
        if path.startswith(mount.mountpoint.rstrip("/") + "/")
    ]
    nearest = max(reversed(mounts), key=lambda mount: len(mount.mountpoint), default=None)
    return nearest is not None and bool(_NETWORK_FILE_SYSTEMS.match(nearest.fstype))


def prepare_server() -> None:
    """Start our own server, if one will be needed, while the driver goes on importing."""

    def start() -> None:
        with contextlib.suppress(InputError), _starting:  # the caller that needs it hears the error
            _own_server(False)

    if not get_current_settings().api.url:
        threading.Thread(target=start, daemon=True).start()


@contextlib.contextmanager
def prefect_server(scheduling: bool = False) -> Iterator[str]:
    """Give the address of the user's server, or else of one on loopback that lasts as long as this process.

    With `scheduling`, a server of our own also runs schedules and shows the UI.
    """
    if url := get_current_settings().api.url:
        check_server(url)
        yield url
    else:
        with _starting:
            url = _own_server(scheduling)
        with temporary_settings({PREFECT_API_URL: url}):
            yield url


@functools.cache
def _own_server(scheduling: bool) -> str:
    """Start a server on Prefect's usual database or, if that cannot be used, on one that is thrown away."""
    _keep_loopback_from_proxies()
    settings = get_current_settings()
    defaults = _SERVER_DEFAULTS | ({} if scheduling else _UNSCHEDULED_DEFAULTS)
    env = {**defaults, **os.environ, **settings.to_environment_variables(exclude_unset=True)}
    try:
        env |= {setting.name: value for setting, value in own_database().items()}
        # Two processes that set up one database at the same time break it.
        with flock(settings.home / "rcscme-server.lock", wait=True):
            return _start(env, scheduling)
    except (InputError, OSError) as error:
        migrates = settings.server.database.migrate_on_start
        cause = str(error) if migrates else "it needs a migration, and your settings allow none"
    print(
        f"Prefect's database in {settings.home} cannot be used ({cause}), so this run is recorded in a "
        "temporary one. The results are not affected.",
        file=sys.stderr,
    )
    atexit.register(shutil.rmtree, home := tempfile.mkdtemp(prefix="rcscme-prefect-"), ignore_errors=True)
    env = {name: value for name, value in env.items() if "_DATABASE_" not in name}
    temporary = {
        "PREFECT_HOME": home,
        "PREFECT_SERVER_DATABASE_CONNECTION_URL": f"sqlite+aiosqlite:///{home}/prefect.db",
        "PREFECT_SERVER_DATABASE_MIGRATE_ON_START": "true",
    }
    try:
        return _start(env | temporary, scheduling)
    except InputError as error:
        raise InputError(f"The Prefect server did not start: {error}.") from None


def _start(env: dict[str, str], scheduling: bool) -> str:
    """Start a server that is restarted if it dies, and stopped at exit, after Prefect's last logs."""
    with contextlib.ExitStack() as stack:
        log = stack.enter_context(tempfile.TemporaryFile())
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/api"
        # The server ends when this pipe closes, which it does however this process ends.
        lifeline, held = os.pipe()
        stack.callback(os.close, lifeline)
        stopping = threading.Event()

        def spawn() -> subprocess.Popen[bytes]:
            module, role = "rcscme.flows.runners.local_server", "scheduling" if scheduling else "temporary"
            return subprocess.Popen(
                [sys.executable, "-P", "-m", module, str(listener.fileno()), role],
                stdin=lifeline,
                stdout=log,
                stderr=log,
                pass_fds=[listener.fileno()],
                env=env | {"PREFECT_UI_API_URL": url},
                start_new_session=True,  # Ctrl-C reaches the driver alone, which then stops the rest in order
            )

        def keep_running() -> None:
            while servers[-1].wait() is not None and not stopping.wait(_RESTART_AFTER_S):
                servers.append(spawn())

        def stop() -> None:
            stopping.set()
            os.close(held)
            servers[-1].wait()

        servers = [spawn()]
        stack.callback(stop)
        _wait_until_up(url, servers[0], log)
        threading.Thread(target=keep_running, daemon=True).start()
        atexit.register(stack.pop_all().close)
    return url


def _wait_until_up(url: str, server: subprocess.Popen[bytes], log: IO[bytes]) -> None:
    for _ in range(_START_TIMEOUT_S):
        if server.poll() is not None:
            break
        with contextlib.suppress(httpx.TimeoutException):
            # The socket is listening already, so this request waits in its queue.
            httpx.get(f"{url}/health", timeout=1, trust_env=False, verify=False)  # no TLS, so no CA file
            with temporary_settings({PREFECT_API_URL: url}):
                if prefect_problem(_REQUEST_TIMEOUT_S) is None:
                    return
            break
    log.seek(0)
    causes = [line for line in log.read().decode(errors="replace").splitlines() if "Error" in line]
    raise InputError(causes[-1].strip() if causes else "its server gave no answer")


def _keep_loopback_from_proxies() -> None:
    exempt = os.environ.get("no_proxy") or os.environ.get("NO_PROXY") or ""
    if "127.0.0.1" not in exempt.split(",") and exempt != "*":
        os.environ["no_proxy"] = f"{exempt},127.0.0.1".lstrip(",")
