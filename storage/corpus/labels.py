"""Gives each segment that has a speaker the turns of the audio that it is cut from."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from rcscme.meetings.turns import Turn
from rcscme.storage.corpus.probing import length_of
from rcscme.storage.recording import Recording, Source

Audio = tuple[Source, ...]


def label_segments(
    recordings: Sequence[Recording], other_turns: Mapping[Audio, Iterable[Turn]] | None = None
) -> list[Recording]:
    """`other_turns` are labelled turns that are no segment themselves."""
    labelled = list(recordings)
    places: dict[Audio, list[int]] = defaultdict(list)
    for place, recording in enumerate(recordings):
        if _names_a_talker(recording):
            places[recording.sources].append(place)
    for audio, group in places.items():
        length = length_of(audio) if any(recordings[place].end is None for place in group) else None
        own = {place: turn for place in group if (turn := _turn(recordings[place], length))}
        # One tuple serves all segments of the audio, in memory and in a batch's pickle.
        turns = tuple(sorted({*own.values(), *(other_turns or {}).get(audio, ())}))
        for place, turn in own.items():
            labelled[place] = replace(recordings[place], start=turn.start, end=turn.end, turns=turns)
    return labelled


def _names_a_talker(recording: Recording) -> bool:
    """Where the talkers are unknown, recipes give the utterance's or the recording's id as the speaker."""
    stand_ins = (None, recording.id, recording.cut_from)
    return recording.is_segment and not recording.problem and recording.speaker not in stand_ins


def _turn(recording: Recording, length: float | None) -> Turn | None:
    start, end = recording.start or 0.0, recording.end or length
    return Turn(start, end, recording.speaker) if end and end > start and recording.speaker else None
