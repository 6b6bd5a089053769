"""Who speaks when in a whole recording: its windows, their links, and the turns."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rcscme.algorithms.stft import framing
from rcscme.channels.limits import check_recording
from rcscme.channels.reader import BlockReader
from rcscme.diarisation.activity import find_activity
from rcscme.diarisation.linking import link
from rcscme.diarisation.segments import gather
from rcscme.diarisation.windows import FRAMES, WindowSpeech, plan_windows, runs, window_step
from rcscme.errors import InputError
from rcscme.meetings.tracks import SlidingReader
from rcscme.meetings.turns import Turn
from rcscme.settings import Settings
from rcscme.signals import MONO, ONE_CHANNEL
from rcscme.steps import axes, run_steps, step_result

LINKING_VERSION = 1  # raise it when the same windows give other turns
MOST_SPEAKERS = 100
SPEAKERS_ALONE = "--speakers is the number of talkers that --diarise is to find. Add --diarise, or drop it."
NO_SPEECH = "no talker was found, so there are no turns"


@step_result
class Diarisation:
    activity: np.ndarray = axes("talker", "frame")  # true while the talker has a turn
    talker: np.ndarray = axes("talker")  # numbers from 1, in the order in which they first speak
    frame: np.ndarray = axes("frame")  # seconds, at the frame's start
    seconds: float  # of the recording
    notes: tuple[str, ...] = ()
    channel_notes: tuple[str, ...] = ()  # what the checks of the input found

    def turns(self) -> list[Turn]:
        """The turns in the order of their starts, with times in whole hundredths of a second."""
        edges = np.floor(np.append(self.frame, self.seconds) * 100 + 1e-6) / 100
        return sorted(
            Turn(float(edges[run.start]), float(edges[run.stop]), f"speaker{talker}")
            for talker, active in zip(self.talker.tolist(), self.activity, strict=True)
            for run in runs(active, 1)
        )


def checked_speakers(speakers: Any) -> int | None:
    """The number of talkers as a caller gave it, or an `InputError`."""
    if speakers is None:
        return None
    if (
        isinstance(speakers, bool)
        or not isinstance(speakers, numbers.Integral)
        or not 1 <= int(speakers) <= MOST_SPEAKERS
    ):
        raise InputError(
            f"The number of speakers is {speakers!r}, not a whole number from 1 to {MOST_SPEAKERS}. "
            "Leave it out to have the talkers counted."
        )
    return int(speakers)


def diarise_recording(
    read: Callable[[int, int], np.ndarray],
    shape: tuple[int, int],
    sample_rate: int,
    settings: Settings,
    speakers: int | None = None,
    file_channels: Sequence[int] = (),
) -> Diarisation:
    """Find the turns of a (sample, channel) recording, which `read(start, stop)` gives by windows."""
    check_recording(*shape, sample_rate, settings)
    reader = BlockReader(SlidingReader(read), *shape, sample_rate, settings, file_channels)
    step = window_step(settings)
    found = [run_steps(step, reader.block(window.heard)) for window in plan_windows(shape[0], sample_rate)]
    return link_windows(found, shape[0], sample_rate, speakers)


def link_windows(
    found: Sequence[WindowSpeech], length: int, sample_rate: int, speakers: int | None = None
) -> Diarisation:
    """Link the results of all of `plan_windows` into talkers. The number of `speakers` enters here alone."""
    obstacles = {each.obstacle for each in found}
    if "" not in obstacles and obstacles & {MONO, ONE_CHANNEL}:
        raise InputError(
            "The recording has only one usable channel, but finding the talkers takes at least 2. "
            "Give the turns from another diariser with --rttm."
        )
    shift, rows = framing(FRAMES, sample_rate)[1], []
    frames = -(-length // shift)
    if any(len(each.segments) for each in found):
        segments = gather(plan_windows(length, sample_rate), found, shift)
        rows = list(find_activity(segments, link(segments, speakers), frames))
    activity = np.array(sorted(filter(np.any, rows), key=np.argmax), bool).reshape(-1, frames)

    notes, channel_notes = [], tuple(dict.fromkeys(note for each in found for note in each.notes))
    if obstacles & {MONO, ONE_CHANNEL}:
        notes.append("no turns could be found where only one channel was usable")
    if not len(activity):
        notes.append(NO_SPEECH)
    elif speakers and len(activity) < speakers:
        notes.append(f"only {len(activity)} of the {speakers} talkers could be told apart")
    talkers, times = np.arange(len(activity)) + 1, np.arange(frames) * shift / sample_rate
    return Diarisation(activity, talkers, times, length / sample_rate, tuple(notes), channel_notes)
