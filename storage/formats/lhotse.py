"""Read and write Lhotse's recordings, supervisions and cuts, without Lhotse, which needs PyTorch."""

import json
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from rcscme.errors import InputError
from rcscme.meetings.turns import Turn
from rcscme.storage import files
from rcscme.storage.formats.columns import known_names
from rcscme.storage.formats.export_folder import ExportFolder, Finished
from rcscme.storage.formats.paths import recipe_paths, source_problem
from rcscme.storage.recording import (
    Audio,
    Carried,
    Corpus,
    CorpusOptions,
    KaldiTables,
    LhotseFields,
    ManifestRows,
    Recording,
    Source,
)
from rcscme.storage.text import first_few, json_entries, notes_on, read_labels, trim

_RECORDING_OR_CUT = {"sources", "recording", "tracks", "features", "type"}

Entry = dict[str, Any]

_SAVE_FIRST = "Write its audio to files first, with Lhotse's save_audios."
_SAME_TIME_S = 0.02


def is_lhotse(entry: object) -> bool:
    """Tell an entry of Lhotse's. Others may have a `type` or a `recording_id`, but beside a path."""
    if not isinstance(entry, dict) or "path" in known_names(list(entry)[:100]):
        return False
    return bool(entry.keys() & {*_RECORDING_OR_CUT, "recording_id"})


def read_lhotse(location: str, text: str, options: CorpusOptions) -> Corpus:
    """Read recordings with the supervisions beside them, supervisions with their recordings, or cuts."""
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
                self._fields.spanning.append(cut.id)
        if isinstance(entry.get("custom"), dict):
            self._fields.custom.update({one.id: entry["custom"] for one in found})
        yield from found

    def _segments(self, id: str, parent: Entry, said: list[Entry], channel: Any) -> Iterator[Recording]:
        """Make a recording for each supervision. One that lies in two cuts is taken once."""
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
        speaker, language = (
            next((str(one[name]) for one in own if one.get(name)), None) for name in ("speaker", "language")
        )
        return replace(recording, text=" ".join(texts) if texts else None, speaker=speaker, language=language)

    def corpus(self, location: str) -> Corpus:
        audios = dict.fromkeys(one.sources for one in self._recordings if not one.problem)
        written = [source.location for audio in audios for source in audio if not source.is_command]
        paths, notes = recipe_paths(location, written)

        def resolved(source: Source) -> Source:
            return source if source.is_command else replace(source, location=paths.resolve(source.location))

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
        findings = {
            "Each supervision is a recording, in place of": self._split,
            "Left out recordings that have no supervision": self._unsupervised,
            "Passed over the supervisions of recordings that are not listed": list(self._waiting),
        }
        notes += notes_on(findings)
        return Corpus(recordings, notes, self._fields, others)


def _is_supervision(entry: Entry) -> bool:
    return "recording_id" in entry and not entry.keys() & _RECORDING_OR_CUT


def _beside(location: str, own_kind: str, kind: str) -> str | None:
    """Find the manifest that is named as this one but for its kind, as Lhotse's recipes do."""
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


def whole_of(entry: Entry, wanted: list[int] | None) -> Recording:
    """Take the wanted channels in the order in which Lhotse loads them, which is that of the sources."""
    if entry.get("transforms"):
        raise InputError(
            f"Lhotse transforms this recording as it loads it, which is not done here. {_SAVE_FIRST}"
        )
    sources, found = list[Source](), set()
    for source in entry["sources"]:
        channels = source["channels"]
        picked = tuple(index for index, channel in enumerate(channels) if wanted is None or channel in wanted)
        if not picked:
            continue
        if str(source["type"]).startswith("shar"):
            raise InputError(
                "its audio is in the tar files of Lhotse Shar. Write it to files first, with "
                "CutSet.from_shar(in_dir=FOLDER).map(lambda cut: cut.drop_custom('shard_origin'))"
                ".save_audios(NEW).to_file(MANIFEST)."
            )
        if source["type"] not in ("file", "url", "command"):
            raise InputError(f"audio of the type {source['type']!r} cannot be read here. {_SAVE_FIRST}")
        found.update(channels)
        picks = None if len(picked) == len(channels) else picked
        # CHiME-6's recordings hold all arrays, and some of those stop early, so each source is a device.
        sources.append(
            Source(trim(source["source"]), picks, source["type"] == "command", device=len(sources))
        )
    if not sources or not found.issuperset(wanted or ()):
        raise InputError("no source holds some of its channels. Check it with `lhotse validate`.")
    return Recording(str(entry["id"]), tuple(sources))


