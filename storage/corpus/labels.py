"""Gives each segment that has a speaker the turns of the audio that it is cut from."""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from rcscme.errors import InputError
from rcscme.meetings.turns import Turn
from rcscme.storage.corpus.annotations import Annotations
from rcscme.storage.formats.times import Utterance
from rcscme.storage.headers import length_of
from rcscme.storage.recording import (
    Audio,
    Corpus,
    KaldiTables,
    LhotseFields,
    Recording,
    check_ids,
    fingerprint,
    with_times,
)
from rcscme.storage.text import first_few

_ROUNDING_S = 0.02


def label_corpus(corpus: Corpus) -> Corpus:
    """Give each segment that names its speaker the turns of the audio that it is cut from."""
    recordings, carried, others = corpus.recordings, corpus.carried, corpus.other_turns
    speakers = [one.speaker for one in recordings if one.speaker]
    if isinstance(carried, KaldiTables) and len(set(speakers)) == len(speakers):
        return corpus
    spanning = set(carried.spanning if isinstance(carried, LhotseFields) else ())
    lone = {one.id for one in recordings if one.id in spanning and not others.get(one.sources)}
    labelled = iter(label_segments([one for one in recordings if one.id not in lone], others))
    return replace(corpus, recordings=[one if one.id in lone else next(labelled) for one in recordings])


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


def apply_turns(corpus: Corpus, location: str, encoding: str | None) -> Corpus:
    annotations = Annotations(location, encoding)
    check_ids(corpus.recordings)
    wholes: dict[str, list[Recording]] = defaultdict(list)
    for one in corpus.recordings:
        cut = one.is_segment and one.sources
        wholes[(one.cut_from or one.sources[0].location) if cut else one.id].append(one)
    names = annotations.match({id: _known_as(id, parts[0]) for id, parts in wholes.items()})
    recordings: list[Recording] = []
    kept = False
    for id, parts in wholes.items():
        utterances = annotations.utterances[names[id]] if id in names else []
        if len(parts) > 1 or not _is_whole(parts[0]):
            kept = True
            recordings += _labelled(parts, _turns(utterances, None))
        else:
            recordings += _cut(parts[0], utterances, annotations.location)
    findings = {
        "of recordings that are not in the corpus": sorted(annotations.utterances.keys() - names.values()),
        "that have no length": [
            f"{name} at {one.start:g} s"
            for name in dict.fromkeys(names.values())
            for one in annotations.utterances[name]
            if not _lasts(one)
        ],
    }
    notes = [f"Passed over turns {why}: {first_few(which)}." for why, which in findings.items() if which]
    if unmatched := [id for id in wholes if id not in names]:
        notes.append(f"{annotations.location} has no turns of {first_few(unmatched)}.")
    what = "say who speaks when in the corpus's own segments" if kept else "are the segments"
    notes = [f"The turns in {annotations.location} {what}.", *annotations.notes, *notes]
    return replace(corpus, recordings=recordings).noting(after=notes)


def read_turns(
    location: str, recording: Recording, encoding: str | None = None
) -> tuple[tuple[Turn, ...], list[str]]:
    """One whole recording's turns in order, cut to its length where a header tells that, and notes."""
    annotations = Annotations(location, encoding)
    name = annotations.match({recording.id: _known_as(recording.id, recording)})[recording.id]
    utterances, length = annotations.utterances[name], length_of(recording.sources)
    turns = _turns(utterances, length)
    if not turns:
        raise InputError(
            f"{annotations.location} has no turn with a speaker that lies within {recording.id!r}. "
            "Check that it is this recording's, and that its times are seconds."
        )
    late = sum(one.end > length + _ROUNDING_S for one in utterances) if length else 0
    past = (
        [f"{late} of the turns run past the end of the audio at {length:g} s, and were cut there."]
        if late
        else []
    )
    return turns, annotations.notes + past


def _known_as(id: str, recording: Recording) -> list[str]:
    """Its id and its file's name. A segment of a table has its file's path for an id."""
    paths = [source.location for source in recording.sources[:1] if not source.is_command]
    return [id] * (id not in paths) + [path.rpartition("/")[2] for path in paths]


