"""Cut the recordings of a corpus into given turns. A corpus that has segments keeps them."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from rcscme.errors import InputError
from rcscme.meetings.turns import Turn
from rcscme.storage.corpus.annotations import Annotations
from rcscme.storage.corpus.labels import label_by_turns, local_names, named_channels
from rcscme.storage.formats.times import Utterance
from rcscme.storage.headers import length_of
from rcscme.storage.recording import Corpus, Recording, check_ids, fingerprint, with_times
from rcscme.storage.text import Findings, first_few

_ROUNDING_S = 0.02
_NO_SPEAKER = "Turns without a speaker are taken as one more talker's"


class _Given(NamedTuple):
    """The turns that were given for one whole recording."""

    utterances: list[Utterance]
    session: str  # recordings of one session share their talkers
    origin: str  # where the turns come from, for messages
    problem: str = ""  # why they could not be read


class RecordingTurns(NamedTuple):
    """Who speaks when in one whole recording."""

    turns: tuple[Turn, ...]  # in order; the speaker is empty where the file names none
    channels: dict[str, int]  # each talker's own, where the file names them
    notes: list[str]


def whole_recordings(corpus: Corpus) -> dict[str, Recording]:
    """List the uncut audio of a corpus once, by the names that `cut_into_turns` takes."""
    return {
        name: replace(parts[0], start=None, end=None, turns=(), headset=None)
        for name, parts in _by_whole(corpus).items()
    }


def cut_into_turns(corpus: Corpus, turns: Mapping[str, Iterable[Turn]], origin: str = "the input") -> Corpus:
    """Cut a corpus into turns as --rttm does. `turns` has the keys of `whole_recordings`.

    `origin` says in messages where the turns come from. A whole recording without turns fails.

    >>> from rcscme.storage.recording import Source
    >>> corpus = Corpus([Recording("m", (Source("m.wav"),))], [])
    >>> [one.id for one in cut_into_turns(corpus, {"m": [Turn(0.5, 2, "A"), Turn(1, 3, "B")]}).recordings]
    ['A-m-00000500-00002000', 'B-m-00001000-00003000']
    """
    given = {
        name: _Given([Utterance(name, *turn) for turn in turns.get(name, ())], name, origin)
        for name in _by_whole(corpus)
    }
    return _apply(corpus, given)


def apply_turn_files(corpus: Corpus, location: str, encoding: str | None) -> Corpus:
    """Cut a corpus into the turns of the file or folder that --rttm names."""
    annotations, wholes = Annotations(location, encoding), whole_recordings(corpus)
    names, origin, findings = annotations.match(wholes), annotations.location, Findings()
    given = {id: _Given([], id, origin) for id in wholes}
    given |= {id: _Given(annotations.utterances[name], name, origin) for id, name in names.items()}
    strangers = sorted(annotations.utterances.keys() - names.values())
    findings.add("Passed over turns of recordings that are not in the corpus", *strangers)
    findings.add(f"{origin} has no turns of", *(id for id in wholes if id not in names))
    unused = sorted(set(corpus.turn_files.values()) - {origin})
    findings.add("--rttm takes the place of the manifest's own turns", *unused)
    return _apply(corpus.noting(after=[f"Read the turns in {origin}.", *annotations.notes]), given).noting(
        after=findings.notes()
    )


def apply_listed_turns(corpus: Corpus, encoding: str | None) -> Corpus:
    """Cut the recordings whose rows name a file of turns, as NeMo's rttm_filepath does."""
    given, read = {}, dict[str, Annotations]()
    for id, parts in _by_whole(corpus).items():
        if not (
            listed := sorted({corpus.turn_files[one.id] for one in parts if one.id in corpus.turn_files})
        ):
            continue
        utterances: list[Utterance] = []
        try:
            for location in listed:
                read[location] = annotations = read.get(location) or Annotations(location, encoding)
                utterances += annotations.utterances[annotations.match({id: parts[0]})[id]]
            given[id] = _Given(utterances, parts[0].id, listed[0])
        except InputError as error:
            given[id] = _Given([], id, listed[0], f"Its rttm_filepath cannot be used: {error}")
    notes = [f"Read the turns that the manifest names: {first_few(read)}."] if read else []
    notes += dict.fromkeys(note for one in read.values() for note in one.reading_notes)
    return _apply(corpus.noting(after=notes), given)


