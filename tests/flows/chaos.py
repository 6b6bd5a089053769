"""One corpus through seeded faults and reruns, with a watch on its output folder.

Whenever the corpus is finished and faults remain, a setting changes, so that the next runs replace finished
audio. The seed fixes the order of the draws; where a fault lands in a run depends on the machine.
"""

import contextlib
import itertools
import json
import os
import random
import shutil
import subprocess
import threading
import time
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from tests.flows.chaos_rig import Rig
from tests.processes import wait_for

SETTINGS = ("--set=em.iterations=10", "--set=em.iterations=11")
# Each with its weight.
PLACES = {"cluster": 7, "local": 1, "queue": 2}
PASSING = {
    "corpus_unmounted": 8,
    "cache_unmounted": 6,
    "worker_killed": 4,
    "worker_frozen": 3,
    "server_killed": 1,
    "server_frozen": 2,
    "job_lost": 5,
    "job_lost_and_queue_down": 3,
    "second_run_started": 1,
}
FATAL = {
    "driver_killed": 8,
    "driver_terminated": 2,
    "driver_and_server_killed": 1,
    "cancelled_in_prefect": 3,
    "claim_taken": 3,
    "output_unmounted": 2,
    "killed_with_its_host": 1,
}
RUN_TIMEOUT_S = 600
LOOK_EVERY_S = 0.05


@dataclass
class Tally:
    faults: Counter[str] = field(default_factory=Counter)
    statuses: Counter[int] = field(default_factory=Counter)  # of the disturbed runs
    passes: int = 0  # over the whole corpus
    compared: int = 0
    looks: int = 0
    violations: list[str] = field(default_factory=list)


class Chaos:
    def __init__(self, rig: Rig, chance: random.Random, log: Path) -> None:
        self._rig, self._chance, self._log = rig, chance, log
        self.tally = Tally()

    def undisturbed(self, *options: str) -> dict[str, bytes]:
        self._rig.wait_until_mended()
        self._rig.server.up()
        with self._rig.command("cluster", *options) as command:
            result = command.finish()
        assert result.returncode == 0, result.stderr
        return self.files()

    def files(self) -> dict[str, bytes]:
        """The output and the cache's stores. Of run.json, all that is no time and no count of cache hits."""
        output, cache = self._rig.output.storage, self._rig.cache.storage
        found = {
            str(path.relative_to(output)): path for path in output.rglob("*") if ".rcscme" not in path.parts
        }
        found |= {f"cache/{path.name}": path for path in cache.glob("*/??/*")}
        content = {name: path.read_bytes() for name, path in found.items() if path.is_file()}
        summary = json.loads(content["run.json"])
        lasting = [summary[key] for key in ("method", "settings", "recordings", "audio_seconds")]
        return content | {"run.json": json.dumps(lasting).encode()}

    def disturb(self, faults: int) -> str:
        """Returns the setting that the folder was left with."""
        settings = itertools.cycle(SETTINGS)
        setting = next(settings)
        while self.tally.faults.total() < faults:
            status = self._one_run(setting, faults)
            self.tally.statuses[status] += 1
            if status == 0 and self.tally.faults.total() < faults:
                self.tally.passes += 1
                if self._chance.random() < 0.2:
                    self.undisturbed(setting, "--until=ilrma")
                    self.tally.faults["stopped_early"] += 1
                setting = next(settings)
        return setting

    def _one_run(self, setting: str, faults: int) -> int:
        rig, chance = self._rig, self._chance
        rig.wait_until_mended()
        rig.server.up()
        rig.place, has_begun = self._draw(PLACES), rig.sign_of_work()
        with self._log.open("w") as log, rig.command(rig.place, setting, log=log) as rig.driver:
            process = rig.driver.process
            wait_for(lambda: has_begun() or process.poll() is not None, RUN_TIMEOUT_S)
            survivors = chance.randint(2, 9)
            for number in range(survivors + (chance.random() < 0.75)):
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(chance.uniform(0.05, 1.2))
                if process.poll() is not None or self.tally.faults.total() >= faults:
                    break
                while not getattr(rig, fault := self._draw(PASSING if number < survivors else FATAL))():
                    time.sleep(0.05)
                self.tally.faults[fault] += 1
            status = process.wait(RUN_TIMEOUT_S)
        rig.slurm.end_all()
        printed = self._log.read_text()
        print(
            f"{self.tally.faults.total()} faults; {rig.place}: {status} {printed.splitlines()[-1:]}",
            flush=True,
        )
        if "Traceback" in printed or status == 1:
            self.tally.violations.append(f"a run failed recordings or showed a traceback:\n{printed}")
        return status

    def _draw(self, weights: dict[str, int]) -> str:
        return self._chance.choices(list(weights), list(weights.values()))[0]


def run_chaos(folder: Path, faults: int, seed: int, recordings: int) -> Tally:
    chance = random.Random(seed)
    with contextlib.ExitStack() as stack:
        rig = Rig(folder, recordings, random.Random(seed + 1), stack)
        chaos = Chaos(rig, chance, folder / "driver.log")
        expected = {setting: chaos.undisturbed(setting) for setting in SETTINGS}
        for mount in (rig.output, rig.cache):
            shutil.rmtree(mount.storage)
            mount.storage.mkdir()
        watched = (name for name in expected[SETTINGS[0]] if not name.startswith(("cache/", "run.json")))
        whole = {name: {files[name] for files in expected.values()} for name in watched}
        with FolderWatch(rig.output.storage, whole) as watch:
            setting = chaos.disturb(faults)
            found, wanted = chaos.undisturbed(setting), expected[setting]
    tally = chaos.tally
    tally.compared, tally.looks, tally.passes = len(wanted), watch.looks, tally.passes + 1
    differing = [name for name in found | wanted if found.get(name) != wanted.get(name)]
    tally.violations += [*sorted(watch.violations), *(f"{name} differs at the end" for name in differing)]
    return tally


class FolderWatch:
    def __init__(self, output: Path, whole: dict[str, set[bytes]]) -> None:
        """`whole` has the contents that undisturbed runs gave each file, by its path within the folder."""
        self._output, self._whole = output, whole
        self._seen: dict[str, tuple[int, int, int]] = {}
        self._listed: set[str] = set()
        self.looks = 0
        self.violations: set[str] = set()
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._watch)

    def __enter__(self) -> "FolderWatch":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()
        self.look()

    def _watch(self) -> None:
        while not self._stop.wait(LOOK_EVERY_S):
            self.look()

    def look(self) -> None:
        self.looks += 1
        listed = set()
        with contextlib.suppress(FileNotFoundError):
            lines = (self._output / "wav.scp").read_text().splitlines()
            listed = {f"audio/{line.rpartition('/')[2]}" for line in lines}
        self.violations |= {f"{name} was dropped from wav.scp" for name in self._listed - listed}
        self._listed = listed
        for name, versions in self._whole.items():
            path = f"{self._output}/{name}"
            try:
                found = os.stat(path)
                if self._seen.get(name) != (stamp := (found.st_ino, found.st_size, found.st_mtime_ns)):
                    self._seen[name] = stamp
                    if Path(path).read_bytes() not in versions:
                        self.violations.add(f"{name} was not as an undisturbed run writes it")
            except FileNotFoundError:
                if name in self._seen or name in listed:
                    self.violations.add(f"{name} was missing")
        if (self._output / "outdated").exists():
            self.violations.add("audio was moved to outdated/")
