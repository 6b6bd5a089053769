"""One meeting from files to a track for each talker, with no cache and no Prefect."""

import os
import tempfile
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import numpy as np

from rcscme.errors import InputError
from rcscme.flows.single import check_destinations
from rcscme.meetings.tracks import Tracks
from rcscme.methods import find_method
from rcscme.settings import Settings
from rcscme.settings.recording import FORMATS
from rcscme.storage import files
from rcscme.storage.audio import check_output, choose_encoding, open_recording, write_audio
from rcscme.storage.corpus import output_name, read_turns, recording_from_files
from rcscme.storage.recording import fingerprint

_NAME_BYTES = 240
_UNKNOWN = "unknown"  # names the track of the turns that have no speaker


@dataclass(frozen=True)
class Written:
    locations: dict[str, str]  # by talker
    seconds: float
    reference_channel: int
    notes: list[str]


def enhance_talkers(
    inputs: Sequence[str],
    folder: str,
    rttm: str,
    text_encoding: str | None,
    method_name: str,
    changes: Mapping[str, Any],
) -> Written:
    method = find_method(method_name)
    settings, folder = method.settings(changes), files.absolute(folder)
    wanted = settings.output
    if os.path.splitext(folder)[1].lower().lstrip(".") in FORMATS and not files.is_folder(folder):
        raise InputError(f"With --rttm each talker gets a file, so -o must name a folder, not {folder}.")
    check_output(wanted.format, wanted.encoding)
    recording = recording_from_files(inputs)
    with open_recording(recording) as reader, tempfile.TemporaryFile() as spill:
        turns, channels, notes = read_turns(rttm, recording, text_encoding)
        names = _file_names(sorted({turn.speaker for turn in turns}), wanted.format)
        locations = {talker: files.join(folder, name) for talker, name in names.items()}
        check_destinations(recording, list(locations.values()))
        shape, rate = (reader.length, reader.channels), reader.sample_rate
        encoding = choose_encoding(wanted.format, wanted.encoding, reader.encoding)
        notes += reader.notes
        for suited, talkers in _by_channel(list(locations), channels, settings):
            try:
                tracks = Tracks(
                    reader.read,
                    shape,
                    rate,
                    turns,
                    method,
                    suited,
                    partial(_put_aside, spill),
                    reader.file_channels,
                )
            except InputError as error:
                raise InputError(recording.with_file_name(str(error))) from None
            notes += [note for note in tracks.notes if note not in notes]
            for talker in talkers:
                track = partial(tracks.track, talker)
                written = write_audio(locations[talker], track, rate, wanted.format, encoding)
                notes += [f"{talker}: {note}" for note in written]
        return Written(locations, reader.length / rate, tracks.summary.reference_channel, notes)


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


def _file_names(talkers: list[str], format: str) -> dict[str, str]:
    """Give the talkers plain names in one folder, which differ even where the file system ignores case."""
    names = [
        output_name(talker or _UNKNOWN, format).removeprefix("audio/").rpartition(".")[0]
        for talker in talkers
    ]
    # Without their slashes and with a fingerprint, they must still fit the 255 bytes of a file's name.
    stems = [name.replace("/", "_").encode() for name in names]
    folded = [unicodedata.normalize("NFC", stem.decode()).casefold() for stem in stems]
    return {
        talker: f"{stem.decode()}.{format}"
        if folded.count(fold) == 1 and len(stem) <= _NAME_BYTES
        else f"{stem[:160].decode(errors='ignore')}{fingerprint(talker)}.{format}"
        for talker, stem, fold in zip(talkers, stems, folded, strict=True)
    }


def _put_aside(spill: IO[bytes], samples: np.ndarray) -> Callable[[], np.ndarray]:
    with files.explained(f"The temporary folder {tempfile.gettempdir()} cannot hold the talkers' audio"):
        place = spill.seek(0, os.SEEK_END)
        spill.write(samples.tobytes())
    shape, dtype, size = samples.shape, samples.dtype, samples.nbytes

    def load() -> np.ndarray:
        spill.seek(place)
        return np.frombuffer(spill.read(size), dtype).reshape(shape)

    return load
