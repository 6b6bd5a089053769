"""Lhotse's manifests as a corpus, read without Lhotse, which needs PyTorch."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from rcscme.errors import InputError
from rcscme.meetings.turns import Turn
from rcscme.storage import files
from rcscme.storage.carried import LhotseFields
from rcscme.storage.corpus.labels import Audio, label_segments
from rcscme.storage.corpus.manifests.columns import known_names
from rcscme.storage.corpus.manifests.json_text import json_entries
from rcscme.storage.corpus.manifests.lhotse_entries import (
    Entry,
    cut_of,
    end_of,
    own_supervisions,
    supervision_of,
    whole_of,
)
from rcscme.storage.corpus.naming import first_few
from rcscme.storage.corpus.options import CorpusOptions
from rcscme.storage.corpus.paths import recipe_paths, source_problem
from rcscme.storage.recording import Corpus, Recording, Source
from rcscme.storage.text import read_labels, trim

_RECORDING_OR_CUT = {"sources", "recording", "tracks", "features", "type"}


def is_lhotse(entry: object) -> bool:
    """Other manifests may have a `type` or a `recording_id` too, but they have a path beside it."""
    if not isinstance(entry, dict) or "path" in known_names(list(entry)[:100]):
        return False
    return bool(entry.keys() & {*_RECORDING_OR_CUT, "recording_id"})


def read_lhotse(location: str, text: str, options: CorpusOptions) -> Corpus:
    """Recordings with the supervisions beside them, supervisions with their recordings, or cuts."""
    place, first = next(_entries(location, text), (location, {}))
    partner, notes = None, list[str]()
    if _is_supervision(first):
        partner = _beside(location, "supervisions", "recordings")
        if partner is None:
            raise InputError(
                f"{place}, is a supervision, and no manifest of recordings lies beside it. Name the two "
                "alike, as supervisions.jsonl.gz and recordings.jsonl.gz, or give a manifest of cuts."
            )
    elif "sources" in first:
        partner = _beside(location, "recordings", "supervisions")
    entries: Iterable[tuple[str, Entry]] = _entries(location, text)
    supervisions: Iterable[tuple[str, Entry]] = ()
    if partner:
        other = read_labels(partner, options.text_encoding)
        supervisions, notes = _entries(partner, other.content), [f"Read {partner} with it.", *other.notes]
        if not trim(other.content):
            notes.append(f"{partner} is empty.")
        if _is_supervision(first):
            entries, supervisions = supervisions, entries
    reader = _Reader(options, supervisions, always_cut=_is_supervision(first))
    for place, entry in entries:
        reader.add(place, entry)
    return reader.corpus(location).noting(before=notes)


class _Reader:
    def __init__(
        self, options: CorpusOptions, supervisions: Iterable[tuple[str, Entry]], always_cut: bool
    ) -> None:
        self._options, self._always_cut = options, always_cut
        self._waiting: dict[str, list[tuple[str, Entry]]] = defaultdict(list)  # supervisions, by recording
        for place, entry in supervisions:
            if not _is_supervision(entry):
                raise InputError(f"{place}, is not a supervision. Check it with `lhotse validate`.")
            self._waiting[str(entry["recording_id"])].append((place, entry))
        self._recordings: list[Recording] = []
        self._fields = LhotseFields()
        self._others: dict[Audio, list[Entry]] = defaultdict(list)  # talkers who overlap a cut's own
        self._spanning: set[str] = set()  # cuts of a whole recording
        self._split: list[str] = []
        self._unsupervised: list[str] = []

    def add(self, place: str, entry: Entry) -> None:
        if not entry.keys() & _RECORDING_OR_CUT:
            raise InputError(f"{place}, is not a Lhotse recording or cut. Give a manifest of one kind.")
        try:
            found = list(self._whole(entry) if "sources" in entry else self._cut(entry))
        except InputError as error:
            found = [Recording(str(entry["id"]), (), problem=f"{place}: {error}")]
        except (KeyError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
            cause = (
                f"it lacks {error}" if isinstance(error, KeyError) else "a field has a wrong type or value"
            )
            problem = f"{place}: {cause}. Check it and its supervisions with `lhotse validate`."
            found = [Recording(str(entry["id"]), (), problem=problem)]
        for one in found:
            problems = (source_problem(source, self._options, place) for source in one.sources)
            refusal = next(filter(None, problems), None)
            self._recordings.append(replace(one, problem=refusal) if refusal else one)

    def _whole(self, entry: Entry) -> Iterator[Recording]:
        whole = whole_of(entry, entry.get("channel_ids"))
        said = []
        for place, one in self._waiting.pop(whole.id, ()):
            try:
                said.append(supervision_of(one, 0.0))
            except (KeyError, TypeError, ValueError, ArithmeticError):
                raise InputError(f"its supervision in {place}, has no valid start and duration.") from None
        if self._always_cut and not said:
            self._unsupervised.append(whole.id)
        elif self._always_cut or len({one.get("speaker") for one in said} - {None}) > 1:
            yield from self._segments(whole.id, entry, said, None)
        else:
            yield self._described(whole, said)

    def _cut(self, entry: Entry) -> Iterator[Recording]:
        cut = cut_of(entry)
        said = [supervision_of(one, float(entry["start"])) for one in entry.get("supervisions") or ()]
        own = own_supervisions(cut, said)
        if own is None:
            found = list(self._segments(cut.id, entry["recording"], said, entry["channel"]))
        else:
            found = [self._described(cut, own)]
            self._others[cut.sources] += [one for one in said if one not in own]
            if not cut.start and (cut.end or 0.0) + 0.01 >= entry["recording"].get("duration", float("inf")):
                self._spanning.add(cut.id)
        if isinstance(entry.get("custom"), dict):
            self._fields.custom.update({one.id: entry["custom"] for one in found})
        yield from found

    def _segments(self, id: str, parent: Entry, said: list[Entry], channel: Any) -> Iterator[Recording]:
        """A recording for each supervision. One that lies in two cuts is taken once."""
        self._split.append(id)
        for one in said:
            if one["id"] in self._fields.supervisions and channel is not None:
                continue
            start = max(one["start"], 0.0)
            channels = one.get("channel", parent.get("channel_ids")) if channel is None else channel
            entry = {"id": one["id"], "start": start, "duration": end_of(one) - start, "channel": channels}
            try:
                yield self._described(cut_of(entry | {"recording": parent}), [one])
            except InputError as error:
                yield Recording(one["id"], (), problem=f"The supervision {one['id']!r} of {id!r}: {error}")

    def _described(self, recording: Recording, own: list[Entry]) -> Recording:
        if not own:
            return recording
        self._fields.supervisions[recording.id] = own = sorted(own, key=lambda one: one["start"])
        texts = [one["text"] for one in own if one.get("text") is not None]
        speaker = next(filter(None, (one.get("speaker") for one in own)), None)
        return replace(recording, text=" ".join(texts) if texts else None, speaker=speaker)

    def corpus(self, location: str) -> Corpus:
        audios = dict.fromkeys(one.sources for one in self._recordings if not one.problem)
        written = [source.location for audio in audios for source in audio if not source.is_command]
        paths, notes = recipe_paths(location, written)

        def resolved(source: Source) -> Source:
            return source if source.is_command else Source(paths.resolve(source.location), source.channels)

        found = {audio: tuple(map(resolved, audio)) for audio in audios}
        recordings = [
            one
            if one.problem or found[one.sources] == one.sources
            else replace(one, sources=found[one.sources])
            for one in self._recordings
        ]
        owned = {one["id"] for said in self._fields.supervisions.values() for one in said}
        others = {
            found.get(audio, audio): [
                Turn(max(one["start"], 0.0), end_of(one), one["speaker"])
                for one in said
                if one.get("speaker") and one["id"] not in owned and end_of(one) > max(one["start"], 0.0)
            ]
            for audio, said in self._others.items()
        }
        # A lone turn that fills its recording tells nothing of who speaks when.
        lone = {one.id for one in recordings if one.id in self._spanning and not others.get(one.sources)}
        labelled = iter(label_segments([one for one in recordings if one.id not in lone], others))
        findings = {
            "Each supervision is a recording, in place of": self._split,
            "Left out recordings that have no supervision": self._unsupervised,
            "Passed over the supervisions of recordings that are not listed": list(self._waiting),
        }
        notes += [f"{what}: {first_few(which)}." for what, which in findings.items() if which]
        return Corpus([one if one.id in lone else next(labelled) for one in recordings], notes, self._fields)


def _is_supervision(entry: Entry) -> bool:
    return "recording_id" in entry and not entry.keys() & _RECORDING_OR_CUT


def _beside(location: str, own_kind: str, kind: str) -> str | None:
    """The manifest that is named as this one but for its kind, as Lhotse's recipes do."""
    folder, _, name = location.rpartition("/")
    stem, count = re.subn(own_kind, kind, re.sub(r"\.jsonl?(\.gz)?$", "", name))
    names = (f"{folder}/{stem}{suffix}" for suffix in (".jsonl.gz", ".jsonl", ".json.gz", ".json"))
    return next(filter(files.state, names), None) if count else None


def _entries(location: str, text: str) -> Iterator[tuple[str, Entry]]:
    for place, entry in json_entries(location, text):
        if not isinstance(entry, dict) or not isinstance(entry.get("id"), str | int) or entry["id"] == "":
            raise InputError(f"{place}, has no id. Give a Lhotse manifest of recordings or cuts.")
        if str(entry["id"]).encode(errors="replace").decode() != str(entry["id"]):
            raise InputError(f"{place}, has an id that is not valid Unicode. Correct it.")
        yield place, entry