def cut_of(entry: Entry) -> Recording:
    """Turn a cut into a segment. A field that is missing or wrong raises Python's own error."""
    if "recording" not in entry:
        raise InputError(f"this {entry.get('type', 'cut')} has no recording of its own. {_SAVE_FIRST}")
    channel, parent = entry["channel"], entry["recording"]
    # One channel cannot be enhanced, so such a cut marks the time, and whose microphone it is.
    single = channel is not None and (not isinstance(channel, list) or len(channel) == 1)
    wanted = parent.get("channel_ids") if single else channel
    whole = whole_of(parent, wanted)
    notes: tuple[str, ...] = ()
    headset = None
    if single:
        notes = (f"the cut names channel {channel}, but every channel of its recording was used",)
        loaded = [
            one for source in parent["sources"] for one in source["channels"] if one in (wanted or [one])
        ]
        named = channel[0] if isinstance(channel, list) else channel
        headset = loaded.index(named) if named in loaded else None
    rate = parent["sampling_rate"]
    first, count = (_samples(entry[name], rate) for name in ("start", "duration"))
    if first < 0 or count <= 0:
        raise InputError("the cut is empty or starts before 0. Correct its start and duration.")
    start, end = first / rate, (first + count) / rate
    return Recording(
        str(entry["id"]), whole.sources, start, end, notes=notes, headset=headset, cut_from=whole.id
    )


def supervision_of(entry: Entry, offset: float) -> Entry:
    """Give the supervision with checked types, and its start counted from that of the recording."""
    start, duration = offset + float(entry["start"]), float(entry["duration"])
    if not math.isfinite(start + duration):
        raise ValueError
    named = {name: str(entry[name]) for name in ("id", "text", "speaker") if entry.get(name) is not None}
    return entry | named | {"id": named["id"], "start": round(start, 8), "duration": duration}


def end_of(supervision: Entry) -> float:
    return round(supervision["start"] + supervision["duration"], 8)


def own_supervisions(cut: Recording, supervisions: list[Entry]) -> list[Entry] | None:
    """Find those of the talker whom the cut is for.

    None if it holds several and is trimmed to none of them.
    """
    if len({one.get("speaker") for one in supervisions} - {None}) <= 1:
        return supervisions
    named = [one for one in supervisions if one["id"] == cut.id]
    filling = [
        one
        for one in supervisions
        if max(abs(one["start"] - (cut.start or 0.0)), abs(end_of(one) - (cut.end or 0.0))) < _SAME_TIME_S
    ]
    return named or (filling if len(filling) == 1 else None)


def _samples(seconds: float, rate: int) -> int:
    """Round as Lhotse does, a half going up, so that an output is exactly as long as its cut."""
    return math.floor(round(float(seconds) * rate, 8) + 0.5)


def write_lhotse(folder: ExportFolder, finished: Sequence[Finished], carried: Carried | None) -> None:
    """Write the outputs as recordings, supervisions and cuts."""
    describer = _Describer(carried)
    with (
        folder.writing("recordings.jsonl.gz") as recordings,
        folder.writing("supervisions.jsonl.gz") as supervisions,
        folder.writing(folder.free_name("cuts.jsonl.gz")) as cuts,
    ):
        for one in finished:
            recording, said = _recording(folder.output, one), list(describer.supervisions(one))
            cut = {"id": one.recording.id, "start": 0, "duration": one.seconds, "channel": _channel(one)}
            cut |= {"supervisions": said, "recording": recording, **describer.cut_fields(one)}
            recordings.write(json.dumps(recording) + "\n")
            # A supervision may reach beyond its cut, but not beyond its recording.
            supervisions.writelines(json.dumps(_clipped(each, one.seconds)) + "\n" for each in said)
            cuts.write(json.dumps(cut | {"type": "MonoCut" if one.channels == 1 else "MultiCut"}) + "\n")
    if describer.left_out:
        folder.notes.append(
            "These custom fields run in time with the uncut recordings, and were left out of the Lhotse "
            f"manifests: {first_few(sorted(describer.left_out))}."
        )


