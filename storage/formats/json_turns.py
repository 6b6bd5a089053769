"""CHiME's JSON transcripts: a list of utterances with start_time, end_time, speaker, words and session_id."""

from collections.abc import Iterator
from typing import Any

from rcscme.errors import InputError
from rcscme.storage.formats.times import Times, Utterance
from rcscme.storage.text import json_entries, trim

_TIMES = Times(())


def read_chime(location: str, text: str, name: str) -> list[Utterance]:
    """`name` is the recording of utterances that name no session."""
    utterances: list[Utterance] = []
    for place, entry in json_entries(location, text):
        try:
            fields = (
                {trim(key).lower(): value for key, value in entry.items()} if isinstance(entry, dict) else {}
            )
            utterances += _utterances(fields, name)
        except InputError as error:
            raise InputError(f"{place}: {error}") from error
    return utterances


def _utterances(fields: dict[str, Any], name: str) -> Iterator[Utterance]:
    def first(*keys: str) -> str | None:
        found = (str(fields[key]) for key in keys if isinstance(fields.get(key), str | int))
        return next((trim(one).encode(errors="replace").decode() for one in found), None)

    starts, ends = fields.get("start_time"), fields.get("end_time")
    if starts is None or ends is None:
        raise InputError("it has no start_time and end_time. Give a transcript in CHiME-6's format.")
    session, words = first("session_id", "session") or name, first("words", "text")
    speaker = first("speaker", "speaker_id") or ""
    if not speaker and (words or "").lower() == "[redacted]":
        return
    # CHiME-5's devices are not in step, so it gives each time once for every device.
    if not (isinstance(starts, dict) and isinstance(ends, dict)):
        starts, ends = {"original": starts}, {"original": ends}
    for device in starts:
        start = _TIMES.seconds(trim(str(starts[device])), "start_time")
        end = _TIMES.seconds(trim(str(ends.get(device))), "end_time")
        if start is None or end is None or end < start:
            raise InputError("a time is empty, or the end comes before the start. Correct it.")
        yield Utterance(
            session if device == "original" else f"{session}_{device}", start, end, speaker, words
        )
