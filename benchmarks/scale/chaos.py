"""One corpus through seeded faults and reruns: python -m benchmarks.scale.chaos [FAULTS] [SEED]"""

import contextlib
import os
import sys
import tempfile
import threading
import time
from pathlib import Path

import psutil

from benchmarks.common import print_table
from tests.flows.chaos import run_chaos


class CpuMeter:
    """Adds up the CPU time of this process and all that it starts, even of those that are killed."""

    def __init__(self) -> None:
        self._mark = os.environ["RCSCME_CHAOS"] = str(os.getpid())
        self._seconds: dict[psutil.Process, float] = {}
        threading.Thread(target=self._sample, daemon=True).start()

    def seconds(self) -> float:
        return time.process_time() + sum(list(self._seconds.values()))

    def _sample(self) -> None:
        known: dict[int, psutil.Process | None] = {}  # None for those of others
        while True:
            known = {pid: known[pid] if pid in known else self._if_ours(pid) for pid in psutil.pids()}
            for process in filter(None, known.values()):
                with contextlib.suppress(psutil.Error):
                    self._seconds[process] = sum(process.cpu_times()[:2])
            time.sleep(0.25)

    def _if_ours(self, pid: int) -> psutil.Process | None:
        with contextlib.suppress(psutil.Error):
            process = psutil.Process(pid)
            is_ours = process.environ().get("RCSCME_CHAOS") == self._mark or process.ppid() == os.getpid()
            return process if is_ours else None
        return None


def main(faults: int = 200, seed: int = 0, recordings: int = 100) -> None:
    meter, began = CpuMeter(), time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        tally = run_chaos(Path(folder), faults, seed, recordings)
    print_table(("fault", "times"), [(name.replace("_", " "), n) for name, n in tally.faults.most_common()])
    print(f"\n{tally.faults.total()} faults in {tally.statuses.total()} runs on {recordings} recordings.")
    print(f"Runs by exit status: {dict(tally.statuses)}. The corpus was finished {tally.passes} times.")
    print(f"{tally.compared} files compared at the end; {tally.looks} looks at the folder meanwhile.")
    print(f"{(time.monotonic() - began) / 60:.1f} minutes, {meter.seconds() / 60:.1f} CPU minutes.")
    print(f"{len(tally.violations)} violations.", *tally.violations[:50], sep="\n")
    sys.exit(bool(tally.violations))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
