"""The turns that diarisation has found, as a run's ledger keeps them, and the corpus that they make."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePosixPath

from rcscme.meetings.turns import Turn
from rcscme.storage.corpus import cut_into_turns
from rcscme.storage.headers import length_of
from rcscme.storage.output.ledger import Ledger
from rcscme.storage.recording import Corpus, Recording

DIARISATION = "diarisation"  # the stage's name in a cache and in run.json

Labels = dict[str, list[tuple[Turn, str | None]]]  # by meeting, each turn with its transcript


@dataclass(frozen=True)
class FoundTurns:
    """What diarisation made of one whole recording."""

    turns: tuple[Turn, ...] = ()
    notes: tuple[str, ...] = ()
    key: str = ""  # of the store with each talker's activity
    cache: str | None = None  # that holds it, unless that is the output folder's own
    problem: str | None = None
    source: str = ""  # a digest of all that it depends on; empty if it must be tried again

    @classmethod
    def recall(cls, ledger: Ledger, meeting: str) -> "FoundTurns | None":
        if (fact := ledger.fact(f"{DIARISATION} {meeting}")) is None:
            return None
        return cls(**fact | {"turns": tuple(Turn(*x) for x in fact["turns"]), "notes": tuple(fact["notes"])})

    def remember(self, ledger: Ledger, meeting: str) -> None:
        ledger.note_fact(f"{DIARISATION} {meeting}", vars(self))


def by_meeting(recordings: Iterable[Recording]) -> dict[str, list[Recording]]:
    """Group recordings by the whole audio that they are cut from, under its id or else its file's name."""
    named, unnamed = defaultdict[str, list[Recording]](list), defaultdict[str, list[Recording]](list)
    for each in recordings:
        if each.is_segment and each.sources and not each.cut_from:
            unnamed[each.sources[0].location].append(each)
        else:
            named[(each.is_segment and each.cut_from) or each.id].append(each)
    stems = {location: PurePosixPath(location).stem for location in unnamed}
    uses = Counter([*named, *stems.values()])
    return {**named, **{stem if uses[stem] == 1 else path: unnamed[path] for path, stem in stems.items()}}


def without_labels(corpus: Corpus) -> tuple[Corpus, Labels]:
    """Part a corpus into its whole recordings and its labels, so that these cannot steer the diarisation."""
    wholes, labels = [], Labels()
    for name, parts in by_meeting(corpus.recordings).items():
        if labelled := _labels(parts):
            labels[name] = labelled
        first = parts[0]
        if first.is_segment:
            problem = first.problem if all(each.problem for each in parts) else None
            wholes.append(Recording(name, first.sources, problem=problem, language=first.language))
        else:
            wholes.append(replace(first, text=None, speaker=None, speaker_scope=None, turns=()))
    is_cut = any(each.is_segment for each in corpus.recordings)
    notes = [*corpus.notes, *["Whole recordings are diarised; the segments only serve to score."] * is_cut]
    return Corpus(wholes, notes, None if is_cut else corpus.carried), labels


def _labels(parts: Sequence[Recording]) -> list[tuple[Turn, str | None]]:
    if not parts[0].is_segment and parts[0].text is not None:  # an utterance, by one talker
        return [(Turn(0.0, 0.0, parts[0].speaker or ""), parts[0].text)]
    texts: dict[Turn, str | None] = dict.fromkeys(parts[0].turns)
    for each in parts:
        if each.is_segment and each.speaker and (end := each.end or length_of(each.sources)):
            texts[Turn(each.start or 0.0, end, each.speaker)] = each.text
    return list(texts.items())


def with_found_turns(wholes: Corpus, found: Mapping[str, FoundTurns]) -> Corpus:
    """Cut whole recordings into their turns. One in which no talker was found stays whole, with a note."""
    talked = [each for each in wholes.recordings if each.id in found and found[each.id].turns]
    turns = {each.id: found[each.id].turns for each in talked}
    cut = by_meeting(cut_into_turns(replace(wholes, recordings=talked), turns, "The diarisation").recordings)
    recordings, notes = [], []
    for whole in wholes.recordings:
        own = found.get(whole.id, FoundTurns())
        if own.turns:
            recordings += cut[whole.id]
            notes += [f"{whole.id}: {note}." for note in own.notes]
        else:
            recordings.append(
                replace(whole, notes=whole.notes + own.notes, problem=whole.problem or own.problem)
            )
    return replace(wholes, recordings=recordings).noting(after=notes)
