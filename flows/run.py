"""A run in its output folder: take the lock, and book results as they come. Imports no Prefect."""

import contextlib
import sys
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import Any

from rcscme.errors import InputError
from rcscme.flows.diarisation import due_tracks, recall_turns
from rcscme.flows.estimate import check_space, estimate_cost
from rcscme.flows.plan import CUTTINGS, RUN_FILE, InputDigest, Plan, find_pending, forecast, make_plan
from rcscme.flows.shards import hold_folder
from rcscme.settings import Settings
from rcscme.steps import STAGES
from rcscme.storage import files
from rcscme.storage.cache.keys import plain
from rcscme.storage.output.ledger import Entry, Ledger, open_ledger
from rcscme.storage.output.lock import claimed
from rcscme.storage.output.progress import Progress, published
from rcscme.storage.output.rows import Row
from rcscme.storage.output.shards import shard_folders
from rcscme.tasks.job import Finished, Item
from rcscme.tasks.request import Request

OUTDATED = "outdated"
ERRORS_FILE = "errors.log"
_MOST_LOGGED_BYTES = 20 * 2**20
EARLIER_AUDIO = "the audio and scores are an earlier run's, and may not match the settings in run.json"
UNLISTED_AUDIO = "its earlier audio is not listed, because it may not match the input or the labels any more"


class Watcher:
    """Whoever shows a run's progress. Loads are amounts of audio, in any one unit. This one shows nothing."""

    def say(self, line: str) -> None: ...

    def surveyed(self, recordings: int, pending: int, notes: list[str]) -> None: ...

    def started(self, recordings: int, load: float) -> None: ...

    def advanced(self, recordings: int, load: float, audio_seconds: float) -> None: ...