def read_turns(location: str, recording: Recording, encoding: str | None = None) -> RecordingTurns:
    """Read one whole recording's turns, cut to its length where a header tells that."""
    annotations, findings = Annotations(location, encoding), Findings()
    name = annotations.match({recording.id: recording})[recording.id]
    utterances, length = _usable(annotations.utterances[name], findings), length_of(recording.sources)
    if not (turns := _turns(utterances, length)):
        raise InputError(
            f"{annotations.location} has no turn that lies within {recording.id!r}. "
            "Check that it is this recording's, and that its times are seconds."
        )
    notes = annotations.notes
    if length and (late := sum(one.end > length + _ROUNDING_S for one in utterances)):
        notes.append(
            f"{late} of the turns run past the end of the audio at {length:g} s, and were cut there."
        )
    findings.add(_NO_SPEAKER, *(_place(one) for one in utterances if not one.speaker))
    channels = named_channels(utterances, recording.sources, findings)
    return RecordingTurns(turns, channels, notes + findings.notes())


def _by_whole(corpus: Corpus) -> dict[str, list[Recording]]:
    """Group segments by the id of what they are cut from. A table's segments have only their file's path."""
    check_ids(corpus.recordings)
    wholes = defaultdict(list)
    for one in corpus.recordings:
        is_cut = one.is_segment and one.sources
        wholes[(one.cut_from or one.sources[0].location) if is_cut else one.id].append(one)
    return wholes


def _apply(corpus: Corpus, given: Mapping[str, _Given]) -> Corpus:
    findings, recordings = Findings(), list[Recording]()
    local = local_names({one.session: {each.speaker for each in one.utterances} for one in given.values()})
    for id, parts in _by_whole(corpus).items():
        if id not in given:
            recordings += parts
        elif problem := given[id].problem:
            recordings += [replace(one, problem=one.problem or problem) for one in parts]
        else:
            recordings += _segments(parts, given[id], local, findings)
    scoped = sorted({one.speaker or "" for one in recordings if one.speaker_scope})
    findings.add("These names hold within one recording, so the exports add its name to them", *scoped)
    return replace(corpus, recordings=recordings).noting(after=findings.notes())


def _segments(parts: list[Recording], given: _Given, local: set[str], findings: Findings) -> list[Recording]:
    """Turn the parts of one whole recording into labelled segments."""
    utterances, first = _usable(given.utterances, findings), parts[0]
    if not first.sources:
        return parts
    channels = named_channels(utterances, first.sources, findings)
    names = {one.speaker: one.speaker for one in utterances}
    if len(parts) == 1 and _is_whole(first):
        findings.add("Each turn is a segment, in place of", first.id)
        segments = [first] if first.problem else _cut(first, utterances, given.origin, findings)
    elif turns := _turns([one for one in utterances if one.speaker], None):
        segments, slices, renaming = label_by_turns(parts, turns, findings)
        order = {one.id: place for place, one in enumerate(parts)}
        segments.sort(key=lambda one: order[one.id])
        names |= renaming
        renamed = [one._replace(speaker=names[one.speaker]) for one in utterances]
        segments += [one for part in slices for one in _cut(part, renamed, given.origin, findings, True)]
    else:
        return parts
    headsets = {names[talker]: channel for talker, channel in channels.items()}
    own_names = {one.speaker for one in parts if one.turns}
    scopes = {talker: given.session for talker in local - own_names if names.get(talker) == talker}
    return [
        replace(
            one,
            headset=headsets.get(one.speaker or "") if one.headset is None else one.headset,
            speaker_scope=scopes.get(one.speaker or ""),
        )
        for one in segments
    ]


