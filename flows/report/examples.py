"""What the pages let people see and hear: embedded examples, and links to the audio of every row."""

import base64
import contextlib
import functools
import io
import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np

from rcscme.errors import InputError
from rcscme.flows.report.plot import as_png, shared_levels
from rcscme.storage import files
from rcscme.storage.audio import open_recording
from rcscme.storage.output.results import reference_column
from rcscme.storage.output.rows import Row
from rcscme.storage.recording import Recording, Source

# These bound the page: 180 s of clips are under 8 MB if they do not compress at all.
MOST_EXAMPLES, CLIP_SECONDS, PAGE_SECONDS = 5, 10, 180
HIGHEST_RATE, LOWEST_RATE = 16000, 8000
SEARCHED_SECONDS = 30.0
_COLUMNS = 560

COPIES_FOLDER = "report_files"
MOST_COPIES, MOST_COPIED_SAMPLES = 300, 20 * 60 * 16000  # these bound that folder, at 40 MB
_BROWSERS_PLAY = (".wav", ".flac", ".ogg", ".opus", ".mp3", ".m4a", ".mp4", ".webm")

Output = tuple[Mapping[str, Any], Row]  # a run's run.json, and one of its rows


@dataclass(frozen=True)
class Side:
    """The microphone or an output, in an example."""

    name: str
    row: Row | None  # None for the microphone
    picture: str  # data URLs
    sound: str


@dataclass(frozen=True)
class Example:
    """A clip of one recording, as the microphone and then each output give it."""

    role: str
    row: Row  # of the first output
    start: float  # seconds into the recording
    seconds: float
    top_khz: float
    sides: list[Side]


class Link(NamedTuple):
    """Where a browser finds a row's input."""

    url: str
    start: float = 0.0
    is_microphone: bool = True  # if not, it is a file of several channels, which the browser mixes


def choose_examples(gains: np.ndarray, is_change: bool, count: int = MOST_EXAMPLES) -> dict[int, str]:
    """Choose rows at even steps from the lowest gain to the highest, and name their roles. NaN is no row.

    >>> choose_examples(np.array([4, np.nan, -1, 2]), is_change=True)
    {2: 'Most harmed', 3: 'Typical', 0: 'Most helped'}
    """
    ranked = np.argsort(gains, kind="stable")[: np.count_nonzero(~np.isnan(gains))]
    places = ranked[np.linspace(0, len(ranked) - 1, min(count, len(ranked))).round().astype(int)].tolist()
    if not places or (low := gains[places[0]]) == (high := gains[places[-1]]):
        return dict.fromkeys(places, "Example")
    worst = "Worst" if not is_change else "Most harmed" if low < 0 else "Least helped"
    best = "Best" if not is_change else "Most helped" if high > 0 else "Least harmed"
    return dict.fromkeys(places, "Typical") | {places[0]: worst, places[-1]: best}


def make_examples(
    chosen: Iterable[tuple[str, Recording, Mapping[str, Output]]], microphone: str
) -> Iterator[Example]:
    """Make an example of each role, recording and its outputs by name. An unreadable one is left out."""
    for role, recording, outputs in chosen:
        with contextlib.suppress(InputError), files.explained("An example cannot be read"):
            rows = {name: row for name, (_, row) in outputs.items()}
            first = next(iter(rows.values()))
            before, rate = _read(recording, first.reference_channel or 0, SEARCHED_SECONDS)
            signals = {microphone: before} | {name: _read_output(*each) for name, each in outputs.items()}
            if length := min(map(len, signals.values())):
                yield _example(role, rows, {name: each[:length] for name, each in signals.items()}, rate)


def link_inputs(folder: str, rows: Iterable[Row], recordings: Mapping[str, Recording]) -> dict[str, Link]:
    """Link to each row's input, by id, from a page in the folder.

    A page opened from disk cannot pick one channel of a file, so the microphone of the first rows is copied
    into a folder beside it. The other rows link to the corpus's own files.
    """
    copies = files.join(folder, COPIES_FOLDER)
    for earlier in files.files_in(copies) if files.is_folder(copies) else ():
        files.remove(files.join(copies, os.path.basename(earlier)))
    links: dict[str, Link] = {}
    tried, room = 0, MOST_COPIED_SAMPLES
    for row in rows:
        if row.id in links or (recording := recordings.get(row.id)) is None:
            continue
        if tried < MOST_COPIES and (row.samples or 0) <= room:
            tried, room = tried + 1, room - (row.samples or 0)
            with contextlib.suppress(InputError), files.explained("An input cannot be copied"):
                samples, rate = _read(recording, row.reference_channel or 0, row.seconds or SEARCHED_SECONDS)
                samples = samples / max(1.0, np.abs(samples).max(initial=0))
                files.write_bytes(files.join(copies, f"{tried}.wav"), _encoded(samples, rate, "WAV"))
                links[row.id] = Link(f"{COPIES_FOLDER}/{tried}.wav")
        elif link := _link_source(folder, row, recording):
            links[row.id] = link
    return links


