"""Settle who speaks when. No other module decides whether a speaker's name counts.

1. Given turns say who speaks, and their talkers are never merged.
2. A talker takes the corpus's name for their segments, unless that name covers another talker too.
3. Without given turns the corpus's speakers count, unless they only stand in for names that it lacks.
"""

import re
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from rcscme.meetings.turns import Turn
from rcscme.storage.formats.times import Utterance
from rcscme.storage.headers import channels_of, length_of
from rcscme.storage.recording import Audio, Corpus, KaldiTables, LhotseFields, Recording
from rcscme.storage.text import Findings

_SLICE_S = 0.5  # others speak alone for longer than this in a segment that is not one talker's
# What diarisers and annotators call a talker whom they do not know: SPEAKER_00, spk1, 2, B, 001-M.
_LOCAL_NAME = re.compile(
    r"(?:speaker|spkr?|talker|guest)[ _-]?(?:[0-9]{1,3}|[a-z])|s?[0-9]{1,2}|[a-z]|[0-9]{3}-[fm]|unknown",
    re.IGNORECASE,
)


def label_by_speakers(corpus: Corpus) -> Corpus:
    """Give each segment that names its speaker the turns of the audio that it is cut from."""
    carried, findings = corpus.carried, Findings()
    speakers = [one.speaker for one in corpus.recordings if one.speaker]
    # Kaldi demands a utt2spk, so where the talkers are unknown each utterance gets a speaker of its own.
    one_each = isinstance(carried, KaldiTables) and len(set(speakers)) == len(speakers)
    # A lone cut that fills its recording tells nothing of who speaks when.
    spanning = set(carried.spanning if isinstance(carried, LhotseFields) else ())
    by_audio: dict[Audio, list[Recording]] = defaultdict(list)
    for one in corpus.recordings:
        is_lone = one.id in spanning and not corpus.other_turns.get(one.sources)
        if one.speaker and one.is_segment and not one.problem and not is_lone:
            by_audio[one.sources].append(one)
    labelled: dict[int, Recording] = {}
    for audio, segments in by_audio.items():
        others = corpus.other_turns.get(audio, ())
        by_id = all(one.speaker == one.id for one in segments)
        by_recording = all(one.speaker == one.cut_from for one in segments) and not others
        if not (one_each or by_id or by_recording):
            labelled.update(zip(map(id, segments), _with_turns(segments, others), strict=True))
        elif len(segments) > 1:
            findings.add(
                "These speakers stand for one segment each or for a whole recording, and guide no separation",
                *(str(one.speaker) for one in segments),
            )
    recordings = [labelled.get(id(one), one) for one in corpus.recordings]
    return replace(corpus, recordings=recordings).noting(after=findings.notes())


def label_by_turns(
    segments: Sequence[Recording], turns: Sequence[Turn], findings: Findings
) -> tuple[list[Recording], list[Recording], dict[str, str]]:
    """Give the segments of one recording the talkers of these sorted turns.

    Returns the labelled segments, the slices that hold several talkers and are still to be cut, and each
    talker's name in the result.
    """
    longest = max(turn.end - turn.start for turn in turns)
    heard = [_turns_in(one, turns, longest) for one in segments]
    fits = [_best_fit(one, near) for one, near in zip(segments, heard, strict=True)]
    usual, names = _pair_names(segments, fits, {turn.speaker for turn in turns})
    dropped = set(usual.values()) - set(names.values())
    slices, unlabelled, named = [], [], defaultdict[Audio, list[Recording]](list)
    for one, near, talker in zip(segments, heard, fits, strict=True):
        merges = talker is not None and usual.get(talker) == one.speaker != names[talker]
        stands = bool(one.turns) and not merges and one.speaker not in dropped
        if one.turns and not stands:
            findings.add("The turns overrule these speakers, who cover several talkers", str(one.speaker))
        if talker and _spoken_by_others(one, near, talker) > _SLICE_S:
            if not stands and not re.search(r"\w", one.text or ""):
                findings.add("These segments hold several talkers, and were cut into their turns", one.id)
                slices.append(one)
                continue
            findings.add("Other talkers speak alone within these segments, and are left out of them", one.id)
        if stands or talker:
            named[one.sources].append(one if stands else replace(one, speaker=names[talker or ""]))
        else:
            findings.add("No turn lies within these segments, which are enhanced by their times", one.id)
            unlabelled.append(replace(one, turns=()))
    for talker, name in names.items():
        if name != talker:
            findings.add("Renamed these talkers to agree with the corpus", f"{talker} is {name}")
    renamed = [turn._replace(speaker=names[turn.speaker]) for turn in turns]
    labelled = [one for group in named.values() for one in _with_turns(group, renamed)]
    return labelled + unlabelled, slices, names


