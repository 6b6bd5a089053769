"""Write a track for each talker of a meeting, as long as the recording. Imports no Prefect."""

import os
import tempfile
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import IO

import numpy as np

from rcscme.errors import InputError
from rcscme.meetings.schedule import Chunk
from rcscme.meetings.tracks import Tracks
from rcscme.meetings.turn_audio import TurnAudio
from rcscme.meetings.turns import Turn
from rcscme.settings import Settings
from rcscme.steps import Method, run_steps
from rcscme.storage import files
from rcscme.storage.audio import choose_encoding, open_recording, write_audio
from rcscme.storage.cache.keys import block_key
from rcscme.storage.corpus import output_name
from rcscme.storage.cuts import TURNS, Place
from rcscme.storage.formats.transcripts import UNKNOWN_SPEAKER
from rcscme.storage.recording import Recording, fingerprint
from rcscme.tasks.job import Job

_NAME_BYTES = 240


@dataclass(frozen=True)
class TrackSet:
    """The tracks that a run wants of one meeting."""

    meeting: str
    talkers: tuple[tuple[Recording, str], ...]  # a turn of each, and the track's path in the output folder
    source: str  # a digest of all that they depend on


def write_cached_tracks(job: Job, wanted: TrackSet) -> list[str]:
    """Write a meeting's tracks from the chunks that the run has cached for its turns. Gives the notes."""
    from rcscme.tasks.work import BlockWork, CacheStore

    by_settings: dict[Settings, dict[str, str]] = {}
    for turn, path in wanted.talkers:
        own = by_settings.setdefault(job.suited_to(turn).settings, {})
        own[turn.speaker or ""] = files.join(job.output, path)
    first, notes = wanted.talkers[0][0], []
    whole = Recording(wanted.meeting, first.sources)
    for settings, locations in by_settings.items():
        suited = replace(job, settings=settings, cut=TURNS, rerun=None)

        def separate(chunk: Chunk, job: Job = suited) -> TurnAudio:
            block = BlockWork(first, job, Place(0, 0), block_key(chunk), is_one_of_several=False)
            return run_steps(job.last, chunk, CacheStore(block))

        job.check_claim()
        notes += write_tracks(whole, first.turns, locations, job.definition, settings, separate)[1]
    return notes


def write_tracks(
    recording: Recording,
    turns: Sequence[Turn],
    locations: Mapping[str, str],
    method: Method,
    settings: Settings,
    separate: Callable[[Chunk], TurnAudio] | None = None,
) -> tuple[Tracks, list[str]]:
    """Write the tracks of the talkers that have a location. Gives the notes on writing them, too."""
    wanted, notes = settings.output, []
    with open_recording(recording) as reader, tempfile.TemporaryFile() as spill:
        shape, rate, keep = (reader.length, reader.channels), reader.sample_rate, partial(_put_aside, spill)
        encoding = choose_encoding(wanted.format, wanted.encoding, reader.encoding)
        try:
            tracks = Tracks(
                reader.read,
                shape,
                rate,
                turns,
                method,
                settings,
                keep,
                reader.file_channels,
                separate,
                locations,
            )
        except InputError as error:
            raise InputError(recording.with_file_name(str(error))) from None
        tracks.notes[:0] = reader.notes
        for talker, location in locations.items():
            written = write_audio(location, partial(tracks.track, talker), rate, wanted.format, encoding)
            notes += [f"{talker}: {note}" for note in written]
    return tracks, notes


def track_names(talkers: list[str], format: str) -> dict[str, str]:
    """Give the talkers plain names in one folder, which differ even where the file system ignores case."""
    names = [
        output_name(talker or UNKNOWN_SPEAKER, format).removeprefix("audio/").rpartition(".")[0]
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
