"""Diarise a whole recording through the stage cache, or a share of its windows. Imports no Prefect."""

import time
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from rcscme.diarisation.talkers import LINKING_VERSION, link_windows
from rcscme.diarisation.windows import Window, WindowSpeech, plan_windows, window_step
from rcscme.settings import Settings
from rcscme.steps import Step, digest, in_order, recipe_keys, run_steps
from rcscme.storage import files
from rcscme.storage.cache.found_turns import DIARISATION, FoundTurns
from rcscme.storage.cache.keys import block_key, store_key
from rcscme.storage.cuts import OpenAudio, Place
from rcscme.storage.recording import Recording
from rcscme.tasks.job import Job


@dataclass(frozen=True)
class Meeting:
    """A whole recording to diarise. A long one is first done in shares, which any worker can take."""

    recording: Recording
    speakers: int | None = None
    share: tuple[int, int] | None = None  # which one, from 0, and of how many
    window_keys: tuple[str, ...] = ()  # what its shares gave, so that linking need not read the audio


class Diarised(NamedTuple):
    found: FoundTurns  # empty for a share
    window_keys: tuple[str, ...]
    was_computed: bool  # any window was
    seconds: float


def window_recipe(settings: Settings) -> str:
    step = window_step(settings)
    return recipe_keys(in_order(step))[step]


def diarise_meeting(job: Job, meeting: Meeting) -> Diarised:
    """Find the speech in each window that the cache lacks. Unless this is a share, link all into turns."""
    began, step, recipe = time.perf_counter(), window_step(job.settings), window_recipe(job.settings)
    is_forced, computed = job.forces(step.stage) and not meeting.window_keys, list[str]()
    with OpenAudio(meeting.recording, job.settings) as audio:

        def speech_in(window: Window, known_key: str | None) -> tuple[str, WindowSpeech]:
            if known_key and (stored := _load(job, step, known_key)):
                return known_key, stored
            block = audio.block(Place(window.heard.start, window.heard.stop))
            key = store_key(block_key(block), recipe)
            if is_forced or (result := _load(job, step, key)) is None:
                computed.append(key)
                result = _save(job, step, key, run_steps(step, block), is_forced)
            return key, result

        length, rate = audio.reader.length, audio.reader.sample_rate
        windows, (share, shares) = plan_windows(length, rate), meeting.share or (0, 1)
        windows = windows[len(windows) * share // shares : len(windows) * (share + 1) // shares]
        known = dict(enumerate(meeting.window_keys if len(meeting.window_keys) == len(windows) else ()))
        results = [speech_in(window, known.get(number)) for number, window in enumerate(windows)]

    keys, found = tuple(key for key, _ in results), FoundTurns()
    if meeting.share is None:
        link = Step(
            DIARISATION, DIARISATION, link_windows, settings={"speakers": meeting.speakers}, slow=True
        )
        key = digest(keys, LINKING_VERSION, meeting.speakers)
        if job.forces(step.stage) or (linked := _load(job, link, key)) is None:
            linked = link_windows([speech for _, speech in results], length, rate, meeting.speakers)
            _save(job, link, key, linked, job.forces(step.stage))
        cache = None if job.cache == files.join(job.output, "cache") else job.cache
        found = FoundTurns(tuple(linked.turns()), linked.notes, key, cache)
    return Diarised(found, keys, bool(computed), time.perf_counter() - began)


def _load(job: Job, step: Step, key: str) -> Any:
    from rcscme.storage.cache.labels import Labeller

    dataset = job.stage_cache.load(DIARISATION, key)
    return None if dataset is None else Labeller().result(step, dataset)


def _save(job: Job, step: Step, key: str, result: Any, overwrite: bool) -> Any:
    """Store a result, and return it as `_load` would."""
    from rcscme.storage.cache.labels import Labeller

    labeller, alone = Labeller(), replace(step, stage=DIARISATION, inputs=())
    result = labeller.take(alone, result)
    job.stage_cache.save(DIARISATION, key, labeller.dataset(alone, result), replace=overwrite)
    return result
