"""What each Dask worker does once, also one that joins late or replaces a killed one."""

import gc
from typing import Any

from distributed import WorkerPlugin


class WorkerSetup(WorkerPlugin):
    def __init__(self, threads: int) -> None:
        self.threads = threads

    def setup(self, worker: Any) -> None:
        gc.disable()  # importing makes millions of objects, and none of them is garbage
        try:
            import threadpoolctl

            import rcscme.tasks.batch  # noqa: F401
            from rcscme.kernels.threads import limit_threads
        finally:
            gc.freeze()
            gc.enable()
        threadpoolctl.threadpool_limits(1)
        limit_threads(self.threads)
