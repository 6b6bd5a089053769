"""What an audio file's header promises, read without a decoder.

libsndfile fits a header to the file's size and says nothing, so a cut-off file has to be found here.
"""

import os
import re
import struct
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import IO, Literal, TypeVar

from rcscme.storage import files
from rcscme.storage.joins import find_joins
from rcscme.storage.recording import Source

MEDIA_SUFFIXES = frozenset({".m4a", ".m4b", ".mp4", ".mov", ".aac", ".webm", ".mkv", ".mka"})  # need PyAV
AUDIO_SUFFIXES = MEDIA_SUFFIXES | frozenset(
    {".wav", ".wave", ".rf64", ".bw64", ".bwf", ".w64", ".flac", ".ogg", ".oga", ".opus", ".sph", ".nist"}
    | {".wv1", ".wv2", ".aif", ".aiff", ".aifc", ".au", ".caf", ".mp3"}
)
_LONGEST_OGG_PAGE = 65307
_MOST_CHUNKS = 1000
# Vorbis and Opus store the centre second and the low-frequency channel last.
_VORBIS_ORDER = {
    3: (0, 2, 1),
    5: (0, 2, 1, 3, 4),
    6: (0, 2, 1, 5, 3, 4),
    7: (0, 2, 1, 6, 5, 3, 4),
    8: (0, 2, 1, 7, 5, 6, 3, 4),
}
# These programs store channels as they get them. Opus without any comment is libsndfile's too.
_KEEPS_ORDER = re.compile(rb"libsndfile|Processed by SoX|OpusTags....libopus[^\0]*\0{4}", re.DOTALL)

T = TypeVar("T")

# How many have their headers read before the rest are trusted to be like them.
_LOCAL_SAMPLE, _REMOTE_SAMPLE = 500, 8


@dataclass(frozen=True)
class Header:
    """Zero stands for what the header does not tell."""

    channels: int = 0
    seconds: float = 0.0
    sample_rate: int = 0
    bits: int = 0
    coding: str = ""
    order: tuple[int, ...] = ()  # where each channel of WAV's order is stored, if elsewhere
    uncounted_s: float = 0.0  # audio past the header's count
    flaw: str = ""  # how the file differs from the promise, worded to follow its name


def split_suffix(name: str) -> tuple[str, str]:
    """Give a name without its audio suffix, and that suffix; it is empty if the name has none."""
    dot = name.rfind(".")
    return (name[:dot], name[dot:]) if name[dot:].lower() in AUDIO_SUFFIXES else (name, "")


def read_header(file: IO[bytes]) -> Header:
    """Read the header of a WAV, FLAC, Ogg or SPHERE file; an empty one for anything else."""
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    head = file.read(1024)
    try:
        if head[:4] in (b"RIFF", b"RIFX", b"RF64", b"BW64") and head[8:12] == b"WAVE":
            return _wav(file, size, "big" if head[:4] == b"RIFX" else "little")
        if head[:4] == b"fLaC":
            return _flac(head)
        if head[:4] == b"OggS":
            return _ogg(file, size, head)
        if head[:7] == b"NIST_1A":
            return _sphere(size, head)
    except (struct.error, ValueError, IndexError, ZeroDivisionError):
        pass  # The decoder words the refusal.
    return Header()


def _cut_short(held: float, promised: float) -> str:
    return f"is truncated: it lacks the last {promised - held:.3g} s of the {promised:.2f} s in its header"


def _wav(file: IO[bytes], size: int, order: Literal["little", "big"]) -> Header:
    position, layout, long_length = 12, b"", 0
    for _ in range(_MOST_CHUNKS):
        file.seek(min(position, size))
        chunk = file.read(32)
        name, length = chunk[:4], int.from_bytes(chunk[4:8], order)
        position += 8
        if name == b"data" or len(chunk) < 8:
            break
        if name == b"fmt ":
            layout = chunk[8:24]
        elif name == b"ds64":
            long_length = int.from_bytes(chunk[16:24], order)
        position += length + length % 2
    _, channels, rate, per_second, _, bits = struct.unpack(
        "<HHIIHH" if order == "little" else ">HHIIHH", layout
    )
    if name != b"data":
        return Header(channels, 0.0, rate, bits)
    length, held = long_length or length, size - position
    if not long_length and length > held and (length >= 0xFFFF0000 or 0x7FFF0000 <= length <= 0x80000000):
        length = held  # A program that writes to a pipe cannot know the length, and puts a huge one.
    header = Header(channels, min(length, held) / per_second, rate, bits)
    if length > held:
        return replace(header, flaw=_cut_short(held / per_second, length / per_second))
    if held - length > 8:
        file.seek(position + length)
        if not _starts_chunk(file.read(9), held - length, order):
            return replace(header, uncounted_s=(held - length) / per_second)
    return header


