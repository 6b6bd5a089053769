"""The talker alone, for scoring: finding a recording's reference and lining it up with the output."""

import contextlib
import unicodedata
from collections import defaultdict
from typing import Self

import numpy as np

from rcscme.errors import InputError
from rcscme.storage import files
from rcscme.storage.audio import open_recording
from rcscme.storage.corpus.listing import list_files
from rcscme.storage.headers import MEDIA_SUFFIXES, split_suffix
from rcscme.storage.recording import Recording, Source, as_id

_LOSSY_SUFFIXES = (".ogg", ".oga", ".opus", ".mp3", *MEDIA_SUFFIXES)


class References:
    """A folder of references named as the recordings' ids, with any audio suffix."""

    def __init__(self, folder: str | None) -> None:
        self._folder = None if folder is None else files.absolute(folder)
        self._names: dict[str, list[str]] = defaultdict(list)
        if self._folder is None:
            return
        if not files.is_folder(self._folder):
            raise InputError(f"The references folder {self._folder} does not exist. Check the path.")
        for name in list_files(self._folder).names:
            stem, suffix = split_suffix(name)
            if suffix:
                self._names[_key(stem)].append(name)

    def find(self, recording: Recording) -> str | None:
        if recording.reference or self._folder is None:
            return recording.reference
        names = self._names.get(_key(recording.id)) or self._names.get(_key(split_suffix(recording.id)[0]))
        if not names and recording.is_segment and len(recording.sources) == 1:
            # A segment may be scored against the reference of the file that it is cut from.
            names = self._names.get(_key(split_suffix(recording.sources[0].location.rpartition("/")[2])[0]))
        if not names:
            return None
        return files.join(self._folder, min(names, key=lambda name: name.lower().endswith(_LOSSY_SUFFIXES)))


def _key(id: str) -> str:
    return unicodedata.normalize("NFC", as_id(id))


class ReferenceReader:
    """One channel of a reference, whose sample 0 is the output's."""

    channels = 1

    def __init__(
        self, location: str, recording: Recording, sample_rate: int, samples: int, channel: int
    ) -> None:
        self.sample_rate, self.length = sample_rate, samples
        with contextlib.ExitStack() as closing:
            self._reader = reader = closing.enter_context(open_recording(Recording("", (Source(location),))))
            self.notes = reader.notes
            if reader.sample_rate != sample_rate:
                raise InputError(
                    f"{location} is at {reader.sample_rate} Hz and the recording at "
                    f"{sample_rate} Hz. Resample the reference."
                )
            self._channel = channel if reader.channels > 1 else 0
            if self._channel >= reader.channels:
                raise InputError(
                    f"{location} has {reader.channels} channels, so none for microphone "
                    f"{channel}. Give a mono reference, or one with every microphone."
                )
            self._offset = self._line_up(location, recording)
            self._closing = closing.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.close()

    def read(self, start: int, stop: int) -> np.ndarray:
        """Read a (sample, 1) array."""
        samples = self._reader.read(self._offset + max(start, 0), self._offset + min(stop, self.length))
        return samples[:, self._channel : self._channel + 1]

    def _line_up(self, location: str, recording: Recording) -> int:
        held = self._reader.length
        if held == self.length:
            return 0
        wanted = f"{self.length}"
        if recording.is_segment:
            with open_recording(recording) as mixture:
                if held == mixture.whole_length:
                    return mixture.offset
                wanted += f" (or {mixture.whole_length}, for the whole recording)"
        raise InputError(
            f"{location} has a length of {held} samples, not {wanted}. "
            "Give one that is in time with the recording and exactly as long."
        )


def open_reference(
    location: str | None, recording: Recording, sample_rate: int, samples: int, reference_channel: int
) -> ReferenceReader:
    """Open a reference so that `read(0, samples)` lines up with the output. Use it in a `with`."""
    if location is None:
        raise InputError(
            f"No reference was found for {recording.id!r}. Name it as the id, with an audio suffix."
        )
    try:
        return ReferenceReader(location, recording, sample_rate, samples, reference_channel)
    except InputError as error:
        raise InputError(f"The reference {error}") from error