class Run:
    """A plan being carried out. It keeps only counts in memory."""

    def __init__(
        self, plan: Plan, ledger: Ledger, started: float, progress: Progress, watcher: Watcher
    ) -> None:
        self.plan, self.job, self.ledger, self.started = plan, plan.job, ledger, started
        self.progress, self.watcher = progress, watcher
        self.computed: Counter[str] = Counter()  # recordings, by stage
        self.stage_seconds = dict.fromkeys(plan.job.stages, 0.0)
        self.workers, self.has_logged_errors = 0, False
        # Recordings that failed in a run that stops before the audio, and keep an earlier run's row.
        self.failed_beside_audio, self.last_failure = 0, ""
        self.due_tracks, self.track_problems = due_tracks(plan, ledger), list[str]()
        # `finish_run` fills these in.
        self.summary: dict[str, Any] = {}  # as in run.json
        self.first_rows: list[Row] = []
        self.first_failures: list[Row] = []

    @property
    def has_work(self) -> bool:
        return bool(self.plan.undiarised or self.plan.pending or self.due_tracks)

    def plan_turns(self) -> None:
        """Plan again, with the turns that have been found in place of their whole recordings."""
        plan, progress = self.plan, self.progress
        recall_turns(plan, self.ledger)
        find_pending(plan, self.ledger)
        _note_jobs(plan, self.ledger)
        self.job, self.due_tracks = plan.job, due_tracks(plan, self.ledger)
        self.stage_seconds = dict.fromkeys(plan.job.stages, 0.0) | self.stage_seconds
        progress.total, progress.pending = len(plan.ids), len(plan.pending)
        progress.failed_before = plan.failed_before

    def begin_work(self) -> None:
        """Mark the folder as unfinished, just before the first batch."""
        self.refuse_absent_corpus()
        self.tidy()
        self.ledger.note_fact("report", None)
        files.remove(files.join(self.job.records, RUN_FILE))  # it stands only where the last run finished

    def refuse_absent_corpus(self) -> None:
        """Refuse a manifest whose files have all gone, though they were enhanced: that is a missing mount."""
        plan = self.plan
        if len(plan.pending) == len(plan.ids) and not any(item.was_there for item in plan.pending):
            enhanced = (item.recording for item in plan.pending if item.earlier_audio)
            first = next((each.sources[0].location for each in enhanced if each.sources), None)
            if first and plan.state_of(first) is None:
                raise InputError(
                    f"None of the corpus's files can be found, such as {first}, which was enhanced before. "
                    "Check that their storage is mounted. Nothing was changed."
                )

    def tidy(self) -> None:
        """Delete what killed processes had half written, unless the last run finished."""
        self.job.check_claim()
        job, output = self.job, Path(self.job.output)
        if job.shard or files.is_url(job.output) or (output / RUN_FILE).exists():  # other shards are writing
            return
        for partial in (*output.glob(files.PARTIAL_GLOB), *(output / "audio").rglob(files.PARTIAL_GLOB)):
            with contextlib.suppress(OSError):
                partial.unlink()

    def record(self, settled: Mapping[Item, Finished]) -> None:
        """Write these recordings' rows into the ledger, and their tracebacks into the log file."""
        self.job.check_claim()
        self._log_errors(settled)
        entries = []
        for item, outcome in settled.items():
            for stage, seconds in outcome.seconds.items():
                self.stage_seconds[stage] += seconds
            entry, is_ok = outcome.entry, outcome.entry.row.status == "ok"
            entry.job = item.job_name or self.plan.job_name
            earlier = self._standing(item) if self.job.until != STAGES[-1] else None
            if is_ok:
                self.computed.update(outcome.computed)
            # An entry without a fingerprint is tried again, as its failure was transient.
            if self.job.reaches("audio") and (is_ok or entry.fingerprint):
                self._set_aside(item.earlier_audio, entry.row)
            if earlier and is_ok:
                self._keep_later_stages(earlier, entry)
            elif earlier and not self.job.reaches("audio"):
                self.failed_beside_audio += 1
                self.last_failure = f"{entry.row.id}: {entry.row.message}"
                continue
            elif is_ok and item.earlier_audio and not self.job.reaches("audio"):
                entry.row.message = "; ".join(filter(None, [UNLISTED_AUDIO, entry.row.message]))
            entries.append(entry)
        self.ledger.record(entries)
        self.progress.count(outcome.entry.row for outcome in settled.values())

    def _log_errors(self, settled: Mapping[Item, Finished]) -> None:
        now = timestamp(time.time())
        logged = (
            f"{now} {item.recording.id}\n{text}\n"
            for item, each in settled.items()
            for text in each.tracebacks
        )
        if added := "".join(logged).encode(errors="backslashreplace"):
            location = files.join(self.job.records, ERRORS_FILE)  # an object store cannot append
            earlier = files.read_bytes(location) if files.state(location) else b""
            files.write_bytes(location, (earlier + added)[-_MOST_LOGGED_BYTES:])
            self.has_logged_errors = True

    def _standing(self, item: Item) -> Entry | None:
        """Give the entry of audio that an earlier run finished from the same input."""
        earlier = self.ledger.entry(item.recording.id)
        if earlier is None or earlier.row.output not in item.earlier_audio:
            return None
        if self.job.reaches("audio"):  # it has just been written again
            return earlier if earlier.source == item.source else None
        if earlier.source != item.source and not self._only_cut_otherwise(item, earlier):
            return None
        state = files.state(files.join(self.job.output, earlier.row.output))
        return earlier if state and state.stamp == earlier.output_stamp else None

    def _only_cut_otherwise(self, item: Item, earlier: Entry) -> bool:
        states = self.plan.states_of(item.recording)
        return any(each.source_of(item.recording, states)[0] == earlier.source for each in self._digests)

    @cached_property
    def _digests(self) -> list[InputDigest]:
        """One for each of this folder's runs. The first release noted none, so the defaults stand in."""
        noted = self.ledger.fact(CUTTINGS) or ()
        return [InputDigest(Settings()), *(InputDigest(Settings().updated(each)) for each in noted)]

    def _keep_later_stages(self, earlier: Entry, entry: Entry) -> None:
        """Keep finished audio listed after a run that stops early, with its scores if it is unchanged."""
        is_alike, row = self._made_alike(earlier, entry), earlier.row
        if not self.job.reaches("audio"):
            entry.output_stamp, entry.row = earlier.output_stamp, row
            if not is_alike and EARLIER_AUDIO not in row.message:
                row.message = "; ".join(filter(None, [EARLIER_AUDIO, row.message]))
        # A job that stopped before the audio may carry the scores of other settings, but never their key.
        is_scored = row.is_evaluated and (earlier.evaluation or self._reached_audio(earlier))
        if is_scored and is_alike and (earlier.blocks, row.output) == (entry.blocks, entry.row.output):
            entry.evaluation, entry.row = earlier.evaluation, row

    def _reached_audio(self, entry: Entry) -> bool:
        return any(stage == "audio" for _, stage, _ in (self.ledger.fact(entry.job) or {}).get("steps", ()))

    def _made_alike(self, *entries: Entry) -> bool:
        then, now = (self.ledger.fact(entry.job) or {} for entry in entries)
        if "settings" not in then:  # the first release noted only the steps
            return then.get("steps") == now["steps"]
        alike = [(each["method"], Settings().updated(each["settings"])) for each in (then, now)]
        return alike[0] == alike[1]

    def _set_aside(self, earlier_audio: tuple[str, ...], row: Row) -> None:
        """Move earlier audio away. It must not pass for this run's, nor be lost: its input may be gone."""
        output = self.job.output
        for name in set(earlier_audio) - {row.output}:
            aside = name.replace("audio", OUTDATED, 1)
            with contextlib.suppress(FileNotFoundError):
                files.move(files.join(output, name), files.join(output, aside))
                if row.status == "failed":
                    row.message += f" Its earlier audio is now {aside}."


