"""Decide which recordings need work. Reads no audio and imports no Prefect."""

import dataclasses
import re
import time
from collections import Counter
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, field
from typing import Any

from rcscme import __version__
from rcscme.settings import MicrophoneSettings, Settings
from rcscme.steps import STAGES, digest, missing_steps
from rcscme.storage import files
from rcscme.storage.audio import decoding_marks
from rcscme.storage.cache.found_turns import FoundTurns
from rcscme.storage.cache.stores import StageCache
from rcscme.storage.cuts import TURNS, Schedules, cut_of
from rcscme.storage.output.ledger import Entry, Ledger
from rcscme.storage.recording import Corpus, Recording, Source
from rcscme.tasks.job import OUTPUT_VERSION, SCORES_VERSION, Item, Job
from rcscme.tasks.request import Request, Survey, audio_of, survey

RUN_FILE = "run.json"
CUTTINGS = "cuttings"  # the ledger's fact that lists the settings of each `InputDigest` so far
_UNCHECKED_RELEASE = "0.1.0"
_HASTY_RELEASES = ("0.2.0",)  # they could take a passing noise for clock drift


@dataclass
class Plan(Survey):
    """A request checked against its corpus. Making one writes nothing, and `find_pending` completes it."""

    job_name: str = ""
    jobs: dict[str, Job] = field(default_factory=dict)  # by name, as they suit the recordings
    ids: list[str] = field(default_factory=list)  # of the recordings that get a row
    pending: list[Item] = field(default_factory=list)
    deferred: int = 0
    failed_before: int = 0  # and not to be tried again
    shortage: str = ""  # why a dry run's disks could not hold the run
    remarks: list[str] = field(default_factory=list)  # for whoever starts the run
    # With --diarise: the uncut corpus, the turns so far by id, and the rest with `FoundTurns.source` to be.
    wholes: Corpus | None = None
    found: dict[str, FoundTurns] = field(default_factory=dict)
    undiarised: dict[Recording, str] = field(default_factory=dict)


class InputDigest:
    """Hashes a recording's files, with the settings that decide which of their samples reach the steps."""

    SECTIONS = ("blocks", "microphones", "turns")

    def __init__(self, settings: Settings) -> None:
        # The defaults stay out of the fingerprint, which the last release made without them.
        checks = [settings.microphones] if settings.microphones != MicrophoneSettings() else []
        self._digest, self._schedules = digest(settings.blocks, *checks), Schedules(settings.turns)

    def source_of(self, recording: Recording, states: list[files.FileState | None]) -> tuple[str, range]:
        """Give the digest of its files and of how they are cut, and its chunks if it is a labelled turn."""
        chunks, guidance = self._schedules.guidance(recording)
        stamps = [state and state.stamp for state in states]
        return digest(self._digest, repr(recording), stamps, *decoding_marks(recording), *guidance), chunks


def make_plan(request: Request, say: Callable[[str], None] | None = None) -> Plan:
    """Survey the corpus, and keep this shard's recordings. With `say`, fetch the recogniser's model."""
    plan = Plan(**vars(survey(request, say)))
    corpus = plan.corpus
    if request.shard:
        shard, shards = request.shard_numbers()
        own = [recording for recording in corpus.recordings if _shard_of(recording, shards) == shard]
        plan.corpus = dataclasses.replace(corpus, recordings=own)
    plan.wholes = plan.corpus if request.diarise else None
    return plan


def find_pending(plan: Plan, ledger: Ledger) -> None:
    plan.ids, plan.pending, plan.deferred, plan.failed_before = [], [], 0, 0
    job, state_of, cache = plan.job, plan.state_of, StageCache(plan.job.cache)
    output_state_of = files.StateLookup()  # listed anew, now that the folder is locked
    identity, inputs = cache.identity(), InputDigest(job.settings)
    names = {id(job): _job_names(job, identity)}
    plan.job_name = names[id(job)][0]
    unchecked = resampled = 0
    outdated = Counter[tuple[str, str]]()  # by the earlier job and this one
    for recording in plan.corpus.recordings:
        sources = plan.states_of(recording)
        reference = plan.references.find(recording) if job.reaches("evaluation") else None
        reference_state = state_of(reference) if reference else None
        written = audio_of(recording.id, job.output, output_state_of)
        if still_arriving([*sources, reference_state], plan.request.settle_s):
            plan.deferred += 1
            continue
        plan.ids.append(recording.id)
        own = job.suited_to(recording)
        if id(own) not in names:
            names[id(own)] = _job_names(own, identity)
        name, same_audio = names[id(own)]
        plan.jobs[name] = own
        # All that decides the audio belongs in `source` or in the job's name. The rest decides only scores.
        source, chunks = inputs.source_of(recording, sources)
        scoring = [
            reference,
            reference_state and reference_state.stamp,
            *job.scorers.depend_on(recording.text, recording.language),
        ]
        known = all(map(shows_changes, recording.sources, sources))
        fingerprint = digest(name, source, *scoring) if known else ""
        entry = ledger.entry(recording.id) if known and not job.forces("audio") else None
        if entry and entry.version in _HASTY_RELEASES and re.search("(out of|in) step", entry.row.message):
            entry, resampled = None, resampled + 1
        if entry and entry.source == source and entry.job not in same_audio and entry.row.output:
            outdated[entry.job, name] += 1
        if entry and not (
            entry.source == source and entry.job in same_audio and _stands(entry, written, own, cache)
        ):
            entry = None
        if job.rerun or entry is None or entry.fingerprint != fingerprint:
            size = sum(state.size for state in sources if state)
            finished = dataclasses.replace(entry, seals=[]) if entry and entry.row.output else None
            plan.pending.append(
                Item(recording, reference, size, source, fingerprint, tuple(written), finished, name, chunks)
            )
        elif entry.row.status == "failed":
            plan.failed_before += 1
        elif entry.version == _UNCHECKED_RELEASE:
            unchecked += 1
    if job.until != STAGES[-1] and any(job.until not in own.stages for own in plan.jobs.values()):
        plan.remarks.append(
            f"{job.method} has no stage {job.until} for {'some of ' * (job.until in job.stages)}these "
            "recordings, so they stop at the last stage before it."
        )
    if changed := sum(
        n for (then, now), n in outdated.items() if _maths_changed(ledger.fact(then), plan.jobs[now])
    ):
        cause = (
            "its module has been edited" if job.own_method else f"rcscme {__version__} corrects its results"
        )
        plan.remarks.append(
            f"{changed:,} finished recordings are computed again with {job.method}, because {cause}. Their "
            "unchanged stages come from the cache."
        )
    if resampled:
        plan.remarks.append(
            f"{resampled:,} finished recordings are checked again, because an earlier rcscme corrected their "
            "clocks, and could take a passing noise for drift."
        )
    if unchecked:
        plan.remarks.append(
            f"rcscme {_UNCHECKED_RELEASE} finished {unchecked:,} of these recordings, and did not check "
            "for clock drift or processed channels. --rerun audio checks them, and reuses the stages of "
            "healthy ones."
        )