def _recording(output: str, one: Finished) -> Entry:
    channels, kind = list(range(one.channels)), "url" if files.is_url(output) else "file"
    return {
        "id": one.recording.id,
        "sources": [{"type": kind, "channels": channels, "source": files.join(output, one.name)}],
        "sampling_rate": one.sample_rate,
        "num_samples": one.samples,
        "duration": one.seconds,
        "channel_ids": channels,
    }


def _channel(one: Finished) -> int | list[int]:
    return 0 if one.channels == 1 else list(range(one.channels))


def _clipped(supervision: Entry, seconds: float) -> Entry:
    start, end = supervision["start"], supervision["start"] + supervision["duration"]
    if start >= 0 and end <= seconds:
        return supervision
    return supervision | {"start": max(start, 0), "duration": min(end, seconds) - max(start, 0)}


class _Describer:
    def __init__(self, carried: Carried | None) -> None:
        self._carried = carried
        self._fields = carried if isinstance(carried, LhotseFields) else LhotseFields()
        self._ids: set[str] = set()
        self.left_out: set[str] = set()

    def supervisions(self, one: Finished) -> Iterator[Entry]:
        recording = one.recording
        given = self._fields.supervisions.get(recording.id, ())
        moved = (self._moved(each, one) for each in given)
        within = [each for each in moved if _clipped(each, one.seconds)["duration"] > 0]
        for each in within if given else [self._made(one)]:
            # One supervision may lie in two cuts, which are now two recordings.
            id = each["id"] if each["id"] not in self._ids else f"{each['id']}-{recording.id}"
            self._ids.add(id)
            yield each | {"id": id, "recording_id": recording.id, "channel": _channel(one)}

    def cut_fields(self, one: Finished) -> Entry:
        custom = self._fields.custom.get(one.recording.id)
        return {"custom": self._custom(custom, one.recording.start or 0.0)} if custom else {}

    def _made(self, one: Finished) -> Entry:
        """Make a supervision of the whole output, for a corpus that had none."""
        recording, carried = one.recording, self._carried
        fields: Entry = {
            "text": recording.text,
            "speaker": recording.speaker_id,
            "language": recording.language,
        }
        if isinstance(carried, KaldiTables):
            fields["gender"] = carried.tables.get("spk2gender", {}).get(recording.speaker or "")
        elif isinstance(carried, ManifestRows):
            read = {column.name for role, column in carried.roles.items() if role != "language"}
            cells = one.look_up(carried.rows) or {}
            others = (name for name in carried.names if name and name not in read and name in cells)
            fields["custom"] = {
                name: cells[name] for name in others if not isinstance(cells[name], dict)
            } or None
        known = {name: value for name, value in fields.items() if value is not None}
        return {"id": recording.id, "start": 0, "duration": one.seconds, **known}

    def _moved(self, supervision: Entry, one: Finished) -> Entry:
        offset = one.recording.start or 0.0
        moved = supervision | {"start": round(supervision["start"] - offset, 8)}
        if max(-moved["start"], moved["start"] + moved["duration"] - one.seconds) < _SAME_TIME_S:
            moved = _clipped(moved, one.seconds)
        if offset and isinstance(moved.get("alignment"), dict):
            moved["alignment"] = {
                kind: [_moved_item(item, offset) for item in items or ()]
                for kind, items in moved["alignment"].items()
            }
        if isinstance(moved.get("custom"), dict):
            moved["custom"] = self._custom(moved["custom"], offset)
        return moved

    def _custom(self, custom: Entry, offset: float) -> Entry:
        """Shift custom fields, since Lhotse slices them by the cut's start, which is 0 in the output."""
        kept = dict(custom)
        for name, value in custom.items() if offset else ():
            if not isinstance(value, dict) or custom.get(f"{name}_unaligned"):
                continue
            is_array = "frame_shift" in value and isinstance(value.get("start"), int | float)
            if is_array and value["start"] > offset - 1e-4:
                kept[name] = value | {"start": max(round(value["start"] - offset, 8), 0)}
            elif is_array or "sources" in value:
                del kept[name]
                self.left_out.add(name)
        return kept


def _moved_item(item: Any, offset: float) -> Any:
    """Shift an alignment item: a symbol, its start, duration and score. Early manifests name them."""
    parts = list(item.values()) if isinstance(item, dict) else item
    if not isinstance(parts, list) or len(parts) < 2 or not isinstance(parts[1], int | float):
        return item
    return [parts[0], round(parts[1] - offset, 8), *parts[2:]]
