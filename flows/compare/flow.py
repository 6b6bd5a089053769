"""The comparison flow: one ordinary run of the sample for each variant, all on one engine and one cache.

The variants take turns, so that each finds the stages of the earlier ones in the cache.
"""

import contextlib
import functools
import time
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from rcscme.flows.compare.outcome import Outcome, VariantRun
from rcscme.flows.compare.outputs import write_outputs
from rcscme.flows.compare.trial import Trial
from rcscme.flows.compare.variants import Variant
from rcscme.flows.corpus.conclusion import conclude
from rcscme.flows.corpus.cost import estimate_cost
from rcscme.flows.corpus.plan import RUN_FILE, Plan, find_pending
from rcscme.flows.corpus.start import started
from rcscme.flows.corpus.state import Run, Watcher
from rcscme.flows.execution.platforms import require_posix
from rcscme.flows.report import REPORT_FILE
from rcscme.metrics.scorers import Scorers
from rcscme.steps import digest
from rcscme.storage import files
from rcscme.storage.output.ledger import Ledger, open_ledger
from rcscme.storage.output.lock import check_claim, claimed, lock_output

if TYPE_CHECKING:
    from rcscme.flows.execution.engine import Engine

FLOW_NAME = "rcscme-compare"
_TIMED_S = 24  # of audio. On a shorter excerpt, the timing's noise reorders the variants.

Watch = Callable[[Variant], contextlib.AbstractContextManager[Watcher]]


def compare(trial: Trial, watch: Watch, report: bool = True) -> tuple[Outcome, dict[str, Any]]:
    """What was found, and the content of run.json. Prefect and Dask start only if there is work to do."""
    require_posix()
    began, output, token = time.time(), trial.request.output, trial.whole.job.token
    files.check_writable(output, "output folder")
    with lock_output(output), claimed(output, token), contextlib.ExitStack() as stack:
        # These stand only in a folder whose last comparison finished.
        for name in (RUN_FILE, REPORT_FILE):
            files.remove(files.join(output, name))
        engine = _LateEngine(trial, stack)
        runs = {variant.name: _run(trial, variant, engine, watch) for variant in trial.variants}
        if engine.started:
            engine.started.dismiss()
        check_claim(output, token)
        outcome, finished = Outcome(trial, runs), time.time()
        times = {
            "started": _timestamp(began),
            "finished": _timestamp(finished),
            "seconds": round(finished - began, 3),
        }
        summary = write_outputs(outcome, times, report)
        if engine.started:
            has_failed = any(run.failed for run in runs.values())
            engine.started.record.end("Failed" if has_failed else "Completed", " ".join(outcome.verdict))
    return outcome, summary


class _LateEngine:
    """Starts with the first variant that has work, and serves the later ones too."""

    def __init__(self, trial: Trial, stack: contextlib.ExitStack) -> None:
        self._trial, self._stack = trial, stack
        self.started: Engine | None = None

    def carry_out(self, run: Run, watcher: Watcher) -> None:
        from rcscme.flows.corpus.flow import enhance_pending, readable_by_workers
        from rcscme.flows.execution.engine import start_engine

        trial, request = self._trial, self._trial.request
        if self.started is None:
            shown = {"corpus": request.corpus, "output": request.output, "sample": len(trial.sample)}
            engine = start_engine(
                request.workers,
                request.cluster,
                most_needed=len(trial.sample),
                readable=readable_by_workers(run.plan),
                writable={"output folder": request.output, "cache": run.job.cache},
                flow=(FLOW_NAME, shown | {"variants": [variant.name for variant in trial.variants]}),
                guard=functools.partial(check_claim, request.output, trial.whole.job.token),
                scorers=run.job.scorers,
            )
            self.started = self._stack.enter_context(engine)
        enhance_pending(self.started, run, watcher)


def _run(trial: Trial, variant: Variant, engine: _LateEngine, watch: Watch) -> VariantRun:
    began, plan = time.time(), trial.plan_of(variant)
    with watch(variant) as watcher, started(plan) as (ledger, progress):
        hours = _core_hours(trial, plan, ledger)
        watcher.surveyed(len(plan.ids), len(plan.pending), [])
        run = Run(plan, ledger, began, progress)
        if plan.pending:
            engine.carry_out(run, watcher)
        run.check_claim()
        conclude(run)
        return VariantRun(variant, list(ledger.rows(plan.ids)), run.summary, hours)


def _core_hours(trial: Trial, plan: Plan, ledger: Ledger) -> float | None:
    """For the whole corpus from an empty cache, estimated as for `rcscme run --dry-run`.

    The variant's own time on the sample would not do, since it found stages of the others in the cache.
    """
    whole = trial.whole
    fact = f"core-hours {digest(plan.job.method, plan.job.settings, len(whole.corpus.recordings))}"
    if (hours := ledger.fact(fact)) is None:
        with open_ledger(whole.job.output) as empty:  # no run writes into the trial's own folder
            if not whole.pending:
                find_pending(whole, empty)
            unscored = replace(plan.job, scored=False, scorers=Scorers())
            everything = replace(plan, job=unscored, pending=whole.pending)
            cost = estimate_cost(everything, empty, remember=False, least_trial_s=_TIMED_S)
        hours = cost.core_seconds / 3600 if cost else None
        ledger.note_fact(fact, hours)
    return hours


def _timestamp(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds")
