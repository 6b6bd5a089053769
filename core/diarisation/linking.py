"""Link the segments of a recording into talkers.

Segments with the same echoes come from one spot. Spots are then joined, the likeliest pair first, for as long
as place, voice and overlaps together speak for one talker.
"""

from dataclasses import dataclass

import numpy as np

from rcscme.diarisation import cues, evidence
from rcscme.diarisation.segments import Segments, weighted_median

Group = np.ndarray  # numbers of segments, in order

_SAME_ECHOES = 0.3  # a cosine: about 0.8 from one spot, and under 0.2 from two
# Segments are taken a batch at a time, and some stand for a talker's places, so time grows with the length.
_BATCH, _EXAMPLES = 200, 40
# In the units of `Segments.speech`: a word at 15 dB SNR has about 10, and the clatter of dishes up to 6.
_CLEAR, _FAINT = 6.5, 1.5
_LIKELY, _LIKELY_IF_MINOR = 0.5, -1.5  # evidence on which a group is given to a talker
_MINOR = 0.2  # of what the median talker says
_DOUBTFUL = 3.0  # evidence below which a join is undone, if there are known to be more talkers


def link(segments: Segments, speakers: int | None = None) -> list[Group]:
    """The segments of each talker. Those that are too faint to be one, and are like none, are left out."""
    speech = segments.speech
    is_known_to_be_faint = speakers and speech.max() <= _CLEAR
    linker = _Linker(segments, speech > (_FAINT if is_known_to_be_faint else _CLEAR))
    # A longer recording holds more coughs and chairs, so a talker must say more to count.
    least = _CLEAR + 2 * np.log2(1 + speech.sum() / 50)

    def ranked(fewest: int, least_evidence: float) -> tuple[list[Group], int]:
        groups = sorted(linker.grouped(fewest, least_evidence), key=linker.speech_alone, reverse=True)
        return groups, max(sum(linker.speech_alone(group) > least for group in groups), 1)

    groups, count = ranked(1, 0)
    if speakers and count < speakers:
        groups, count = ranked(1, _DOUBTFUL)
        if count < speakers:
            groups, count = ranked(speakers, 0)[0], speakers
    talkers = linker.joined(groups[:count], speakers or count, -np.inf)
    faint = [group for group in linker.faint_spots + groups[count:] if speech[group].sum() > _FAINT]
    if not talkers:
        return []
    talkers = linker.extended(talkers, faint, _LIKELY)
    if speakers:
        return talkers
    # Most who seem to say little are a main talker whose place was misjudged, so less evidence will do.
    said = [speech[group].sum() for group in talkers]
    is_minor = np.less(said, _MINOR * np.median(said))
    main, minor = ([group for group, own in zip(talkers, is_minor, strict=True) if own == x] for x in (0, 1))
    talkers = linker.extended(main, minor, _LIKELY_IF_MINOR)
    return talkers + [group for group in minor if not any(group[0] in each for each in talkers)]


@dataclass
class _Totals:
    """What some groups are compared by. All of it adds up when two are joined."""

    groups: list[Group]
    # (group, column): weight, length, voiced frames, pitch, clear frames, long frames, steadiness, cepstrum
    sums: np.ndarray
    pairs: np.ndarray  # (2, group, group): weighted ratios for one seat, and evidence from encounters
    start: np.ndarray  # of each segment

    def evidence(self) -> np.ndarray:
        """(group, group), for one talker."""
        weight, length, voiced, pitch, frames, long, steadiness = self.sums.T[:7]
        first, last = self.start[[(group[0], group[-1]) for group in self.groups]].T
        turns = np.minimum(1 + (last - first) / length, [len(group) for group in self.groups])
        seat = self.pairs[0] / np.outer(weight, weight) + evidence.other_seat(first, last, turns)
        seat += evidence.on_the_move(steadiness, long)
        timbre = evidence.same_timbre(self.sums[:, 7:] / frames[:, None], frames)
        total = np.log(seat) + timbre + evidence.same_pitch(pitch / voiced, voiced) + self.pairs[1]
        return np.where(np.eye(len(total), dtype=bool), -np.inf, total)

    def join(self, kept: int, gone: int) -> None:
        self.groups[kept] = np.union1d(self.groups[kept], self.groups[gone])
        self.sums[kept] += self.sums[gone]
        self.pairs[:, kept] += self.pairs[:, gone]
        self.pairs[:, :, kept] += self.pairs[:, :, gone]
        del self.groups[gone]
        self.sums, self.pairs = (
            np.delete(self.sums, gone, 0),
            np.delete(np.delete(self.pairs, gone, 1), gone, 2),
        )


