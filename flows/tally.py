"""Take in a run's results as they come, and keep only counts in memory."""

from collections import Counter
from typing import Protocol

from rcscme.flows.plan import Plan
from rcscme.storage import files
from rcscme.storage.ledger import Ledger
from rcscme.tasks.job import Outcome


class Watcher(Protocol):
    """Whoever shows a run's progress. Loads are amounts of audio, in any one unit."""

    def surveyed(self, recordings: int, pending: int, notes: list[str]) -> None: ...

    def started(self, recordings: int, load: float) -> None: ...

    def advanced(self, recordings: int, load: float, audio_seconds: float) -> None: ...


class Tally:
    def __init__(self, plan: Plan, ledger: Ledger, started: float) -> None:
        self.plan, self.ledger, self.started = plan, ledger, started
        self.computed: Counter[str] = Counter()  # recordings, by stage
        self.stage_seconds = dict.fromkeys(plan.survey.graph.stages, 0.0)
        self.workers = 0

    def record(self, outcomes: list[Outcome]) -> None:
        for outcome in outcomes:
            entry = outcome.entry
            entry.job = self.plan.job_name
            if entry.row.status == "ok":
                self.computed.update(outcome.computed)
            self._remove_outdated_audio(outcome)
        self.ledger.record([outcome.entry for outcome in outcomes])

    def _remove_outdated_audio(self, outcome: Outcome) -> None:
        """Audio of an earlier input or setting must not pass for this run's."""
        job, row = self.plan.survey.graph.job, outcome.entry.row
        before = self.ledger.entry(row.id)
        if before and before.row.output not in ("", row.output) and job.reaches("audio"):
            files.remove(files.join(job.output, before.row.output))
