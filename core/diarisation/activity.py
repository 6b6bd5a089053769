"""Say when each talker has a turn, once their segments are known."""

import numpy as np
import scipy  # it loads `ndimage` on first use

from rcscme.diarisation.linking import Group
from rcscme.diarisation.segments import Segments, weighted_median
from rcscme.diarisation.windows import runs

_AS_DIRECT = 0.75  # of the talker's usual directness; a less direct segment may be half noise
_NAMING_SPEECH = 3.0  # in the units of `Segments.speech`, for a segment to say whose its source is
# Shares of a frame's lowest bins that a talker's vowels hold: in one frame, on average around it, and
# summed over a turn. A short word that nobody talks over sums to about 1.5.
_VOWEL, _VOWELS_AROUND, _VOWELS_IN_TURN = 0.024, 0.008, 0.6
_AROUND_FRAMES = 19
_PAUSE_FRAMES = 30  # a shorter pause stays within a turn
_MARGIN_FRAMES = (8, 6)  # before and after a turn, for its soft beginning and end
_LEAST_FRAMES = 4


def find_activity(segments: Segments, talkers: list[Group], frames: int) -> np.ndarray:
    """Give (talker, frame), true during turns.

    A talker is heard in their segments, and wherever their sources have vowels, as under a louder talker.
    """
    vowels = _vowels(segments, talkers, frames)
    around = scipy.ndimage.uniform_filter1d(vowels, _AROUND_FRAMES, axis=1)
    heard = (vowels > _VOWEL) & (around > _VOWELS_AROUND)
    activity, (before, after) = np.zeros_like(heard), _MARGIN_FRAMES
    for talker, group in enumerate(talkers):
        usual = weighted_median(segments.directness[group], segments.speech[group] + 0.1)
        for index in group[segments.directness[group] > _AS_DIRECT * usual]:
            heard[talker, segments.start[index] + np.flatnonzero(segments.share[index])] = True
        for run in runs(heard[talker], _PAUSE_FRAMES):
            if run.stop - run.start >= _LEAST_FRAMES and vowels[talker, run].sum() >= _VOWELS_IN_TURN:
                activity[talker, max(run.start - before, 0) : run.stop + after] = True
    return activity


def _vowels(segments: Segments, talkers: list[Group], frames: int) -> np.ndarray:
    """Give each frame of a source's vowels to the talker of the source's nearest segment."""
    talker_of = np.full(len(segments.start), -1)
    for talker, group in enumerate(talkers):
        talker_of[group] = talker
    vowels = np.zeros((len(talkers), frames), np.float32)
    for members, first, values in segments.sources:
        named = members[talker_of[members] >= 0]
        if not len(named):
            continue
        speech = segments.speech[named]
        named = named[speech >= min(_NAMING_SPEECH, speech.max()), None]
        at = first + np.flatnonzero(values)
        nearest = np.maximum(segments.start[named] - at, at - segments.stop[named]).argmin(0)
        vowels[talker_of[named[nearest, 0]], at] += values[at - first]
    return vowels
