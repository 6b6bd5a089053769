"""What a run will cost, from a few headers and a short trial of the method on this machine."""

import math
import os
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any

from rcscme.blocks.joining import plan_blocks
from rcscme.channels.limits import check_recording
from rcscme.errors import InputError
from rcscme.flows.formatting import duration, size
from rcscme.flows.metering import DISK_BLOCK, READING, channels_used, time_scoring, try_method
from rcscme.flows.plan import Plan, forecast
from rcscme.meetings.schedule import Schedule
from rcscme.metrics.recognition import BUNDLED
from rcscme.metrics.sdr import SCORE_NAMES
from rcscme.storage import files
from rcscme.storage.audio import choose_encoding, open_recording
from rcscme.storage.cuts import TURNS, Schedules, cut_of, own_turn
from rcscme.storage.output.ledger import Ledger
from rcscme.tasks.job import Item, Job

HEADERS = 16
HEADERS_PATIENCE_S = 2  # opening a lossy file decodes it
FORECAST_SAMPLE = 200
TRIAL_SHARE = 0.03  # of the audio, but 1 s at least
LONGEST_TRIAL_S = 48
SMALL_RUN_S = 600  # of audio; such a run takes the last trial's figures and times no scores, to start at once
_USUAL_BYTES_A_SECOND = 128_000
_SAMPLE_BYTES = {"pcm16": 2, "pcm24": 3, "float": 4}


@dataclass(frozen=True)
class Cost:
    audio_seconds: float = 0
    core_seconds: float = 0  # of enhancing
    output_bytes: float = 0
    output_files: int = 0
    cache_bytes: float = 0
    cache_files: int = 0  # folders included, as each takes an inode
    scoring_seconds: float = 0
    untimed: str = ""  # the scoring that is not in it

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(*(own + added for own, added in zip(astuple(self), astuple(other), strict=True)))

    def __str__(self) -> str:
        time = f"{_hours(self.core_seconds + self.scoring_seconds)} core-hours"
        time += f" ({_hours(self.scoring_seconds)} of them for scoring)" if self.scoring_seconds else ""
        time += f", not counting {self.untimed}" if self.untimed else ""
        return (
            f"Estimate for {duration(self.audio_seconds)} of audio: {time}; "
            f"output {_amount(self.output_bytes, self.output_files)}; "
            f"cache {_amount(self.cache_bytes, self.cache_files)}."
        )


def _hours(seconds: float) -> str:
    hours = seconds / 3600
    return f"{hours:,.0f}" if hours >= 10 else f"{hours:.2g}" if hours >= 0.01 else "under 0.01"


def _amount(total_bytes: float, count: int) -> str:
    return f"{size(total_bytes)} in {count:,} file{'s' * (count != 1)}"


@dataclass(frozen=True)
class _Header:
    item: Item
    seconds: float
    load: float  # channels times samples of all its blocks
    load_a_second: float
    blocks: int
    output_bytes: float


def estimate_cost(plan: Plan, ledger: Ledger, remember: bool, least_trial_s: float = 0) -> Cost | None:
    """Of the pending recordings. None if nothing of their work can be measured.

    A run that is about to start sets `remember`.
    """
    by_cut, undiarised = defaultdict[tuple[str, bool], list[Item]](list), {x.id for x in plan.undiarised}
    for item in plan.pending:
        is_whole = item.recording.id in undiarised
        by_cut[TURNS if is_whole else cut_of(item.recording), is_whole].append(item)
    total, sampled = Cost(), list[_Header]()
    for (cut, is_whole), items in by_cut.items():
        part = replace(plan, job=replace(plan.job, cut=cut), pending=items)
        part.undiarised = plan.undiarised if is_whole else {}
        if headers := list(_headers(part)):
            total += _enhancing(part, headers, ledger, remember, least_trial_s)
            sampled += headers
    if sampled and plan.job.reaches("evaluation"):
        total += _scoring(plan, sampled, total.audio_seconds, remember and total.audio_seconds < SMALL_RUN_S)
    if undiarised:
        total = replace(total, untimed=" or ".join(filter(None, ["the diarisation", total.untimed])))
    return total if total.core_seconds or total.scoring_seconds else None


