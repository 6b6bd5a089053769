"""Time a method and the scores on a little of the corpus, and weigh what would be stored."""

import contextlib
import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from rcscme.channels.limits import MAX_CHANNELS
from rcscme.signals import Block
from rcscme.steps import Step, Store, run_steps
from rcscme.storage.audio import open_recording
from rcscme.storage.cache.keys import block_key
from rcscme.storage.cuts import TURNS, OpenAudio, Place, as_meeting
from rcscme.storage.recording import Recording
from rcscme.tasks.job import Job

DISK_BLOCK = 4096
READING = "reading"  # with the checks of the channels; it comes before the stages, even if they are cached
_WHOLE_BLOCKS_FROM_S = 8  # a shorter trial takes an excerpt, which overstates the time
_LONGEST_BLOCK_S = 60
_SCORED_S, _MOST_SCORED = 18, 4
_MOST_FAILURES = 3

Measures = dict[str, dict[str, float]]


def channels_used(job: Job, channels: int) -> int:
    return min(len(job.settings.input.channels or range(channels)), MAX_CHANNELS)


def try_method(job: Job, recordings: Sequence[Recording], seconds: float) -> Measures | None:
    """By stage: CPU seconds and bytes for a sample of a channel, and further bytes and files for a block."""
    settings, meters, failures = job.settings, list[_Meter](), 0
    longest = settings.turns.stretch_s if job.cut == TURNS else settings.blocks.length_s
    excerpt = None if seconds >= _WHOLE_BLOCKS_FROM_S and longest <= _LONGEST_BLOCK_S else seconds
    for recording in recordings:
        try:
            if not meters:  # this loads the kernels, some of which a very short block does not need
                _measure(job, recording, min(seconds, 4))
            meters.append(_measure(job, recording, excerpt))
        except Exception:  # the run reports the cause
            failures += 1
        if (
            (excerpt and meters)
            or sum(each.seconds for each in meters) >= seconds
            or failures >= _MOST_FAILURES
        ):
            break
    if not meters:
        return None
    load = sum(each.amount for each in meters)
    per = {"seconds": load, "growing_bytes": load, "fixed_bytes": len(meters), "files": len(meters)}
    return {
        stage: {name: sum(each.stages[stage][name] for each in meters) / per[name] for name in per}
        for stage in meters[0].stages
    }


def _measure(job: Job, recording: Recording, excerpt: float | None) -> "_Meter":
    """Measure the recording's first block as a run cuts it, or so many seconds of it."""
    with OpenAudio(recording, job.settings) as audio:
        meter, reader = _Meter(job), audio.reader
        place = audio.parts(recording)[0].place
        if excerpt:
            start = place.start if place.chunk is None else audio.kept(recording).start
            place = Place(start, min(reader.length, start + round(excerpt * reader.sample_rate)))
        block = audio.block(place)
    if job.cut == TURNS and place.chunk is None:
        block = as_meeting(block)
    meter.run(block)
    return meter


def time_scoring(job: Job, recordings: Sequence[Recording]) -> float | None:
    """CPU seconds for a second of audio. The microphone stands in for the output and the reference."""
    spent = seconds = 0.0
    if not job.scored and not job.scorers:
        return 0.0
    for recording in recordings[:_MOST_SCORED]:
        with contextlib.suppress(Exception), open_recording(recording) as reader:  # the run reports the cause
            rate = reader.sample_rate
            heard = reader.read(0, _SCORED_S * rate)
            if not seconds:  # this loads the networks
                _score(job, heard[:rate], rate)
            began = time.process_time()
            _score(job, heard, rate)
            spent, seconds = spent + time.process_time() - began, seconds + len(heard) / rate
        if seconds >= _SCORED_S:
            break
    return spent / seconds if seconds else None


def _score(job: Job, heard: np.ndarray, rate: int) -> None:
    from rcscme.metrics.dnsmos import dnsmos
    from rcscme.metrics.recognition import transcribe
    from rcscme.metrics.sdr import score_stream

    first, last = heard[:, 0], heard[:, -1]
    if job.scored:
        # The noise must be unlike the reference, or some scores are skipped.
        output, mixed = first + last[::-1] / 4, first + first[::-1]
        score_stream(lambda at, to: (output[at:to], first[at:to], mixed[at:to]), len(first), rate)
    for channel in (first, last):  # the output and the microphone are both judged
        if job.scorers.recogniser:
            transcribe(channel, rate, job.scorers.recogniser)
        if job.scorers.dnsmos:
            dnsmos(channel, rate)


class _Meter(Store):
    """Times each step, and weighs what the job would store of it."""

    def __init__(self, job: Job) -> None:
        from rcscme.storage.cache.labels import Labeller

        self._job, self._labeller, self._results = job, Labeller(), dict[Step, Any]()
        self.amount, self.seconds = 0, 0.0  # of the block: channels times samples, and its length
        measures = ("seconds", "growing_bytes", "fixed_bytes", "files")
        self.stages = {stage: dict.fromkeys(measures, 0.0) for stage in (READING, *job.stages)}
        self._clock = time.process_time()

    def run(self, block: Block) -> None:
        length, channels = block.samples.shape
        self.amount, self.seconds = length * channels_used(self._job, channels), length / block.sample_rate
        block_key(block)
        self._clock_in(READING)
        for goal in self._job.goals:
            run_steps(goal, block, self)
        self._results.clear()

    def load(self, step: Step) -> Any:
        return self._results.get(step)

    def save(self, step: Step, result: Any) -> Any:
        from rcscme.storage.cache.stores import pack
        from rcscme.storage.cache.zarr_format import encode

        measured = self.stages[step.stage]
        self._results[step] = result = self._labeller.take(step, result)
        if step in self._job.stored:
            kept = self._job.kept_of(step, self._labeller.dataset(step, result))
            content = encode(kept)
            growing = sum(
                each.nbytes for each in kept.variables.values() if {"frame", "sample"} & set(each.dims)
            )
            parts = [pack(content)] if self._job.stage_cache.packed else list(content.values())
            folders = 0 if self._job.stage_cache.packed else 1 + len(kept.variables)
            on_disk = DISK_BLOCK * (folders + sum(math.ceil(len(part) / DISK_BLOCK) for part in parts))
            measured["growing_bytes"] += growing
            measured["fixed_bytes"] += on_disk - growing
            measured["files"] += len(parts) + folders
        self._clock_in(step.stage)
        return result

    def _clock_in(self, stage: str) -> None:
        before, self._clock = self._clock, time.process_time()
        self.stages[stage]["seconds"] += self._clock - before