def as_url(path: str) -> str:
    """Write a relative path as a URL, whatever its characters.

    >>> as_url("audio/take #1.wav")
    'audio/take%20%231.wav'
    """
    return quote(path, errors="surrogateescape")


def _link_source(folder: str, row: Row, recording: Recording) -> Link | None:
    is_apart = len(recording.sources) == row.channels  # a file for each channel
    source = recording.sources[(row.reference_channel or 0) * is_apart]
    is_local = not (source.is_command or files.is_url(source.location) or files.is_url(folder))
    if not is_local or not source.location.lower().endswith(_BROWSERS_PLAY):
        return None
    parent, _, name = source.location.rpartition("/")
    is_microphone = is_apart and len({each.location for each in recording.sources}) == row.channels
    return Link(as_url(f"{_relative(parent, folder)}/{name}"), recording.start or 0.0, is_microphone)


@functools.lru_cache(maxsize=1024)
def _relative(path: str, folder: str) -> str:
    return os.path.relpath(path or "/", folder)


def _read(recording: Recording, channel: int, seconds: float) -> tuple[np.ndarray, int]:
    """Read the start of one channel, a second at a time, since an array can have dozens."""
    with open_recording(recording) as reader:
        rate, column = reader.sample_rate, min(channel, reader.channels - 1)
        stop = min(reader.length, round(seconds * rate))
        pieces = [reader.read(at, min(at + rate, stop))[:, column].copy() for at in range(0, stop, rate)]
    return np.nan_to_num(np.concatenate([np.zeros(0), *pieces]), posinf=0, neginf=0), rate


def _read_output(run: Mapping[str, Any], row: Row) -> np.ndarray:
    written = Recording(row.id, (Source(files.join(run["output"], row.output)),))
    return _read(written, reference_column(row.reference_channel, run["settings"]), SEARCHED_SECONDS)[0]


def _example(role: str, rows: Mapping[str, Row], signals: Mapping[str, np.ndarray], rate: int) -> Example:
    stack, longest_s = np.array(list(signals.values())), min(CLIP_SECONDS, PAGE_SECONDS // len(signals))
    start = _busiest_second(stack[1], rate, longest_s)
    stack = stack[:, start * rate : (start + longest_s) * rate]
    seconds = stack.shape[1] / rate
    clip_rate = min(max(rate, LOWEST_RATE), HIGHEST_RATE)
    stack = stack - stack.mean(axis=1, keepdims=True)
    if clip_rate != rate:
        stack = np.fft.irfft(np.fft.rfft(stack), max(2, round(seconds * clip_rate)))
    stack *= 0.9 / (np.abs(stack).max() or 1.0)  # one gain, so that they can be compared
    levels = shared_levels(stack, clip_rate, _COLUMNS)
    pictures = (_data_url("image/png", as_png(each)) for each in levels)
    sounds = (_data_url("audio/flac", _encoded(each, clip_rate, "FLAC")) for each in stack)
    sides = list(map(Side, signals, map(rows.get, signals), pictures, sounds))
    return Example(role, next(iter(rows.values())), start, seconds, clip_rate / 2000, sides)


def _busiest_second(signal: np.ndarray, rate: int, seconds: int) -> int:
    """Find where the clip that holds the most speech starts. A recording may open with noise alone."""
    energies = np.square(signal[: len(signal) // rate * rate]).reshape(-1, rate).sum(axis=1)
    if len(energies) <= seconds:
        return 0
    return int(np.argmax(np.convolve(energies, np.ones(seconds), "valid")))


def _encoded(signal: np.ndarray, rate: int, container: str) -> bytes:
    import soundfile

    buffer = io.BytesIO()
    soundfile.write(buffer, signal, rate, "PCM_16", format=container)
    return buffer.getvalue()


def _data_url(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"
