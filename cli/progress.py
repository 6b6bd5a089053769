"""A run's progress: a bar on a terminal, and a line now and then in a log."""

import time
from types import TracebackType

from rich.progress import BarColumn, Progress, TextColumn

from rcscme.cli.console import count, err
from rcscme.flows.formatting import duration
from rcscme.flows.run import Watcher

_LOG_EVERY_S = 30


class ProgressDisplay(Watcher):
    def __init__(self, things: str = "recordings") -> None:
        self._things = things
        self._bar = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TextColumn("{task.fields[pace]}", markup=False),
            console=err,
            transient=True,
            disable=not err.is_terminal,
        )
        self._task = self._bar.add_task("Starting workers", total=None, pace="")
        self._recordings = self._done = 0
        self._load = self._load_done = self._audio_seconds = 0.0
        self._started = self._logged = time.monotonic()

    def __enter__(self) -> "ProgressDisplay":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if self._bar.live.is_started:
            self._bar.stop()

    def say(self, line: str) -> None:
        err.print(line)

    def surveyed(self, recordings: int, pending: int, notes: list[str]) -> None:
        for note in notes:
            err.print(note)
        err.print(f"{count(recordings, 'recording')}, {pending:,} to work on.")
        if pending:
            self._bar.start()

    def started(self, recordings: int, load: float) -> None:
        self._recordings, self._load, self._started = recordings, load, time.monotonic()
        self._bar.start()
        self._bar.update(self._task, description=f"0/{recordings:,} {self._things}", total=load or 1)

    def advanced(self, recordings: int, load: float, audio_seconds: float) -> None:
        self._done += recordings
        self._load_done += load
        self._audio_seconds += audio_seconds
        now = time.monotonic()
        elapsed = now - self._started
        done = f"{self._done:,}/{self._recordings:,} {self._things}"
        pace = f"{self._audio_seconds / elapsed:.1f}x real time"
        if self._load_done:
            pace += f", {duration(elapsed * max(self._load / self._load_done - 1, 0))} left"
        self._bar.update(self._task, description=done, completed=self._load_done, pace=pace)
        if not err.is_terminal and (now - self._logged > _LOG_EVERY_S or self._done == self._recordings):
            err.print(f"{done}, {pace}")
            self._logged = now