def _starts_chunk(after: bytes, room: int, order: Literal["little", "big"]) -> bool:
    """Tell whether what follows the samples, with or without a byte of padding, is metadata."""
    return any(
        tail.startswith((b"ID3", b"TAG"))
        or (re.match(rb"[ -~]{4}", tail) and int.from_bytes(tail[4:8], order) <= room)
        for tail in (after, after[1:])
    )


def _flac(head: bytes) -> Header:
    (packed,) = struct.unpack_from(">Q", head, 18)
    samples, rate = packed & (1 << 36) - 1, packed >> 44
    return Header((packed >> 41 & 7) + 1, samples / rate, rate, bits=(packed >> 36 & 31) + 1)


def _ogg(file: IO[bytes], size: int, head: bytes) -> Header:
    packet = head[27 + head[26] :]
    channels = packet[11] if packet.startswith(b"\x01vorbis") else packet[9] * packet.startswith(b"OpusHead")
    # Opus has that order in its mapping family 1.
    is_surround = packet.startswith(b"\x01vorbis") or packet[18:19] == b"\x01"
    reordered = is_surround and not _KEEPS_ORDER.search(head)
    header = Header(channels, order=_VORBIS_ORDER.get(channels, ()) if reordered else ())
    file.seek(max(0, size - 2 * _LONGEST_OGG_PAGE))
    tail = file.read()
    # The last page of a stream has bit 2 of its type set.
    for found in re.finditer(rb"OggS\x00[\x04-\x07].{20}(.)", tail, re.DOTALL):
        table = tail[found.end() : found.end() + found[1][0]]
        if found.end() + found[1][0] + sum(table) <= len(tail):
            if tail[found.start() + 14 : found.start() + 18] == head[14:18]:
                return header
            return replace(header, flaw="holds several Ogg streams, and only the first was read")
    return replace(header, flaw="is truncated: its Ogg stream has no last page")


def _sphere(size: int, head: bytes) -> Header:
    text = head.decode("latin-1")
    fields = dict(re.findall(r"^(\w+) -\w+ (.*?)\s*$", text, re.MULTILINE))
    channels, rate, width, samples = (
        int(fields.get(name, 0))
        for name in ("channel_count", "sample_rate", "sample_n_bytes", "sample_count")
    )
    coding = fields.get("sample_coding", "pcm")
    held = (size - int(text.split()[1])) // (channels * width)
    flaw = _cut_short(held / rate, samples / rate) if held < samples and "embedded" not in coding else ""
    return Header(channels, samples / rate, rate, 8 * width, coding, flaw=flaw)


def sample_of(things: Sequence[T], location: str) -> Sequence[T]:
    """Pick as many, evenly spread, as it is quick to read the headers of at such a location."""
    return things[:: len(things) // (_REMOTE_SAMPLE if files.is_url(location) else _LOCAL_SAMPLE) + 1]


def header_at(location: str) -> Header:
    """Read a file's header. It is empty for a missing or closed file, whose opening gives the cause."""
    if not files.is_url(location) and not (os.path.isfile(location) and os.access(location, os.R_OK)):
        return Header()
    try:
        with files.open_binary(location) as file:
            return read_header(file)
    except FileNotFoundError:
        return Header()


def length_of(sources: tuple[Source, ...]) -> float | None:
    """Find the seconds of the longest file, if every header tells."""
    lengths = [0.0 if source.is_command else _seconds_at(source.location) for source in sources]
    return max(lengths) if lengths and all(lengths) else None


def _seconds_at(location: str) -> float:
    """Find a file's length, or 0 for joined files. At a URL, looking for joins takes too long."""
    seconds = header_at(location).seconds
    if seconds and not files.is_url(location):
        with files.open_binary(location) as file:
            return 0.0 if find_joins(file, location) else seconds
    return seconds


def channels_of(sources: tuple[Source, ...]) -> int | None:
    """Count the channels of a recording's files, if the manifest or every header tells."""
    counts = [
        len(one.channels or ()) or (0 if one.is_command else header_at(one.location).channels)
        for one in sources
    ]
    return sum(counts) if all(counts) else None