def _maths_changed(earlier: dict[str, Any] | None, job: Job) -> bool:
    """Tell whether an earlier job made other audio from the same method and settings."""
    if not earlier or not job.reaches("audio"):
        return False
    recipes = {recipe for _, _, recipe in earlier["steps"]}
    if "settings" not in earlier:  # the first release noted only the steps, so its settings are known by them
        shared = [
            recipe in recipes for step, recipe in job.recipes.items() if step.stage in ("stft", "ilrma", "em")
        ]
        return all(shared) and job.recipes[job.last] not in recipes
    is_alike = earlier["method"] == job.method and Settings().updated(earlier["settings"]) == job.settings
    return is_alike and job.recipes[job.last] not in recipes


def _job_names(job: Job, cache_identity: str | None) -> tuple[str, set[str]]:
    """Give the job's name, and those of all jobs that differ from it only in their scores."""
    stored = [job.recipes[step] for step in job.storable]  # so that going lean leaves finished work alone

    def name(scored: bool, stages: list[str]) -> str:
        versions = [OUTPUT_VERSION, scored and SCORES_VERSION]
        return digest(stored, job.settings.output, stages, versions, cache_identity)

    maths = [stage for stage in job.stages if stage != "evaluation"]
    alike = {name(scored, stages) for scored in (False, True) for stages in (maths, [*maths, "evaluation"])}
    return name(job.scored, job.stages), alike


def forecast(plan: Plan, ledger: Ledger, items: Sequence[Item] | None = None) -> dict[str, int]:
    """Count for each stage the most recordings that would compute it. Audio not hashed yet counts as new."""
    job = plan.job
    counts = dict.fromkeys(job.stages, 0)
    for item in items or plan.pending:
        entry = ledger.entry(item.recording.id)
        stages = set(job.stages) & set(job.suited_to(item.recording).stages)
        if item.finished:
            stages &= {"evaluation"}
        elif entry and entry.source == item.source and entry.row.status == "ok":
            stages &= {"evaluation"}.union(
                *(_missing_stages(job.suited_to(item.recording), key) for key in entry.blocks)
            )
        for stage in stages:
            counts[stage] += 1
    return counts


def without_stage(plan: Plan, ids: Container[str]) -> Counter[str]:
    """Count for each stage the recordings that have no step in it, as a labelled turn may have no ILRMA."""
    job = plan.job
    suited = (job.suited_to(each) for each in plan.corpus.recordings if each.id in ids)
    return Counter(
        stage for own in suited if own is not job for stage in job.stages if stage not in own.stages
    )


def _missing_stages(job: Job, content: str) -> set[str]:
    missing = missing_steps(job.goals, lambda step: not job.forces(step.stage) and job.holds(content, step))
    return {step.stage for step in missing}


def _stands(entry: Entry, written: dict[str, files.FileState], job: Job, cache: StageCache) -> bool:
    """Tell whether what an earlier run made of the same input with the same steps still holds."""
    if entry.row.status == "failed":
        return entry.version == __version__  # another release may read what this one could not
    output = written.get(entry.row.output)
    if entry.row.output and (output is None or output.stamp != entry.output_stamp):
        return False
    asks_for_stores = job.keep == "all" or not job.reaches("audio")
    if asks_for_stores and any(_missing_stages(job, content) for content in entry.blocks):
        return False
    # A store that is gone was pruned, and the output stands. One that was touched must be checked.
    return cache.remote or not any(cache.is_touched(*sealed) for sealed in entry.seals)


def _shard_of(recording: Recording, shards: int) -> int:
    """Choose by name, so that a growing corpus keeps its shards. A meeting's turns stay together."""
    name = recording.id
    if cut_of(recording) == TURNS:
        name = recording.cut_from or "/".join(recording.sources[0].location.split("/")[-3:])
    return 1 + int(digest(name), 16) % shards


def still_arriving(states: list[files.FileState | None], settle_s: float) -> bool:
    return settle_s > 0 and any(abs(time.time() - state.modified) < settle_s for state in states if state)


def shows_changes(source: Source, state: files.FileState | None) -> bool:
    """Only opening it tells what a command prints, or whether a URL that gave no answer will."""
    return state is not None or not (source.is_command or files.is_url(source.location))
