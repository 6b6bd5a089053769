"""Counts an MP3's frames, since libsndfile stops where it guesses the end or a first header puts it."""

import os
import re
from dataclasses import dataclass
from typing import IO

from rcscme.storage.joins import id3_size, read_at

_RATES = {3: (44100, 48000, 32000), 2: (22050, 24000, 16000), 0: (11025, 12000, 8000)}  # by version bits
_MPEG1_KBITS = (0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 0)
_MPEG2_KBITS = (0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160, 0)
_SYNC_OR_TAG = re.compile(rb"\xff[\xe2\xe3\xf2\xf3\xfa\xfb]|ID3[\x02-\x04]\x00")
_HEAD, _WINDOW = 48, 1 << 14
_MISCOUNT = 2  # frames by which encoders' counts differ


@dataclass(frozen=True, slots=True)
class _Frame:
    header: bytes
    size: int  # in bytes
    rate: int
    mono: bool

    @property
    def samples(self) -> int:
        return 1152 if self.rate >= 32000 else 576

    @property
    def side_bytes(self) -> int:
        return (17 if self.mono else 32) if self.samples == 1152 else (9 if self.mono else 17)


@dataclass
class Part:
    """A run of Layer III frames that was encoded as one."""

    start: int
    stop: int
    first: _Frame
    counted: int | None  # the frames that its Xing, Info or VBRI frame promises
    frames: int = 0

    @property
    def samples(self) -> int:
        return self.frames * self.first.samples

    def as_file(self, file: IO[bytes]) -> bytes:
        """Give its bytes, behind a frame that counts them."""
        file.seek(self.start)
        content = file.read(self.stop - self.start)
        if self.counted is not None:
            return content
        # No checksum, no padding, and a bit rate that leaves room for the count.
        _, version, rate, mode = self.first.header
        header = bytes([0xFF, version | 1, 0x90 | rate & 0x0C, mode])
        frame = _frame(header)
        assert frame is not None
        count = bytes(frame.side_bytes) + b"Xing" + (1).to_bytes(4) + self.frames.to_bytes(4)
        return (header + count).ljust(frame.size, b"\0") + content


def find_parts(file: IO[bytes]) -> list[Part]:
    """Find the runs of frames that were encoded as one, passing over tags."""
    parts: list[Part] = []
    size, position, in_step = file.seek(0, os.SEEK_END), 0, False
    while position < size:
        head = read_at(file, position, _HEAD)
        frame = _frame(head)
        if head.startswith(b"ID3") and len(head) >= 10:
            position += id3_size(head)
            in_step = False
        elif frame and position + frame.size <= size and (in_step or _begins_a_run(file, position, frame)):
            _add(parts, position, frame, head)
            position, in_step = position + frame.size, True
        else:
            found = _SYNC_OR_TAG.search(window := read_at(file, position + 1, _WINDOW))
            position, in_step = position + 1 + (found.start() if found else max(len(window) - 4, 0)), False
    return [part for part in parts if part.frames > _MISCOUNT]


def _add(parts: list[Part], position: int, frame: _Frame, head: bytes) -> None:
    is_tag, counted = _tag(frame, head)
    last = parts[-1] if parts else None
    if is_tag:
        # A tag that counts nothing is left out, and one that does is put in its place.
        parts.append(Part(position + frame.size * (counted is None), position + frame.size, frame, counted))
    elif (
        last
        and last.frames != last.counted
        and (last.first.rate, last.first.mono) == (frame.rate, frame.mono)
    ):
        last.stop, last.frames = position + frame.size, last.frames + 1
    else:
        parts.append(Part(position, position + frame.size, frame, None, frames=1))


def _tag(frame: _Frame, head: bytes) -> tuple[bool, int | None]:
    """Tell whether the frame describes the stream and holds no sound, and how many frames it counts."""
    tag = head[4 + frame.side_bytes :]
    if tag.startswith((b"Xing", b"Info")):
        return True, (int.from_bytes(tag[8:12]) or None) if tag[7:8] and tag[7] & 1 else None
    return head[36:40] == b"VBRI", None


def _frame(head: bytes) -> _Frame | None:
    if len(head) < 4 or head[0] != 0xFF or head[1] & 0xE6 != 0xE2:
        return None
    version, rate_index = head[1] >> 3 & 3, head[2] >> 2 & 3
    kbits = (_MPEG1_KBITS if version == 3 else _MPEG2_KBITS)[head[2] >> 4]
    if version not in _RATES or rate_index == 3 or not kbits:
        return None
    rate = _RATES[version][rate_index]
    size = (144_000 if version == 3 else 72_000) * kbits // rate + (head[2] >> 1 & 1)
    return _Frame(head[:4], size, rate, mono=head[3] >> 6 == 3)


def _begins_a_run(file: IO[bytes], position: int, frame: _Frame) -> bool:
    """Tell whether three frames follow in a row. Pictures and tags hold bytes that look like one."""
    for _ in range(2):
        position += frame.size
        following = _frame(read_at(file, position, _HEAD))
        if following is None or following.rate != frame.rate:
            return False
        frame = following
    return True
