"""Read turns from JSON: the lists of CHiME, NOTSOFAR and SegLST, and WhisperX's `segments`."""

import re
from collections.abc import Iterator
from typing import Any

from rcscme.errors import InputError
from rcscme.storage.formats.times import Times, Utterance
from rcscme.storage.text import Findings, json_entries, trim

_TIMES = Times(())


def has_turns(text: str) -> bool:
    """Tell turns from the other JSON that a corpus's folder may hold."""
    return re.search(r'start_time|"segments"\s*:\s*\[\s*\{[^{]*"start"', text, re.IGNORECASE) is not None


def read_json_turns(location: str, text: str, name: str, findings: Findings) -> list[Utterance]:
    """Read a file's turns. `name` is the recording of those that name no session."""
    utterances: list[Utterance] = []
    for place, fields in _entries(location, text):
        try:
            found = list(_utterances(fields, name))
        except InputError as error:
            raise InputError(f"{place}: {error}") from error
        if found and not found[0].speaker and (found[0].text or "").lower() == "[redacted]":
            findings.add("Passed over redacted turns", f"{found[0].recording} at {found[0].start:g} s")
        else:
            utterances += found
    return utterances


def _entries(location: str, text: str) -> Iterator[tuple[str, dict[str, Any]]]:
    for place, entry in json_entries(location, text):
        fields = _fields(entry)
        if isinstance(segments := fields.get("segments"), list):
            yield from ((f"{location}, segment {n}", _fields(one)) for n, one in enumerate(segments, 1))
        else:
            yield place, fields


def _fields(entry: object) -> dict[str, Any]:
    return {trim(key).lower(): value for key, value in entry.items()} if isinstance(entry, dict) else {}


def _utterances(fields: dict[str, Any], name: str) -> Iterator[Utterance]:
    def first(*keys: str) -> str | None:
        found = (str(fields[key]) for key in keys if isinstance(fields.get(key), str | int))
        return next((trim(one).encode(errors="replace").decode() for one in found), None)

    starts, ends = (fields.get(f"{time}_time", fields.get(time)) for time in ("start", "end"))
    if starts is None or ends is None:
        raise InputError(
            "it has no start_time and end_time, nor start and end. Give the JSON of CHiME-6 or of WhisperX."
        )
    session, words = first("session_id", "session") or name, first("words", "text")
    speaker = first("speaker", "speaker_id") or ""
    # CHiME-5's devices are not in step, so it gives each time once for every device.
    if not (isinstance(starts, dict) and isinstance(ends, dict)):
        starts, ends = {"original": starts}, {"original": ends}
    for device in starts:
        start = _TIMES.seconds(trim(str(starts[device])), "start_time")
        end = _TIMES.seconds(trim(str(ends.get(device))), "end_time")
        if start is None or end is None:
            raise InputError("a time is empty. Correct it.")
        yield Utterance(
            session if device == "original" else f"{session}_{device}", start, end, speaker, words
        )