def _enhancing(
    plan: Plan, headers: Sequence[_Header], ledger: Ledger, remember: bool, least_trial_s: float
) -> Cost:
    """Of recordings that are all cut alike."""
    job, count = plan.job, len(plan.pending)
    scale = sum(map(_weight, plan.pending)) / sum(_weight(header.item) for header in headers)
    seconds, load = (scale * sum(getattr(header, name) for header in headers) for name in ("seconds", "load"))
    blocks = max(count, round(count * sum(header.blocks for header in headers) / len(headers)))
    # A user's own method, like their own recogniser, is called only by the workers.
    if job.own_method or not (unfinished := sum(not item.finished for item in plan.pending)):
        return Cost(seconds)
    if job.cut == TURNS:
        blocks, heard = _chunks_of_wholes(plan, seconds) if plan.undiarised else _chunks(plan)
        load = heard * sum(header.load_a_second for header in headers) / len(headers)

    fact = f"trial of {job.method} on {job.cut}, {job.keep}, until {job.until}"
    trial = ledger.fact(fact) if seconds < SMALL_RUN_S and not least_trial_s else None
    length = min(max(TRIAL_SHARE * seconds, least_trial_s, 1), LONGEST_TRIAL_S)
    trial = trial or try_method(job, [header.item.recording for header in headers], length)
    if trial is None:
        return Cost(seconds)
    if remember:
        ledger.note_fact(fact, trial)
    sample = plan.pending[:: math.ceil(count / FORECAST_SAMPLE)]
    due = {stage: number / len(sample) for stage, number in forecast(plan, ledger, sample).items()}
    due[READING] = unfinished / count

    def total(measure: str) -> float:
        return sum(due.get(stage, 0) * measured[measure] for stage, measured in trial.items())

    new = sum(not item.earlier_audio for item in plan.pending) * job.reaches("audio")
    return Cost(
        audio_seconds=seconds,
        core_seconds=load * total("seconds"),
        output_bytes=scale * sum(header.output_bytes for header in headers) * new / count
        + new * DISK_BLOCK / 2,
        output_files=new,
        cache_bytes=load * total("growing_bytes") + blocks * total("fixed_bytes"),
        cache_files=round(blocks * total("files")),
    )


def _chunks(plan: Plan) -> tuple[int, float]:
    """How many the pending turns share, and their seconds. A meeting is taken to end with its last turn."""
    schedules, needed = Schedules(plan.job.settings.turns), dict[object, tuple[Schedule, set[int]]]()
    for item in plan.pending:
        schedule = schedules.of(item.recording)
        _, indices = needed.setdefault(item.recording.sources, (schedule, set()))
        indices.update(piece.chunk for piece in schedule.pieces(own_turn(item.recording)))
    seconds = 0.0
    for schedule, indices in needed.values():
        end = max(turn.end for turn in schedule.turns)
        seconds += sum(max(min(high, end) - low, 0) for low, high in map(schedule.window, indices))
    return sum(len(indices) for _, indices in needed.values()), seconds


def _chunks_of_wholes(plan: Plan, seconds: float) -> tuple[int, float]:
    """The same before the turns are known, as if somebody always spoke."""
    turns, count = plan.job.settings.turns, len(plan.pending)
    chunks = count * math.ceil(seconds / count / turns.stretch_s)
    return chunks, seconds + (chunks - count) * 2 * turns.context_s


