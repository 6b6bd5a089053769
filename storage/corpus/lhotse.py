"""Lhotse recording and cut manifests, read without Lhotse, which needs PyTorch."""

import dataclasses
import json
import math
from collections.abc import Iterator
from typing import Any

from rcscme.errors import InputError
from rcscme.storage.corpus.options import CorpusOptions
from rcscme.storage.corpus.paths import recipe_paths, source_problem
from rcscme.storage.recording import Corpus, Recording, Source
from rcscme.storage.text import trim

_SAVE_FIRST = "Write its audio to files first, with Lhotse's save_audios."


def read_lhotse(location: str, text: str, options: CorpusOptions) -> Corpus:
    recordings = []
    for place, entry in _entries(location, text):
        try:
            recording = _cut(entry) if "sources" not in entry else _recording(entry, entry.get("channel_ids"))
            problems = (source_problem(source, options, place) for source in recording.sources)
            problem = next(filter(None, problems), None)
        except InputError as error:
            recording, problem = Recording(str(entry["id"]), ()), f"{place}: {error}"
        except (KeyError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
            cause = (
                f"it lacks {error}" if isinstance(error, KeyError) else "a field has the wrong type or value"
            )
            recording, problem = (
                Recording(str(entry["id"]), ()),
                f"{place}: {cause}. Check it with `lhotse validate`.",
            )
        recordings.append(dataclasses.replace(recording, problem=problem) if problem else recording)

    written = [
        source.location
        for one in recordings
        if not one.problem
        for source in one.sources
        if not source.is_command
    ]
    paths, notes = recipe_paths(location, written)

    def resolved(source: Source) -> Source:
        return source if source.is_command else Source(paths.resolve(source.location), source.channels)

    return Corpus(
        [
            one if one.problem else dataclasses.replace(one, sources=tuple(map(resolved, one.sources)))
            for one in recordings
        ],
        notes,
    )


def _entries(location: str, text: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each entry with its place in the file, which has one a line or is a single list."""
    if trim(text[:100]).startswith("["):
        numbered = ((f"entry {number}", one) for number, one in enumerate(_parse(location, text, 1), 1))
    else:
        lines = enumerate(map(trim, text.split("\n")), 1)
        numbered = ((f"line {number}", _parse(location, line, number)) for number, line in lines if line)
    for place, entry in numbered:
        if not isinstance(entry, dict) or not isinstance(entry.get("id"), str | int) or entry["id"] == "":
            raise InputError(f"{location}, {place}, has no id. Give a Lhotse manifest of recordings or cuts.")
        if not entry.keys() & {"sources", "recording", "tracks", "features", "type"}:
            kind = "a supervision" if "recording_id" in entry else "not a Lhotse recording or cut"
            raise InputError(f"{location}, {place}, is {kind}. Give a manifest of recordings or cuts.")
        if str(entry["id"]).encode(errors="replace").decode() != str(entry["id"]):
            raise InputError(f"{location}, {place}, has an id that is not valid Unicode. Correct it.")
        yield f"{location}, {place}", entry


def _parse(location: str, text: str, first_line: int) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        line = first_line + getattr(error, "lineno", 1) - 1
        raise InputError(
            f"{location}, line {line}, is not valid JSON ({getattr(error, 'msg', 'too large a value')}). "
            "It may be cut off; write the manifest again, one entry a line."
        ) from error


def _recording(entry: dict[str, Any], wanted: list[int] | None) -> Recording:
    """The wanted channels in the order in which Lhotse loads them, which is that of the sources."""
    if entry.get("transforms"):
        raise InputError(
            f"Lhotse transforms this recording as it loads it, which is not done here. {_SAVE_FIRST}"
        )
    sources, found = [], set()
    for source in entry["sources"]:
        channels = source["channels"]
        picked = tuple(index for index, channel in enumerate(channels) if wanted is None or channel in wanted)
        if not picked:
            continue
        if source["type"] not in ("file", "url", "command"):
            raise InputError(f"audio of the type {source['type']!r} cannot be read here. {_SAVE_FIRST}")
        found.update(channels)
        picks = None if len(picked) == len(channels) else picked
        sources.append(Source(trim(source["source"]), picks, is_command=source["type"] == "command"))
    if not sources or not found.issuperset(wanted or ()):
        raise InputError("no source holds some of its channels. Check it with `lhotse validate`.")
    return Recording(str(entry["id"]), tuple(sources))


def _cut(entry: dict[str, Any]) -> Recording:
    if "recording" not in entry:
        raise InputError(f"this {entry.get('type', 'cut')} has no recording of its own. {_SAVE_FIRST}")
    channel, parent = entry["channel"], entry["recording"]
    # One channel cannot be enhanced, so such a cut only marks the time.
    single = not isinstance(channel, list) or len(channel) == 1
    recording = _recording(parent, parent.get("channel_ids") if single else channel)
    notes = (
        (f"the cut names channel {channel}, but every channel of its recording was used",) if single else ()
    )
    rate = parent["sampling_rate"]
    first, count = (_samples(entry[name], rate) for name in ("start", "duration"))
    if first < 0 or count <= 0:
        raise InputError("the cut is empty or starts before 0. Correct its start and duration.")
    return Recording(str(entry["id"]), recording.sources, first / rate, (first + count) / rate, notes=notes)


def _samples(seconds: float, rate: int) -> int:
    """Lhotse's rounding, a half going up, so that an output is exactly as long as its cut."""
    return math.floor(round(float(seconds) * rate, 8) + 0.5)
