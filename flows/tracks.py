"""`rcscme enhance` on a meeting: from files to a track for each talker, with no cache and no Prefect."""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from rcscme.diarisation.talkers import checked_speakers, diarise_recording
from rcscme.errors import InputError
from rcscme.flows.single import check_destinations
from rcscme.meetings.turns import Turn
from rcscme.methods import find_method
from rcscme.settings import FORMATS, Settings
from rcscme.storage import files
from rcscme.storage.audio import check_output, open_recording
from rcscme.storage.corpus import read_turns, recording_from_files
from rcscme.storage.formats.transcripts import RTTM_FILE, rttm_lines
from rcscme.storage.recording import Recording
from rcscme.tasks.tracks import track_names, write_tracks


@dataclass(frozen=True)
class Written:
    locations: dict[str, str]  # by talker
    notes: list[str]
    seconds: float = 0.0
    channels: tuple[int, ...] = ()  # at which the talkers were taken


def enhance_talkers(
    inputs: Sequence[str],
    folder: str,
    rttm: str | None,
    text_encoding: str | None,
    method_name: str,
    changes: Mapping[str, Any],
    speakers: int | None = None,
) -> Written:
    """Write the tracks of the turns in `rttm`. Without that file, find the turns, and write them too."""
    method = find_method(method_name)
    settings, folder = method.settings(changes), files.absolute(folder)
    if os.path.splitext(folder)[1].lower().lstrip(".") in FORMATS and not files.is_folder(folder):
        flag = "--diarise" if rttm is None else "--rttm"
        raise InputError(f"With {flag} each talker gets a file, so -o must name a folder, not {folder}.")
    check_output(settings.output.format, settings.output.encoding)
    recording = recording_from_files(inputs)
    open_recording(recording).close()  # a fault of the audio is named before one of the turns
    if rttm is None:
        turns, notes = _diarise(recording, files.join(folder, RTTM_FILE), settings, speakers)
        channels = dict[str, int]()
    else:
        turns, channels, notes = read_turns(rttm, recording, text_encoding)
    if not turns:
        return Written({}, notes)
    names = track_names(sorted({turn.speaker for turn in turns}), settings.output.format)
    locations = {talker: files.join(folder, name) for talker, name in names.items()}
    check_destinations(recording, list(locations.values()))
    taken = set[int]()
    for suited, talkers in _by_channel(list(locations), channels, settings):
        tracks, own = write_tracks(
            recording, turns, {name: locations[name] for name in talkers}, method, suited
        )
        notes += [*tracks.notes, *own]
        taken |= tracks.channels
    return Written(locations, list(dict.fromkeys(notes)), tracks.seconds, tuple(sorted(taken)))


def _diarise(
    recording: Recording, location: str, settings: Settings, speakers: int | None
) -> tuple[tuple[Turn, ...], list[str]]:
    """Find the turns, and write them. A file that differs is kept beside them: it may hold corrections."""
    speakers = checked_speakers(speakers)
    check_destinations(recording, [location])
    with open_recording(recording) as reader:
        shape, rate = (reader.length, reader.channels), reader.sample_rate
        try:
            found = diarise_recording(reader.read, shape, rate, settings, speakers, reader.file_channels)
        except InputError as error:
            raise InputError(recording.with_file_name(str(error))) from None
    turns, notes = tuple(found.turns()), list(found.notes)
    content = "".join(rttm_lines({recording.id: turns})).encode()
    if files.state(location) and files.read_bytes(location) != content:
        files.move(location, f"{location}.old")
        notes.append(f"the earlier turns are kept as {location}.old")
    files.write_bytes(location, content)
    return turns, notes


def _by_channel(
    talkers: list[str], channels: Mapping[str, int], settings: Settings
) -> list[tuple[Settings, list[str]]]:
    """Group the talkers by the channel that their turns name. The user's choice of channels comes first."""
    groups: dict[int | None, list[str]] = defaultdict(list)
    offered = settings.input.channels or channels.values()
    for talker in talkers:
        is_own = settings.audio.reference_channel is None and channels.get(talker) in offered
        groups[channels[talker] if is_own else None].append(talker)
    return [
        (settings if channel is None else settings.updated({"audio.reference_channel": channel}), own)
        for channel, own in groups.items()
    ]
