"""Dask clusters that need no job queue: local processes, or a cluster that is running already."""

import contextlib
import multiprocessing.forkserver
import multiprocessing.resource_tracker
import os
import signal
from collections.abc import Iterator
from typing import Any

from rcscme.errors import InputError
from rcscme.flows.formatting import size

_CONNECT_TIMEOUT_S = 15
WORKER_BYTES = 800 * 2**20
_DRIVER_BYTES = 800 * 2**20  # for its Prefect and Dask
_WORKER_ENVIRONMENT = {
    **dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"),
    # Dask's default hands every freed array back to the system, and the next one faults its pages in anew.
    "MALLOC_TRIM_THRESHOLD_": str(2**28),
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL",  # their logs go to Prefect, and the driver speaks
}
DASK_DEFAULTS = {
    # A batch whose worker died comes back at once, so that its recordings can be tried apart.
    "distributed.scheduler.allowed-failures": 0,
    # The log of recent messages would keep the last thousand batches of each worker in the driver's memory.
    "distributed.admin.low-level-log-length": 0,
    "distributed.worker.profile.enabled": False,
    # With no dashboard to show them, these measurements only take CPU from the workers.
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.tick.cycle": "10s",
}


def prepare_local_workers() -> None:
    """Start the process that local workers are forked from. It imports while the driver goes on."""
    multiprocessing.forkserver.set_forkserver_preload(["distributed", "rcscme.flows.worker_imports"])
    # It would take a folder named rcscme in the current one for the package. worker_imports.py unsets this.
    changes = _WORKER_ENVIRONMENT | {"PYTHONSAFEPATH": os.environ.get("PYTHONSAFEPATH") or "rcscme"}
    before = {name: os.environ.get(name) for name in changes}
    os.environ.update(changes)
    try:
        with _interrupts_held():
            multiprocessing.forkserver.ensure_running()
    finally:
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value


def require_memory() -> None:
    """Refuse to start where Prefect and Dask could not, since they would wait for their threads in vain."""
    import resource

    import psutil
    from distributed.system import MEMORY_LIMIT

    addresses, used = resource.getrlimit(resource.RLIMIT_AS)[0], psutil.Process().memory_info().vms
    if addresses != resource.RLIM_INFINITY and addresses < used + _DRIVER_BYTES:
        shortage = f"may map {size(addresses)} (ulimit -v), and needs {size(used + _DRIVER_BYTES)}"
    elif MEMORY_LIMIT < _DRIVER_BYTES:
        shortage = f"may use {size(MEMORY_LIMIT)}, and needs {size(_DRIVER_BYTES)}"
    else:
        return
    raise InputError(f"There is too little memory: this process {shortage}. Give it more, and run again.")


def local_size(workers: int | None, most_needed: int, model_bytes: int) -> tuple[int, int]:
    """Choose how many local processes to start, and how many threads each one's kernels get."""
    from dask.system import CPU_COUNT
    from distributed.system import MEMORY_LIMIT

    fitting = max(1, MEMORY_LIMIT // (WORKER_BYTES + model_bytes) - 1)  # less the driver and the server
    processes = min(workers or min(CPU_COUNT, fitting), most_needed)
    return processes, max(1, min(workers or CPU_COUNT, CPU_COUNT) // processes)


@contextlib.contextmanager
def local_cluster(processes: int) -> Iterator[str]:
    """Start workers, and give their scheduler's address. They end with their parent, however it dies."""
    prepare_local_workers()
    import dask
    from distributed import LocalCluster

    forking = {"distributed.worker.multiprocessing-method": "forkserver"}
    with dask.config.set(DASK_DEFAULTS | forking), contextlib.ExitStack() as stack:
        with _interrupts_held():
            cluster = LocalCluster(
                n_workers=processes,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                worker_dashboard_address="127.0.0.1:0",
                memory_limit=0,
                silence_logs=100,
            )
            stack.callback(_close_local, cluster)
        yield cluster.scheduler_address


def _close_local(cluster: Any) -> None:
    import psutil
    from distributed import Status

    # A worker holds nothing that is not on disk, and a polite end would wait for its batch.
    for nanny in cluster.workers.values():
        nanny.status = Status.closing_gracefully  # so that it starts no replacement
        with contextlib.suppress(psutil.Error):
            if nanny.pid:
                worker = psutil.Process(nanny.pid)
                for process in (worker, *worker.children(recursive=True)):  # a manifest's commands too
                    process.kill()
    cluster.close()


@contextlib.contextmanager
def _interrupts_held() -> Iterator[None]:
    """Keep Ctrl-C from the threads and processes that start meanwhile. The driver gets it afterwards."""
    multiprocessing.resource_tracker.ensure_running()  # starting it later would lift the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def is_address(cluster: str) -> bool:
    return cluster.startswith(("tcp://", "tls://"))


def connect(address: str, security: Any = None) -> Any:
    """Give a Dask client. Without `security`, a tls:// address takes its keys from Dask's configuration."""
    from prefect_dask.client import PrefectDaskClient as Client

    try:
        return Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False, security=security)
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        if address.startswith("tls://"):
            cause = " ".join(str(error.__cause__ or error).split())[:200]
            raise InputError(
                f"No Dask scheduler accepts us at {address} ({cause}). Check the address, and that "
                "DASK_DISTRIBUTED__COMM__TLS__CA_FILE, ..._CLIENT__CERT and ..._CLIENT__KEY name its keys."
            ) from error
        raise InputError(
            f"No Dask scheduler answers at {address}. Start one with 'dask scheduler', or check the address; "
            "one that uses TLS needs tls://."
        ) from error
