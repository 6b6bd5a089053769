"""The comparison flow: one ordinary run of the sample for each variant, on the same workers and cache.

The variants take turns, so that each finds the stages of the earlier ones in the cache.
"""

import contextlib
import functools
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from prefect import State, flow
from prefect.states import Completed, Failed

from rcscme.errors import InputError
from rcscme.flows.compare.comparison import Comparison, VariantRun
from rcscme.flows.compare.outputs import write_outputs
from rcscme.flows.compare.trial import Trial
from rcscme.flows.diarisation import recall_turns
from rcscme.flows.enhance import enhance_pending, worker_needs
from rcscme.flows.estimate import estimate_cost
from rcscme.flows.meetings import diarise_pending, most_batches
from rcscme.flows.plan import RUN_FILE, Plan, find_pending
from rcscme.flows.report import REPORT_FILE
from rcscme.flows.run import Watcher, require_posix, start_run, timestamp
from rcscme.flows.runners.pool import OwnWorkers, Pool, start_workers
from rcscme.flows.runners.record import Record, call_from_command, last_state, prepared
from rcscme.flows.summary import finish_run, read_rows
from rcscme.metrics.scorers import Scorers
from rcscme.steps import digest
from rcscme.storage import files
from rcscme.storage.output.ledger import Ledger, open_ledger
from rcscme.storage.output.lock import claimed, lock_output
from rcscme.tasks.experiment.variants import Variant

_TIMED_S = 24  # of audio. On a shorter excerpt, the timing's noise reorders the variants.

Watch = Callable[[Variant], contextlib.AbstractContextManager[Watcher]]


def compare(trial: Trial, watch: Watch, report: bool = True) -> tuple[Comparison, dict[str, Any]]:
    """Give what was found, and the content of run.json. The flow runs only if there is work to do."""
    require_posix()
    request, variants = trial.request, _Variants(trial, watch, report)
    files.check_writable(request.output, "output folder")
    with lock_output(request.output), claimed(request.output, trial.whole.job.token):
        # These stand only in a folder whose last comparison finished.
        for name in (RUN_FILE, REPORT_FILE):
            files.remove(files.join(request.output, name))
        if variants.first_with_work() is None:
            variants.run(None)
        else:
            names = [variant.name for variant in trial.variants]
            call_from_command(
                compare_methods, variants, corpus=request.corpus, output=request.output, variants=names
            )
    return variants.finish()


@flow(name="rcscme-compare", task_runner=OwnWorkers(), persist_result=False)
def compare_methods(corpus: str, output: str, variants: list[str]) -> Any:
    """Enhance and score a sample of the corpus with each variant. `rcscme compare` prepares and calls it."""
    return last_state(_compare)


def _compare(record: Record) -> State[Any]:
    variants: _Variants = prepared()
    trial, request, plan = variants.trial, variants.trial.request, variants.first_with_work()
    assert plan is not None
    files.check_writable(plan.job.cache, "cache")
    plan.job.stage_cache.create()
    with start_workers(
        request.workers,
        request.cluster,
        record,
        worker_needs(plan, {"output folder": request.output, "cache": plan.job.cache}),
        most_needed=max(len(trial.sample), most_batches(plan)),
        guard=trial.whole.job.check_claim,
        model_bytes=plan.job.scorers.memory_bytes,
    ) as pool:
        variants.run(pool)
    comparison, _ = variants.finish()
    has_failed = any(run.failed for run in comparison.runs.values())
    return (Failed if has_failed else Completed)(message=" ".join(comparison.verdict))


class _Variants:
    """The runs of a comparison's variants."""

    def __init__(self, trial: Trial, watch: Watch, report: bool) -> None:
        self.trial, self._watch, self._report, self._began = trial, watch, report, time.time()
        self._runs: dict[str, VariantRun] = {}
        self.finish = functools.cache(self._finish)
        self.first_with_work = functools.cache(self._first_with_work)

    def _first_with_work(self) -> Plan | None:
        for variant in self.trial.variants:
            plan = self.trial.plan_of(variant)
            with open_ledger(plan.job.output) as ledger:
                recall_turns(plan, ledger)
                find_pending(plan, ledger)
            self.trial = self.trial.with_turns_of(plan)
            if plan.pending or plan.undiarised:
                return plan
        return None

    def run(self, pool: Pool | None) -> None:
        for variant in self.trial.variants:
            began, plan = time.time(), self.trial.plan_of(variant)
            with self._watch(variant) as watcher, start_run(plan, watcher, began) as run:
                hours = _core_hours(self.trial, plan, run.ledger)
                watcher.surveyed(len(plan.ids), len(plan.pending), [])
                if run.has_work:
                    if pool is None:
                        raise InputError("The corpus changed during the comparison. Run it again.")
                    diarise_pending(run, pool)
                    self.trial = self.trial.with_turns_of(plan)
                    enhance_pending(run, pool)
                finish_run(run)
                self._runs[variant.name] = VariantRun(variant, list(read_rows(run)), run.summary, hours)
        self.trial.whole.job.check_claim()
        self.finish()

    def _finish(self) -> tuple[Comparison, dict[str, Any]]:
        comparison, finished = Comparison(self.trial, self._runs), time.time()
        times = {
            "started": timestamp(self._began),
            "finished": timestamp(finished),
            "seconds": round(finished - self._began, 3),
        }
        return comparison, write_outputs(comparison, times, self._report)


def _core_hours(trial: Trial, plan: Plan, ledger: Ledger) -> float | None:
    """Estimate the whole corpus from an empty cache, as for `rcscme run --dry-run`.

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