def named_channels(utterances: Iterable[Utterance], audio: Audio, findings: Findings) -> dict[str, int]:
    """Find each talker's own channel, counted from 0. Most files give everyone the same, which names none."""
    given = {(one.speaker, one.channel) for one in utterances}
    channels = {speaker: channel for speaker, channel in given if channel is not None}
    if len({channel for _, channel in given}) < 2:
        return {}
    first = min(*channels.values(), 1)  # RTTM counts from 1, but some programs count from 0
    if len(channels) < len(given) or max(channels.values()) - first >= (channels_of(audio) or 2):
        findings.add(
            "Passed over the channels of turns that do not give each talker one of the audio's channels",
            audio[0].location,
        )
        return {}
    own = {speaker: channel - first for speaker, channel in sorted(channels.items())}
    findings.add(
        "Each talker is taken at the channel that their turns name, counted from 0",
        *(f"{speaker} at {channel}" for speaker, channel in own.items()),
    )
    return own


def local_names(talkers_by_session: Mapping[str, Iterable[str]]) -> set[str]:
    """Find the names that hold within one session only, and that several sessions use.

    >>> local_names({"S01": ["SPEAKER_00", "P05"], "S02": ["SPEAKER_00", "SPEAKER_01", "P05"]})
    {'SPEAKER_00'}
    """
    uses = Counter(name for names in talkers_by_session.values() for name in set(names))
    return {name for name, count in uses.items() if count > 1 and _LOCAL_NAME.fullmatch(name)}


def _with_turns(segments: Sequence[Recording], others: Iterable[Turn]) -> list[Recording]:
    """Give segments of one audio, which all have speakers, their own turns and the `others`."""
    length = length_of(segments[0].sources) if any(one.end is None for one in segments) else None
    own = [Turn(one.start or 0.0, one.end or length or 0.0, one.speaker or "") for one in segments]
    # One tuple serves all segments of the audio, in memory and in a batch's pickle.
    turns = tuple(sorted({*(turn for turn in own if turn.end > turn.start), *others}))
    return [
        replace(one, start=turn.start, end=turn.end, turns=turns) if turn.end > turn.start else one
        for one, turn in zip(segments, own, strict=True)
    ]


def _pair_names(
    segments: Sequence[Recording], fits: Sequence[str | None], talkers: set[str]
) -> tuple[dict[str, str], dict[str, str]]:
    """Find the corpus's usual name for each talker, and the name that each gets. No two get the same."""
    pairs = zip(segments, fits, strict=True)
    votes = Counter((talker, one.speaker) for one, talker in pairs if talker and one.turns and one.speaker)
    usual: dict[str, str] = {}
    for talker, name in sorted(votes, key=lambda pair: (-votes[pair], pair[0] != pair[1])):
        usual.setdefault(talker, name)
    names: dict[str, str] = {}
    names_the_session = len(usual) > 1 and len({name for _, name in votes}) == 1
    for talker, name in () if names_the_session else usual.items():
        if name not in names.values():
            names[talker] = name
    for talker in sorted(talkers - names.keys()):
        name = talker
        while name in names.values() or (name != talker and name in talkers):
            name += "+"
        names[talker] = name
    return usual, names


def _turns_in(segment: Recording, turns: Sequence[Turn], longest: float) -> list[Turn]:
    start, end = segment.start or 0.0, segment.end or turns[-1].start + longest
    near = turns[bisect_left(turns, (start - longest,)) : bisect_left(turns, (end,))]
    return [turn for turn in near if turn.end > start and not segment.problem]


def _best_fit(segment: Recording, near: list[Turn]) -> str | None:
    """Find the talker whose turn has the largest intersection over union with the segment."""
    start, end = segment.start or 0.0, segment.end or max((turn.end for turn in near), default=0.0)

    def fit(turn: Turn) -> tuple[float, bool]:
        shared, union = (
            min(end, turn.end) - max(start, turn.start),
            max(end, turn.end) - min(start, turn.start),
        )
        return shared / union, turn.speaker == segment.speaker

    return max(near, key=fit).speaker if near else None


def _spoken_by_others(segment: Recording, near: list[Turn], talker: str) -> float:
    """Measure the seconds of a segment in which someone speaks, but not this talker."""

    def spoken(turns: Iterable[Turn]) -> float:
        total, reached = 0.0, segment.start or 0.0
        for turn in turns:
            end = min(turn.end, segment.end or turn.end)
            total, reached = total + max(end - max(turn.start, reached), 0.0), max(reached, end)
        return total

    return spoken(near) - spoken(turn for turn in near if turn.speaker == talker)
