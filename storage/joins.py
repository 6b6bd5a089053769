"""Finds where audio files were joined end to end, as by `cat`.

Decoders stop after the first file, or take the second one's header for samples. MP3 has its own module.
"""

import os
import re
from collections.abc import Callable, Iterator
from typing import IO, Literal, NamedTuple

_SMALL = 1 << 17  # a file that is searched without a first look
_PIECE, _OVERLAP = 1 << 18, 32
_SLACK = 256  # bytes by which a length in a header may be off, as for padding or a tag
_MOST_REMEMBERED = 1024
# Uneven, so that no number of equally long files looks like one.
_FLAC_PROBES = (0.13, 0.29, 0.47, 0.53, 0.71, 0.89)

_searched: dict[tuple[str, int, bytes], list[int]] = {}  # a long file is opened for each of its segments


class _Kind(NamedTuple):
    start: bytes  # a pattern too long to occur in samples by chance
    is_single: Callable[[IO[bytes], bytes, int], bool]  # from the file, its head and its size; errs to False


def find_joins(file: IO[bytes], name: str) -> list[int]:
    """Find where each file after the first begins.

    It reads all of a file only if a first look leaves doubt.
    """
    size, head = file.seek(0, os.SEEK_END), read_at(file, 0, 1024)
    first = 0
    if head.startswith(b"ID3"):  # some taggers put one before FLAC
        first = id3_size(head)
        head = read_at(file, first, 1024)
    if head[4:8] == b"ftyp":
        return _later_mp4_files(file, size)
    kind = next((kind for kind in _KINDS if re.match(kind.start, head, re.DOTALL)), None)
    if kind is None:
        return []
    if size <= _SMALL:
        return _later_files(file, kind, first, size)
    if (key := (name, size, head)) not in _searched:
        if len(_searched) >= _MOST_REMEMBERED:
            _searched.clear()
        _searched[key] = [] if kind.is_single(file, head, size) else _later_files(file, kind, first, size)
    return _searched[key]


def _later_files(file: IO[bytes], kind: _Kind, first: int, size: int) -> list[int]:
    starts = [start for start in _search(file, kind.start, size) if start >= first]
    if kind is _OGG:  # streams that play together have their first pages in a row
        following = {start + _ogg_page_size(file, start) for start in starts}
        starts = [start for start in starts if start not in following]
    return starts[1:]


def _search(file: IO[bytes], pattern: bytes, size: int) -> Iterator[int]:
    for at in range(0, size, _PIECE):
        found = re.finditer(pattern, read_at(file, at, _PIECE + _OVERLAP), re.DOTALL)
        yield from (at + each.start() for each in found if each.start() < _PIECE)


def _ogg_page_size(file: IO[bytes], start: int) -> int:
    page = read_at(file, start + 26, 256) or b"\0"
    return 27 + page[0] + sum(page[1 : 1 + page[0]])


def _later_mp4_files(file: IO[bytes], size: int) -> list[int]:
    starts, position = [], 0
    while position < size:
        box = read_at(file, position, 16)
        if box[4:8] == b"ftyp":
            starts.append(position)
        length = int.from_bytes(box[8:16] if box[:4] == b"\0\0\0\1" else box[:4])
        position += length if length >= 8 else size
    return starts[1:]


def _size_at(
    start: int, stop: int, order: Literal["little", "big"]
) -> Callable[[IO[bytes], bytes, int], bool]:
    return lambda _, head, size: abs(int.from_bytes(head[start:stop], order) - size) < _SLACK


def _sphere_is_single(_: IO[bytes], head: bytes, size: int) -> bool:
    counted = 1
    for name in (b"channel_count", b"sample_n_bytes", b"sample_count"):
        counted *= int(found[1]) if (found := re.search(name + rb" -i (\d+)", head)) else 0
    return abs(len(head) + counted - size) < _SLACK


def _flac_is_single(file: IO[bytes], head: bytes, size: int) -> bool:
    """Tell whether its frames' places rise through the file, and end where its header says."""
    block, total = int.from_bytes(head[10:12]), int.from_bytes(head[18:26]) & (1 << 36) - 1
    window = int.from_bytes(head[15:18]) + _SLACK if any(head[15:18]) else _SMALL  # the longest frame

    def places(at: int) -> list[int]:
        return list(_flac_frames(read_at(file, at, window), block))

    last = places(max(size - window, 0))[-1:]
    middle = [place for share in _FLAC_PROBES for place in places(int(share * size))[:1]]
    return any(total - block <= place < total for place in last) and middle == sorted(set(middle))


def _flac_frames(content: bytes, block: int) -> Iterator[int]:
    """Find the first sample of each frame that begins in it."""
    for found in re.finditer(rb"\xff[\xf8\xf9](?=.{6})", content, re.DOTALL):
        frame = content[found.start() : found.start() + 16]
        ones = 8 - (frame[4] ^ 0xFF).bit_length()  # the number is coded as in UTF-8
        number, end = frame[4] & 0x7F >> ones, 4 + max(ones, 1)
        if ones == 1 or not all(0x80 <= byte < 0xC0 for byte in frame[5:end]):
            continue
        for byte in frame[5:end]:
            number = number << 6 | byte & 0x3F
        end += {6: 1, 7: 2}.get(frame[2] >> 4, 0) + {12: 1, 13: 2, 14: 2}.get(frame[2] & 15, 0)
        if _crc8(frame[: end + 1]) == 0:
            yield number if frame[1] & 1 else number * block


def _crc8(content: bytes) -> int:
    crc = 0
    for byte in content:
        crc ^= byte
        for _ in range(8):
            crc = (crc << 1 ^ 7 * (crc >> 7)) & 0xFF
    return crc


def id3_size(head: bytes) -> int:
    """Read the length of the ID3 tag that these bytes begin."""
    return 10 + sum((byte & 0x7F) << 7 * place for place, byte in enumerate(head[9:5:-1]))


def read_at(file: IO[bytes], position: int, count: int) -> bytes:
    file.seek(position)
    return file.read(count)


_OGG = _Kind(rb"OggS\x00\x02\x00{8}", lambda *_: False)
_KINDS = (
    _Kind(rb"RIFF....WAVE", _size_at(4, 8, "little")),
    _Kind(rb"RIFX....WAVE", _size_at(4, 8, "big")),
    _Kind(rb"(?:RF|BW)64....WAVE", _size_at(20, 28, "little")),
    _Kind(rb"riff\x2e\x91\xcf\x11\xa5\xd6\x28\xdb", _size_at(16, 24, "little")),
    _Kind(rb"FORM....AIF[FC]", _size_at(4, 8, "big")),
    _Kind(rb"\.snd\x00\x00.{6}\x00\x00\x00[\x01-\x1b]", _size_at(8, 12, "big")),
    _Kind(rb"caff\x00\x01\x00\x00desc", lambda *_: False),
    _Kind(rb"NIST_1A\n", _sphere_is_single),
    _Kind(rb"fLaC[\x00\x80]\x00\x00\x22", _flac_is_single),
    _OGG,
)
