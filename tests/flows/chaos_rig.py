"""What the chaos benchmark breaks: a corpus on mounts, a Prefect server, a Dask cluster and a job queue."""

import contextlib
import random
import signal
import subprocess
import threading
from collections.abc import Callable
from pathlib import Path

import httpx
import psutil
import soundfile

from rcscme.storage import files
from tests.flows.runners.stand_in_slurm import LOOPBACK, StandInSlurm
from tests.processes import Command, Mount, PrefectServer, ask_prefect, cancel_in_prefect, free_port
from tests.scenes import scene

RATE = 16000
_WORKER_SIGNS = ("multiprocessing.spawn", "multiprocessing.forkserver")


class Rig:
    """Each fault is a method, which returns False if there was nothing for it to strike."""

    def __init__(self, folder: Path, recordings: int, chance: random.Random, stack: contextlib.ExitStack):
        self._folder, self._chance = folder, chance
        self.corpus, self.cache, self.output = (
            Mount(folder / name, folder / "storage" / name) for name in ("corpus", "cache", "out")
        )
        for number in range(recordings):
            soundfile.write(self.corpus.path / f"{number}.wav", scene(number, 1.0)[0], RATE, "PCM_16")
        lines = (f"{number},corpus/{number}.wav\n" for number in range(recordings))
        (folder / "list.csv").write_text("id,path\n" + "".join(lines))
        self.server = PrefectServer(folder / "prefect")
        self.server.start()
        self.slurm = StandInSlurm(folder / "slurm")
        self._env = self.server.env | {"PATH": self.slurm.install()}
        stack.callback(self.server.kill)
        stack.callback(self.slurm.end_all)
        port, quiet = free_port(), {"log": subprocess.DEVNULL}
        self._address = f"tcp://127.0.0.1:{port}"
        stack.enter_context(Command("dask", "scheduler", *LOOPBACK, "--port", port, **quiet))
        sizes = ("--nworkers=2", "--nthreads=1", "--death-timeout=600")
        self._workers = stack.enter_context(
            Command("dask", "worker", self._address, *LOOPBACK, *sizes, **quiet)
        )
        self._mending: dict[str, threading.Timer] = {}
        stack.callback(self.wait_until_mended)
        self.driver: Command | None = None
        self.place = "cluster"

    def command(self, place: str, *options: str, log: object = None) -> Command:
        """`rcscme run` on the long-lived cluster, on local workers, or through the queue."""
        if place == "local":
            where = ("--workers", "2")
        elif place == "queue":
            where = ("--cluster", self.slurm.cluster_file({"walltime": "00:00:40"}, jobs=1))
        else:
            where = ("--cluster", self._address)
        places = (self._folder / "list.csv", "-o", self.output.path, "--cache", self.cache.path)
        fixed = ("--method=rcscme", "--keep=lean", "--no-report")
        return Command("rcscme", "run", *places, *fixed, *where, *options, env=self._env, log=log)

    def wait_until_mended(self) -> None:
        for timer in self._mending.values():
            timer.join()

    def sign_of_work(self) -> Callable[[], bool]:
        """Call before a run starts. The run removes this file just before its first batch."""
        sign = self.output.storage / "run.json"
        if not sign.exists():
            (sign := sign.with_name(files.partial_name())).touch()
        return lambda: not sign.exists()

    # Faults that a run should live through.

    def corpus_unmounted(self) -> bool:
        return self._for_a_while("corpus", self.corpus.detach, self.corpus.attach)

    def cache_unmounted(self) -> bool:
        return self._for_a_while("cache", self.cache.detach, self.cache.attach)

    def worker_killed(self) -> bool:
        return self._signal_a_worker(lambda worker: worker.kill())

    def worker_frozen(self) -> bool:
        return self._signal_a_worker(lambda worker: self._freeze(f"worker {worker.pid}", worker))

    def server_killed(self) -> bool:
        return self.server.answers() and self._for_a_while("server", self.server.kill, self.server.start)

    def server_frozen(self) -> bool:
        return self.server.answers() and self._freeze(
            "server", psutil.Process(self.server.command.process.pid)
        )

    def job_lost(self) -> bool:
        jobs = self.slurm.live() if self.place == "queue" else []
        for job in jobs:
            self.slurm.end(job)
        return bool(jobs)

    def job_lost_and_queue_down(self) -> bool:
        refuse = self.slurm.refuse
        return (
            self.place == "queue"
            and self._for_a_while("queue", refuse.touch, refuse.unlink, 6)
            and self.job_lost()
        )

    def second_run_started(self) -> bool:
        self.wait_until_mended()
        self.driver.process.send_signal(signal.SIGSTOP)  # so that it is certain to be under way
        try:
            if not (self.output.storage / ".rcscme/claim").exists():
                return False
            with self.command("cluster", "--set=em.iterations=1") as second:
                refusal = second.finish().stderr
        finally:
            self.driver.process.send_signal(signal.SIGCONT)
        assert "Another run is writing" in refusal, refusal
        return True

    # Faults that end it.

    def driver_killed(self) -> bool:
        self.driver.process.kill()
        return True

    def driver_terminated(self) -> bool:
        self.driver.process.terminate()
        return True

    def driver_and_server_killed(self) -> bool:
        return self.server_killed() and self.driver_killed()

    def cancelled_in_prefect(self) -> bool:
        with contextlib.suppress(httpx.HTTPError):
            (latest,) = ask_prefect(self.server.url, "flow_runs/filter", sort="START_TIME_DESC", limit=1)
            return latest["state_type"] == "RUNNING" and bool(cancel_in_prefect(self.server.url, latest))
        return False

    def claim_taken(self) -> bool:
        (self.output.storage / ".rcscme/claim").write_text("another run")
        return True

    def output_unmounted(self) -> bool:
        return self._for_a_while("output", self.output.detach, self.output.attach, 4)

    def killed_with_its_host(self) -> bool:
        """The next run, on another host as it seems, must wait for the lease to lapse."""
        self.driver.process.kill()
        self.driver.process.wait()
        (self.output.storage / ".rcscme/lease").write_text("another-host flock")
        return True

    def _for_a_while(self, what: str, strike: Callable, mend: Callable, longest_s: float = 2) -> bool:
        if what in self._mending and self._mending[what].is_alive():
            return False
        strike()
        self._mending[what] = timer = threading.Timer(self._chance.uniform(0.1, 1) * longest_s, mend)
        timer.start()
        return True

    def _freeze(self, what: str, process: psutil.Process) -> bool:
        def thaw() -> None:
            with contextlib.suppress(psutil.NoSuchProcess):
                process.resume()

        return self._for_a_while(what, process.suspend, thaw, 4)

    def _signal_a_worker(self, strike: Callable[[psutil.Process], object]) -> bool:
        with contextlib.suppress(psutil.NoSuchProcess):
            family = (self._workers if self.place == "cluster" else self.driver).family()
            # The process that local workers are forked from has their command line, but not their threads.
            workers = [
                process
                for process in family
                if any(sign in " ".join(process.cmdline()) for sign in _WORKER_SIGNS)
                and process.num_threads() > 3
            ]
            return bool(workers) and strike(self._chance.choice(workers)) is not False
        return False