def _scoring(plan: Plan, headers: Sequence[_Header], seconds: float, in_a_hurry: bool) -> Cost:
    """As if no score were cached. The user's own recogniser is called only by the workers."""
    job, scorers = plan.job, plan.job.scorers
    is_own = scorers.recogniser not in (None, BUNDLED)
    timed = replace(job, scorers=replace(scorers, recogniser=None)) if is_own else job
    pace = None if in_a_hurry else time_scoring(timed, [header.item.recording for header in headers])
    # Each judge has a store for the output and one for the microphone. A store of scores has a variable each.
    counts = [0] * 2 * (bool(scorers.recogniser) + scorers.dnsmos) + [len(SCORE_NAMES)] * job.scored
    if scorers and job.keep != "lean":
        counts.append(len(SCORE_NAMES) * job.scored + 5 * bool(scorers.recogniser) + 2 * scorers.dnsmos)
    stored = len(plan.pending) * sum(1 if job.stage_cache.packed else 2 + 3 * count for count in counts)
    untimed = "the scoring" if pace is None else "your recogniser" * is_own
    return Cost(
        cache_bytes=stored * DISK_BLOCK,
        cache_files=stored,
        scoring_seconds=seconds * (pace or 0),
        untimed=untimed,
    )


def check_space(cost: Cost, job: Job) -> None:
    """Refuse a run that its disks cannot hold. Object stores and users' quotas cannot be asked."""
    needs: dict[int, list[Any]] = {}
    for location, *amounts in (
        (job.output, cost.output_bytes, cost.output_files),
        (job.cache, cost.cache_bytes, cost.cache_files),
    ):
        folder = location.removeprefix("file://")
        if not files.is_url(folder):
            while not os.path.exists(folder):
                folder = os.path.dirname(folder)
            _, *before = needs.get(device := os.stat(folder).st_dev, (folder, 0, 0))
            needs[device] = [folder, *map(sum, zip(before, amounts, strict=True))]
    for folder, needed_bytes, needed_files in needs.values():
        disk = os.statvfs(folder)
        # A file system with no limit gives 0 as its total.
        if disk.f_blocks and needed_bytes > (free := disk.f_bavail * disk.f_frsize):
            shortage = f"about {size(needed_bytes)} on the disk of {folder}, which has {size(free)} free"
        elif disk.f_files and needed_files > disk.f_favail:
            shortage = (
                f"about {needed_files:,} inodes on the disk of {folder}, which has {disk.f_favail:,} free"
            )
        else:
            continue
        cure = (
            "Even with --keep lean it does not fit: free" if job.keep == "lean" else "Use --keep lean, free"
        )
        raise InputError(
            f"This run needs {shortage}. {cure} some space, or put -o or --cache on another disk. "
            "If the cache already holds this audio's stages, --no-space-check starts the run all the same."
        )


def _weight(item: Item) -> float:
    """About its seconds, from what the listing told."""
    start, end = item.recording.start or 0.0, item.recording.end
    return max(item.size / _USUAL_BYTES_A_SECOND if end is None else end - start, 1e-3)


def _headers(plan: Plan) -> Iterator[_Header]:
    """Of recordings that are evenly spread from the shortest to the longest, the middle ones first."""
    job, deadline = plan.job, time.monotonic() + HEADERS_PATIENCE_S
    # A manifest's command is run once, when its audio is needed.
    usable = [item for item in plan.pending if not any(each.is_command for each in item.recording.sources)]
    usable.sort(key=_weight)
    count = min(HEADERS, len(usable))
    for place in sorted(range(count), key=lambda place: abs(place - count // 2)):
        item = usable[(2 * place + 1) * len(usable) // (2 * count)]
        try:
            with open_recording(item.recording, job.settings.blocks.context_s) as reader:
                check_recording(reader.length, reader.channels, reader.sample_rate, job.settings)
        except Exception:  # the run reports the cause
            continue
        spans = plan_blocks(reader.length, reader.sample_rate, job.settings.blocks)
        kept, channels = reader.keep.stop - reader.keep.start, channels_used(job, reader.channels)
        wanted = job.settings.output
        width = _SAMPLE_BYTES[choose_encoding(wanted.format, wanted.encoding, reader.encoding)]
        written = kept * width * (channels if job.settings.audio.all_channels else 1)
        load = channels * sum(span.stop - span.start for span in spans)
        yield _Header(
            item, kept / reader.sample_rate, load, channels * reader.sample_rate, len(spans), written
        )
        if time.monotonic() > deadline:
            return
