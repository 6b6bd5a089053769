"""Stand-ins for sbatch, scancel and squeue, which run real job scripts on this machine.

As a script, this is those commands: `stand_in_slurm.py FOLDER COMMAND ARGUMENTS`.
"""

import contextlib
import os
import shlex
import signal
import subprocess
import sys
from pathlib import Path

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class StandInSlurm:
    """While the file `hold` exists, jobs wait in the queue. While `refuse` does, none is taken."""

    def __init__(self, folder):
        self.folder = Path(folder)
        self.hold, self.refuse = self.folder / "hold", self.folder / "refuse"

    def install(self):
        """Returns the PATH that leads to the commands."""
        self.folder.mkdir()
        for name in ("sbatch", "scancel", "squeue"):
            call = shlex.join([sys.executable, "-S", "-P", __file__, str(self.folder), name])
            (self.folder / name).write_text(f'#!/bin/sh\nexec {call} "$@"\n')
            (self.folder / name).chmod(0o755)
        return f"{self.folder}{os.pathsep}{os.environ['PATH']}"

    def cluster_file(self, options=None, **keys):
        import yaml

        cluster = {
            "cores": 2,
            "memory": "4GB",
            "walltime": "01:00:00",
            "death_timeout": 300,
            "local_directory": str(self.folder),
            "scheduler_options": {"host": "127.0.0.1"},
            "worker_extra_args": LOOPBACK,
        }
        path = self.folder / "cluster.yaml"
        path.write_text(yaml.safe_dump({"kind": "slurm", "cluster": cluster | (options or {}), **keys}))
        return str(path)

    def submitted(self):
        return sorted(int(path.stem) for path in self.folder.glob("*.sh"))

    def live(self):
        return sorted(int(path.stem) for path in self.folder.glob("*.pid"))

    def end(self, job):
        """At once and without warning, as when its node fails."""
        with contextlib.suppress(FileNotFoundError, ProcessLookupError):
            record = self.folder / f"{job}.pid"
            group = int(record.read_text())
            record.unlink()
            os.killpg(group, signal.SIGKILL)

    def end_all(self):
        for job in self.live():
            self.end(job)

    def sbatch(self, script):
        if self.refuse.exists():
            sys.exit("sbatch: error: Batch job submission failed: Unable to contact slurm controller")
        job = len(self.submitted()) + 1
        (self.folder / f"{job}.sh").write_text(Path(script).read_text())
        start = f"until [ -e {job}.pid ] && [ ! -e hold ]; do sleep 0.2; done; bash {job}.sh; rm {job}.pid"
        with open(self.folder / f"{job}.log", "w") as log:
            process = subprocess.Popen(
                ["sh", "-c", start],
                cwd=self.folder,
                env=os.environ | {"SLURM_JOB_ID": str(job)},
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        (self.folder / "next").write_text(str(process.pid))
        (self.folder / "next").rename(self.folder / f"{job}.pid")
        print(f"Submitted batch job {job}")

    def scancel(self, *arguments):
        if int(arguments[-1]) in self._seen_with(arguments):
            self.end(arguments[-1])

    def squeue(self, *arguments):
        print(*([] if "SQUEUE_PARTITION" in os.environ else self._seen_with(arguments)), sep="\n")

    def _seen_with(self, arguments):
        """A job that was sent to another cluster is seen only by a command that names it."""
        is_far = "--clusters=far" in arguments
        return [
            job
            for job in self.live()
            if is_far == ("--clusters=far" in (self.folder / f"{job}.sh").read_text())
        ]


if __name__ == "__main__":
    getattr(StandInSlurm(sys.argv[1]), sys.argv[2])(*sys.argv[3:])
