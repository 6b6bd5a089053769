"""Weigh whether two pieces of speech are by one talker.

Evidence is a log likelihood ratio, above 0 for one talker and below for two, so that the cues add up. The
spreads are rounded from simulated meetings of LibriSpeech talkers, and widened for real ones.
"""

from typing import NamedTuple

import numpy as np
import scipy

from rcscme.diarisation.segments import Segments
from rcscme.diarisation.windows import FRAME_S

_SAME_SEAT, _IN_LINE = 3.5, -1.5  # one direction, at the same distance and at another
_NEW_SEAT, _TO_AND_FRO = -2.0, -5.0
_SUCCESSION = 2.5  # at most, where each has three turns or more
_LEAN = 0.22  # radians by which a seated talker's direction varies
_JUMP, _WALK = -2.0, 3.0
_REACH, _REACH_PER_S = 0.5, 0.5  # radians that a walking talker covers between two segments
_ENCOUNTER_FRAMES = 60
# A segment's steadiness is about 0.07 from a talker who walks, and 0.35 from one who sits.
_WALKING, _SEATED, _PRIOR_FRAMES = 0.12, 0.2, 10
LONG_FRAMES = 24  # the start and the end of a shorter segment are too close to show a walk


class _Spread(NamedTuple):
    """The variance of a difference between two means, of which each is over some frames."""

    one_talker: float  # however many the frames
    one_frame: float
    two_talkers: float = 0.0  # what is added for them

    def within(self, frames: np.ndarray) -> np.ndarray:
        return self.one_talker + self.one_frame * (1 / frames[:, None] + 1 / frames)

    def evidence(self, square: np.ndarray, frames: np.ndarray) -> np.ndarray:
        within = self.within(frames)
        return 0.5 * (
            np.log1p(self.two_talkers / within) - square / within + square / (within + self.two_talkers)
        )


_REVERBERATION = _Spread(0.18, 10.0)  # of log(1 - directness)
_PITCH = _Spread(1.0, 400.0, 45.0)  # semitones
_TIMBRE, _TIMBRE_DIMENSIONS = _Spread(0.12, 4.5, 0.2), 10  # for each coefficient; they are not independent


def angle(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Roughly the radians between directions: the median over the pairs that both have, or 1 with none."""
    apart = np.sort(np.abs(first - second), -1)  # NaN sorts last
    shared = np.isfinite(apart).sum(-1, keepdims=True)
    middle = np.take_along_axis(apart, np.concatenate([(shared - 1) // 2, shared // 2], -1), -1)
    return np.nan_to_num(middle.mean(-1), nan=1.0)


def same_seat(direction: np.ndarray, directness: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """Likelihood ratios for all pairs of places, each known from so many frames, if nobody changes seats."""
    in_line = np.exp(-((np.array([angle(row, direction) for row in direction]) / _LEAN) ** 2))
    reverberation = np.log(1 - np.minimum(directness, 0.95))
    spread = _REVERBERATION.within(frames)
    known = np.sqrt(_REVERBERATION.one_talker / spread)  # near 0 for a brief place, whose direction must do
    as_far = known * np.exp(-((reverberation[:, None] - reverberation) ** 2) / spread)
    return in_line * (np.exp(_IN_LINE * (2 * known**2 - 1)) + np.exp(_SAME_SEAT) * as_far)


def other_seat(first: np.ndarray, last: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """Likelihood ratios for a change of seats, given each group's first and last time and its turns.

    Few people go to and fro. And it is seldom by chance that one regular talker stops as another starts.
    """
    interleaved = (first[:, None] < last) & (first < last[:, None])
    succession = np.minimum(2 * np.outer(np.log(turns), np.log(turns)), _SUCCESSION)
    return np.exp(np.where(interleaved, _TO_AND_FRO, _NEW_SEAT + succession))


def on_the_move(steadiness: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """Likelihood ratios for all pairs of groups, given their steadiness summed over so many frames.

    Places say nothing of two groups that both walk.
    """
    mean = (steadiness + _WALKING * _PRIOR_FRAMES) / (frames + _PRIOR_FRAMES)
    walks = np.clip((_SEATED - mean) / (_SEATED - _WALKING), 0, 1)
    return np.outer(walks, walks) * (frames[:, None] + frames > 0)


def same_timbre(cepstra: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """Evidence for all pairs of whitened mean cepstra. It is bounded, as a room colours them."""
    distance = np.minimum((cepstra[:, None] - cepstra) ** 2, 1.5).mean(2)
    return np.maximum(_TIMBRE_DIMENSIONS * _TIMBRE.evidence(distance, frames), -4)


def same_pitch(semitones: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """Evidence for all pairs of typical pitches. It is bounded, as people raise their voices."""
    return np.maximum(_PITCH.evidence((semitones[:, None] - semitones) ** 2, frames), -3)


def encounters(segments: Segments, clear: np.ndarray) -> "scipy.sparse.csr_array":
    """Evidence for the pairs of segments that overlap, or that are `clear` and follow each other closely."""
    found = scipy.sparse.dok_array((len(clear), len(clear)))
    for first, stop in enumerate(segments.stop):
        for second in range(first + 1, np.searchsorted(segments.start, stop + _ENCOUNTER_FRAMES)):
            evidence = _overlap(segments, first, second)
            if clear[first] and clear[second]:
                moving = _handover(segments, first, second)
                evidence = min(evidence, 0) + moving if moving < 0 else evidence + moving * (evidence > -1)
            found[first, second] = found[second, first] = evidence
    return found.tocsr()


def _overlap(segments: Segments, first: int, second: int) -> float:
    """Nobody overlaps with themselves: two places that sound together are one talker only at one pitch."""
    lead = segments.start[second] - segments.start[first]
    length = max(min(segments.stop[[first, second]]) - segments.start[second], 0)
    earlier, later = slice(lead, lead + length), slice(length)
    together = np.count_nonzero(segments.share[first][earlier] * segments.share[second][later])
    apart = np.abs(segments.pitch[first][earlier] - segments.pitch[second][later])
    one_pitch, two_pitches = np.sum(apart < 0.6), np.sum((apart > 1) & (np.abs(apart - 12) > 1))
    return float(np.clip(0.5 * one_pitch - 0.7 * two_pitches - 0.15 * together, -6, 2))


def _handover(segments: Segments, first: int, second: int) -> float:
    """Nobody jumps across the room, but a talker who walks ends one segment where the next begins."""
    gap_s = (segments.start[second] - segments.stop[first]) * FRAME_S
    (whole, _, end), (next_whole, beginning, _) = segments.direction[[first, second]]
    step, apart = angle(end, beginning), angle(whole, next_whole)
    if min(step, apart) > _REACH + _REACH_PER_S * max(gap_s, 0):
        return _JUMP
    return _WALK if abs(gap_s) < 0.5 and apart > max(step, 0.15) else 0.0