@contextlib.contextmanager
def start_run(plan: Plan, watcher: Watcher, began: float) -> Iterator[Run]:
    """Hold the folder, find the recordings that need work, and estimate its cost."""
    files.check_writable(plan.job.output, "output folder")
    with hold_folder(plan) as ledger, claimed(plan.job.records, plan.job.token):
        recall_turns(plan, ledger)
        find_pending(plan, ledger)
        _note_jobs(plan, ledger)
        if cost := estimate_cost(plan, ledger, remember=True):
            plan.remarks.append(str(cost))
            if plan.request.space_check:
                check_space(cost, plan.job)
        progress = Progress(len(plan.ids), len(plan.pending), plan.failed_before)
        with published(progress, plan.job.records):
            yield Run(plan, ledger, began, progress, watcher)


@contextlib.contextmanager
def start_corpus_run(request: Request, watcher: Watcher) -> Iterator[Run]:
    """Plan a run of a whole corpus, start it, and tell the watcher what was found."""
    require_posix()
    began = time.time()
    with start_run(plan := make_plan(request, watcher.say), watcher, began) as run:
        watcher.surveyed(len(plan.ids), len(plan.pending), [*plan.corpus.notes, *plan.remarks])
        yield run


def dry_run(request: Request) -> tuple[Plan, dict[str, int]]:
    """Give the plan, and how many recordings each stage would compute. Writes nothing."""
    plan = make_plan(request)
    with open_ledger(plan.job.records) as own, open_ledger(plan.job.output) as joint:
        ledger = own if plan.job.records in shard_folders(plan.job.output) else joint
        recall_turns(plan, ledger)
        if plan.undiarised:
            plan.remarks.append(
                f"To diarise: {len(plan.undiarised):,}. Until then, each counts as one recording."
            )
        find_pending(plan, ledger)
        if cost := estimate_cost(plan, ledger, remember=False):
            plan.remarks.append(str(cost))
            try:
                check_space(cost, plan.job)
            except InputError as error:
                plan.shortage = str(error) if request.space_check else ""
        return plan, forecast(plan, ledger)


def _note_jobs(plan: Plan, ledger: Ledger) -> None:
    """Note how the stores are made, so that `open_stage` finds them and computes those that are not kept."""
    job, options = plan.job, plan.request.options
    # The default cache is found from the output folder, so that the two can be moved together.
    own_cache = job.cache == files.join(job.output, "cache")
    for name, job in {plan.job_name: plan.job, **plan.jobs}.items():
        fact = {
            "cache": None if own_cache else job.cache,
            "steps": [(step.name, step.stage, recipe) for step, recipe in job.recipes.items()],
            "method": job.method,
            "cut": job.cut,
            "settings": plain(job.settings),
            "corpus": plan.request.location,
            "diarised": plan.request.diarise,
            "own_method": job.own_method is not None,
            "options": plain(options) | {"rttm": options.rttm and files.absolute(options.rttm)},
        }
        ledger.note_fact(name, fact)
    # By these, a later run with --until tells changed settings from a changed input.
    own = {name: plain(getattr(plan.job.settings, name)) for name in InputDigest.SECTIONS}
    if own not in (known := ledger.fact(CUTTINGS) or []):
        ledger.note_fact(CUTTINGS, [*known, own])


def timestamp(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="seconds")


def require_posix() -> None:
    if sys.platform == "win32":
        raise InputError(
            "This command needs Linux or macOS: its workers and locks do not work on Windows. "
            "Run it under WSL (`wsl --install`)."
        )
