"""Run the rcscme command as a user would, and watch its processes."""

import contextlib
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import psutil

_LOOK_EVERY_S = 0.25


@dataclass(frozen=True)
class WholeRun:
    seconds: float
    memory_mb: dict[str, list[float]]  # by role, the largest process at each look
    cpu_seconds: dict[str, float]  # by role, of the busiest process

    @property
    def largest_mb(self) -> float:
        return max(map(max, self.memory_mb.values()))


def run_rcscme(*arguments: object, kill_if: Callable[[], bool] = lambda: False) -> WholeRun:
    memory: dict[str, list[float]] = defaultdict(list)
    cpu: dict[str, float] = defaultdict(float)
    command = [Path(sys.executable).with_name("rcscme"), *map(str, arguments)]
    started = time.perf_counter()
    with tempfile.TemporaryFile("w+") as log, subprocess.Popen(command, stdout=log, stderr=log) as run:
        driver = psutil.Process(run.pid)
        while run.poll() is None:
            largest: dict[str, float] = defaultdict(float)
            with contextlib.suppress(psutil.Error):
                for process in (driver, *driver.children(recursive=True)):
                    role = (
                        "driver"
                        if process == driver
                        else "server"
                        if "local_server" in str(process.cmdline())
                        else "worker"
                    )
                    largest[role] = max(largest[role], process.memory_info().rss / 1e6)
                    cpu[role] = max(cpu[role], sum(process.cpu_times()[:2]))
            for role, size in largest.items():
                memory[role].append(size)
            if kill_if():
                run.kill()
                return WholeRun(time.perf_counter() - started, dict(memory), dict(cpu))
            with contextlib.suppress(subprocess.TimeoutExpired):
                run.wait(_LOOK_EVERY_S)
        seconds = time.perf_counter() - started
        if run.returncode:
            log.seek(0)
            raise SystemExit(log.read())
    return WholeRun(seconds, dict(memory), dict(cpu))


def folder_bytes(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
