"""A recording as one (sample, channel) signal, whether it is one file, many, or a segment of them."""

import contextlib
from typing import Self

import numpy as np

from rcscme.errors import InputError
from rcscme.storage import files
from rcscme.storage.audio.source import OpenSource
from rcscme.storage.headers import MEDIA_SUFFIXES, read_header, split_suffix
from rcscme.storage.recording import Recording, Source

# How far channel files may differ in length, and a segment may pass the end (as in Kaldi's extract-segments).
SLACK_S = 0.5
_DEPTHS = ("pcm16", "pcm24", "float")
_USUAL_CHANNELS, _USUAL_SECONDS = 4, 10.0
_BYTES_A_SECOND = 32_000  # one channel of 16 bits at 16 kHz
_DECODING_MARKS = {
    ".mp3": "every frame",
    **dict.fromkeys((".ogg", ".oga", ".opus"), "channels in WAV order"),
    **dict.fromkeys(MEDIA_SUFFIXES, "in time with the container"),
}


class RecordingReader:
    """The span to enhance: `length` samples from `offset` in the files, of which `keep` is the output."""

    def __init__(self, recording: Recording, context_s: float) -> None:
        if recording.problem:
            raise InputError(recording.problem)
        with contextlib.ExitStack() as closing:
            self._sources = sources = [OpenSource(source, closing) for source in recording.sources]
            self.notes = [*recording.notes, *(f"{one.name} {one.flaw}" for one in sources if one.flaw)]
            self.sample_rate = self._common_rate()
            self.file_channels = [one.channels for one in sources]
            self.channels = sum(self.file_channels)
            self.encoding = max((one.encoding for one in sources), key=_DEPTHS.index)
            self.whole_length = self._longest_device([source.device for source in recording.sources])
            if len(sources) > 1 and self.channels > len(sources):
                counts = " + ".join(str(one.channels) for one in sources)
                self.notes.append(f"joined {len(sources)} files of {counts} channels into one array")
            start, stop = self._segment(recording)
            context = round(context_s * self.sample_rate)
            self.offset = max(0, start - context)
            self.length = min(self.whole_length, stop + context) - self.offset
            self.keep = slice(start - self.offset, stop - self.offset)
            self._closing = closing.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._closing.close()

    def read(self, start: int, stop: int) -> np.ndarray:
        """Read samples `start` to `stop` of the span; like a slice, it ends where the span does."""
        start, stop = max(start, 0), min(stop, self.length)
        dtype = np.result_type(*(one.dtype for one in self._sources))
        if stop <= start:
            return np.zeros((0, self.channels), dtype)
        start, stop = start + self.offset, stop + self.offset
        if len(self._sources) == 1:
            return self._sources[0].read(start, stop)
        samples, column = np.zeros((stop - start, self.channels), dtype), 0
        for one in self._sources:
            if start < one.length:
                part = one.read(start, min(stop, one.length))
                samples[: len(part), column : column + one.channels] = part
            column += one.channels
        return samples

    def _common_rate(self) -> int:
        first = self._sources[0]
        for other in self._sources:
            if other.sample_rate != first.sample_rate:
                raise InputError(
                    f"The channel files differ in sample rate: {first.name} is at {first.sample_rate} Hz and "
                    f"{other.name} at {other.sample_rate} Hz. Resample them to one rate."
                )
        return first.sample_rate

    def _longest_device(self, devices: list[int]) -> int:
        """Find the recording's length.

        Devices stop when they like, but one's channels must be equally long.
        """
        grouped: dict[int, list[OpenSource]] = {}
        for device, source in zip(devices, self._sources, strict=True):
            grouped.setdefault(device, []).append(source)
        lengths = [self._common_length(sources) for sources in grouped.values()]
        if missing := max(lengths) - min(lengths):
            self.notes.append(
                f"the arrays differ in length by up to {missing / self.sample_rate:.3g} s: "
                "the shorter were padded with silence at the end"
            )
        return max(lengths)

    def _common_length(self, sources: list[OpenSource]) -> int:
        """Find a device's length, which is its longest file's so that no audio is lost."""
        short = min(sources, key=lambda one: one.length)
        long = max(sources, key=lambda one: one.length)
        missing = long.length - short.length
        if missing >= SLACK_S * self.sample_rate:
            raise InputError(
                f"The channel files differ in length: {short.name} has {short.seconds:.2f} s "
                f"and {long.name} {long.seconds:.2f} s. They must be one synchronous "
                f"recording, within {SLACK_S} s; check for a truncated file."
            )
        if missing:
            self.notes.append(
                f"channel files differ in length by up to {missing} samples: "
                "assumed to start together, and the shorter padded with silence"
            )
        return long.length

    def _segment(self, recording: Recording) -> tuple[int, int]:
        rate, whole = self.sample_rate, self.whole_length
        start = round((recording.start or 0.0) * rate)
        stop = whole if recording.end is None else round(recording.end * rate)
        if not 0 <= start < min(stop, whole) or stop > whole + SLACK_S * rate:
            raise InputError(
                f"The segment from {start / rate:g} s to {stop / rate:g} s is empty or does not lie within "
                f"{self._sources[0].name}, which has {whole / rate:g} s. Give start and end in seconds."
            )
        if stop > whole:
            self.notes.append(f"the segment ends {(stop - whole) / rate:.3g} s after the audio: cut there")
        return start, min(stop, whole)


def open_recording(recording: Recording, context_s: float = 0.0) -> RecordingReader:
    """Open a recording, or a segment with up to `context_s` seconds on each side. Use it in a `with`."""
    return RecordingReader(recording, context_s)


def estimate_load(recording: Recording, size: int = 0) -> float:
    """Estimate roughly channels x seconds at 16 kHz, for batching.

    It looks at one file at most, and never raises.
    `size` is that of all its files in bytes, where a listing has told it.
    """
    if recording.problem or not recording.sources:
        return 0.0
    first, count = recording.sources[0], len(recording.sources)
    if recording.end is not None:
        channels = count if count > 1 else len(first.channels or ()) or _USUAL_CHANNELS
        return channels * max(0.0, recording.end - (recording.start or 0.0))
    if first.is_command or files.is_url(first.location):
        # A request for each recording's header would take longer than a lopsided batch does.
        return size / _BYTES_A_SECOND or _USUAL_CHANNELS * _USUAL_SECONDS
    try:
        return count * _source_load(first)
    except Exception:  # Opening the recording reports the cause.
        return 0.0


def _source_load(source: Source) -> float:
    found = files.state(source.location)
    if not found or not found.size:
        return 0.0
    with files.open_binary(source.location) as file:
        header = read_header(file)
    return header.channels * header.seconds * header.sample_rate / 16000 or found.size / 8000


def decoding_marks(recording: Recording) -> list[str]:
    """Mark the files that a release may have decoded otherwise, so that a rerun reads them once more.

    The marks go into the recording's fingerprint. Most recordings have none, and so stay finished.
    """
    suffixes = (split_suffix(source.location)[1].lower() for source in recording.sources)
    marks = [_DECODING_MARKS[suffix] for suffix in suffixes if suffix in _DECODING_MARKS]
    # Only the audio tells whether the talkers of a meeting have a microphone each.
    return marks + ["each talker at their own channel"] * bool(recording.turns)