class _Linker:
    def __init__(self, segments: Segments, clear: np.ndarray) -> None:
        self._segments, self._weight = segments, segments.speech + 0.1
        self._encounters = evidence.encounters(segments, clear)
        # A segment takes the place of its whole spot, which is better known than its own.
        self._direction, self._directness = segments.direction[:, 0].copy(), segments.directness.copy()
        self._spot_frames = segments.voice_frames.copy()
        pitches = [each[np.isfinite(each)] for each in segments.pitch]
        voiced = np.array([len(each) for each in pitches])
        pitch = np.array([np.median(each) if len(each) else 0 for each in pitches])
        frames = segments.voice_frames
        length, voice = segments.stop - segments.start, frames[:, None] * segments.voice
        long = length * (length >= evidence.LONG_FRAMES)
        steadiness = long * segments.steadiness
        self._sums = np.c_[self._weight, length, voiced, voiced * pitch, frames, long, steadiness, voice]
        batches = [
            self._spots(batch) for batch in np.array_split(np.arange(len(clear)), -(-len(clear) // _BATCH))
        ]
        self._batches = [[spot for spot in spots if clear[spot].any()] for spots in batches]
        self.faint_spots = [spot for spots in batches for spot in spots if not clear[spot].any()]

    def speech_alone(self, group: Group) -> float:
        """A group's speech, less if it is seldom heard alone: an overlap or an echo can pass for a talker."""
        weight, _, voiced, _, frames = self._sums[group].sum(0)[:5]
        return weight * np.clip(frames / (0.7 * voiced), 0.5, 1) ** 2

    def grouped(self, fewest: int, least_evidence: float) -> list[Group]:
        """Join all spots that have a clear segment."""
        groups: list[Group] = []
        for spots in self._batches:
            groups = self.joined(groups + spots, fewest, least_evidence)
        return groups

    def _spots(self, batch: np.ndarray) -> list[Group]:
        """Group these segments by their echoes."""
        given = [self._segments.echoes[index] for index in batch]
        echoes = np.zeros((len(batch), self._direction.shape[1], given[0][1].shape[1]), np.complex64)
        for row, (columns, values) in zip(echoes, given, strict=True):
            row[columns] = values
        spots = [batch[same] for same in cues.clusters(cues.echo_similarity(echoes), _SAME_ECHOES)]
        for spot in spots:
            self._direction[spot] = weighted_median(self._direction[spot], self._weight[spot])
            self._directness[spot] = weighted_median(self._directness[spot], self._weight[spot])
            self._spot_frames[spot] = self._spot_frames[spot].sum()
        return spots

    def joined(self, groups: list[Group], fewest: int, least_evidence: float) -> list[Group]:
        """Join the likeliest pair, again and again."""
        if len(groups) <= fewest:
            return groups
        totals = self._totals(groups)
        while len(totals.groups) > fewest and (found := totals.evidence()).max() > least_evidence:
            totals.join(*divmod(int(found.argmax()), len(found)))
        return totals.groups

    def extended(self, talkers: list[Group], faint: list[Group], least_evidence: float) -> list[Group]:
        """Give each faint group to the likeliest talker, if any is likely."""
        parts = [[talker] for talker in talkers]
        for first in range(0, len(faint), _BATCH):
            batch = faint[first : first + _BATCH]
            found = self._totals(talkers + batch).evidence()[len(talkers) :, : len(talkers)]
            for group, row in zip(batch, found, strict=True):
                if row.max() > least_evidence:
                    parts[row.argmax()].append(group)
        return [np.sort(np.concatenate(each)) for each in parts]

    def _totals(self, groups: list[Group]) -> _Totals:
        examples = [group[:: -(-len(group) // _EXAMPLES)] for group in groups]
        at, edges = np.concatenate(examples), np.cumsum([0, *map(len, examples)])
        members, weights = np.zeros((len(groups), len(self._weight))), np.zeros((len(groups), len(at)))
        for row, (group, some) in enumerate(zip(groups, examples, strict=True)):
            members[row, group] = 1
            share = self._weight[some] / self._weight[some].sum()
            weights[row, edges[row] : edges[row + 1]] = share * self._weight[group].sum()
        seats = evidence.same_seat(self._direction[at], self._directness[at], self._spot_frames[at])
        pairs = np.array([weights @ seats @ weights.T, members @ self._encounters @ members.T])
        return _Totals(list(groups), members @ self._sums, pairs, self._segments.start)