def _is_whole(recording: Recording) -> bool:
    """Lhotse and NeMo also write a whole recording as a segment from 0 to its end."""
    if recording.start or recording.end is None:
        return not recording.start
    length = length_of(recording.sources)
    return length is not None and recording.end > length - _ROUNDING_S


def _lasts(utterance: Utterance) -> bool:
    return utterance.end - max(utterance.start, 0.0) >= 0.001


def _within(utterance: Utterance, length: float | None) -> Turn | None:
    start, end = max(utterance.start, 0.0), min(utterance.end, length or utterance.end)
    return Turn(start, end, utterance.speaker) if _lasts(utterance) and start < end else None


def _turns(utterances: list[Utterance], length: float | None) -> tuple[Turn, ...]:
    return tuple(sorted({turn for one in utterances if one.speaker and (turn := _within(one, length))}))


def _cut(whole: Recording, utterances: list[Utterance], location: str) -> list[Recording]:
    if whole.problem:
        return [whole]
    length = length_of(whole.sources)
    turns, segments = _turns(utterances, length), dict[str, Recording]()
    for one in sorted(filter(_lasts, utterances), key=lambda one: one[1:4]):
        # Kaldi wants an utterance's id to begin with its speaker.
        parts = ("_".join(part.replace("/", " ").split()) for part in (one.speaker, whole.id) if part)
        id = with_times("-".join(parts), one.start, one.end)
        if id in segments and (segments[id].speaker or "") != one.speaker:  # names such as "A B" and "A_B"
            id += fingerprint(one.speaker)
        segment = replace(whole, id=id, text=one.text, speaker=one.speaker or None, cut_from=whole.id)
        if (turn := _within(one, length)) is None:
            problem = (
                f"{location} has a turn that starts at {one.start:g} s, after the audio's end at "
                f"{length:g} s. Check that it is this recording's, and that its times are seconds."
            )
            segments[id] = replace(segment, start=one.start, end=one.end, problem=problem)
            continue
        late = one.end - turn.end
        notes = (f"the turn ends {late:.3g} s after the audio: cut there",) * (late > _ROUNDING_S)
        segments[id] = replace(
            segment,
            start=turn.start,
            end=turn.end,
            notes=whole.notes + notes,
            turns=turns * bool(one.speaker),
        )
    problem = f"{location} has no turns of {whole.id!r}. Add them, or run this recording without --rttm."
    return list(segments.values()) or [replace(whole, problem=problem)]


def _labelled(segments: list[Recording], turns: tuple[Turn, ...]) -> list[Recording]:
    """A segment without a label is the talker's whose turn fits it best. The corpus's own names stay."""
    if not turns:
        return segments
    longest = max(turn.end - turn.start for turn in turns)
    fitting = [_best_fit(segment, turns, longest) for segment in segments]
    votes: dict[str, Counter[str]] = defaultdict(Counter)
    for segment, talker in zip(segments, fitting, strict=True):
        if talker and segment.turns and segment.speaker:
            votes[talker][segment.speaker] += 1
    own_names = {segment.speaker for segment in segments if segment.turns}
    names = {talker: tally.most_common(1)[0][0] for talker, tally in votes.items() if talker not in own_names}
    named = [
        segment if segment.turns or not talker else replace(segment, speaker=names.get(talker, talker))
        for segment, talker in zip(segments, fitting, strict=True)
    ]
    renamed = [turn._replace(speaker=names.get(turn.speaker, turn.speaker)) for turn in turns]
    return label_segments(named, dict.fromkeys((segment.sources for segment in segments), renamed))


def _best_fit(segment: Recording, turns: tuple[Turn, ...], longest: float) -> str | None:
    start, end = segment.start or 0.0, segment.end or max(turn.end for turn in turns)

    def fit(turn: Turn) -> float:
        return (min(end, turn.end) - max(start, turn.start)) / (max(end, turn.end) - min(start, turn.start))

    near = turns[bisect_left(turns, (start - longest,)) : bisect_left(turns, (end,))]
    best = max((turn for turn in near if turn.end > start), key=fit, default=None)
    return best.speaker if best else None