def _usable(utterances: Iterable[Utterance], findings: Findings) -> list[Utterance]:
    """Sort the turns, drop those of no length, and merge those that have the same speaker and times."""
    merged: dict[tuple[float, float, str], Utterance] = {}
    for one in utterances:
        if one.end - max(one.start, 0.0) < 0.001:
            findings.add("Passed over turns that have no length or end before they start", _place(one))
        elif (first := merged.setdefault(key := (one.start, one.end, one.speaker), one)) is not one:
            findings.add("Merged turns that have the same speaker and times, with their words", _place(one))
            if one.text and one.text != first.text:
                merged[key] = first._replace(text=f"{first.text or ''} {one.text}".strip())
    return [merged[key] for key in sorted(merged)]


def _place(utterance: Utterance) -> str:
    return f"{utterance.recording} at {utterance.start:g} s"


def _is_whole(recording: Recording) -> bool:
    """Lhotse and NeMo also write a whole recording as a segment from 0 to its end."""
    if recording.start or recording.end is None:
        return not recording.start
    length = length_of(recording.sources)
    return length is not None and recording.end > length - _ROUNDING_S


def _within(utterance: Utterance, start: float, end: float | None) -> Turn | None:
    start, end = max(utterance.start, start), min(utterance.end, end or utterance.end)
    return Turn(start, end, utterance.speaker) if start < end else None


def _turns(utterances: Sequence[Utterance], length: float | None) -> tuple[Turn, ...]:
    return tuple(sorted({turn for one in utterances if (turn := _within(one, 0.0, length))}))


def _cut(
    whole: Recording, utterances: list[Utterance], origin: str, findings: Findings, is_slice: bool = False
) -> list[Recording]:
    """Make a segment of each turn of a recording, or of each turn's part within a slice."""
    length = length_of(whole.sources)
    turns = _turns(utterances, length) if any(one.speaker for one in utterances) else ()
    if is_slice:
        inside = ((one, _within(one, whole.start or 0.0, whole.end)) for one in utterances)
        utterances = [
            one._replace(start=turn.start, end=turn.end)
            for one, turn in inside
            if turn and turn.end - turn.start > _ROUNDING_S
        ]
    segments: dict[str, Recording] = {}
    for one in utterances:
        # Kaldi wants an utterance's id to begin with its speaker.
        parts = ("_".join(part.replace("/", " ").split()) for part in (one.speaker, whole.id) if part)
        id = with_times("-".join(parts), one.start, one.end)
        if id in segments and (segments[id].speaker or "") != one.speaker:  # names such as "A B" and "A_B"
            id += fingerprint(one.speaker)
        cut_from = (is_slice and whole.cut_from) or whole.id
        segment = replace(whole, id=id, text=one.text, speaker=one.speaker or None, cut_from=cut_from)
        if (turn := _within(one, 0.0, length)) is None:
            problem = (
                f"{origin} has a turn that starts at {one.start:g} s, after the audio's end at "
                f"{length:g} s. Check that it is this recording's, and that its times are seconds."
            )
            segments[id] = replace(segment, start=one.start, end=one.end, problem=problem)
            continue
        if turns and not one.speaker:
            findings.add(_NO_SPEAKER, _place(one))
        late = one.end - turn.end
        notes = (f"the turn ends {late:.3g} s after the audio: cut there",) * (late > _ROUNDING_S)
        segments[id] = replace(
            segment, start=turn.start, end=turn.end, notes=whole.notes + notes, turns=turns
        )
    problem = f"{origin} has no turns of {whole.id!r}. Add them, or run this recording without turns."
    return list(segments.values()) or [replace(whole, problem=problem)]
