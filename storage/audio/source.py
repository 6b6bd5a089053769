"""One source of a recording, opened: a file, a URL or what a command prints."""

import contextlib
import errno
import io
import itertools
import os
import re
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from typing import IO

import numpy as np
import soundfile

from rcscme.errors import InputError
from rcscme.storage import files
from rcscme.storage.audio.media import container_of, decode_media
from rcscme.storage.audio.mp3 import Part, find_parts
from rcscme.storage.audio.streams import Relay, command_output, local_copy, open_file, stamp_of
from rcscme.storage.headers import Header, read_header
from rcscme.storage.joins import find_joins
from rcscme.storage.recording import Source

_ENCODINGS = {
    **dict.fromkeys(("PCM_24", "ALAC_20", "ALAC_24"), "pcm24"),
    **dict.fromkeys(("PCM_32", "ALAC_32", "FLOAT", "DOUBLE"), "float"),
}
_PAST_FLOAT32 = ("PCM_32", "ALAC_32", "DOUBLE")
_EXACT_SEEKING = ("PCM", "FLOAT", "DOUBLE", "ULAW", "ALAW")
_UNKNOWN_LENGTH = 2**63 - 1
_SYSTEM_ERROR = 2  # SF_ERR_SYSTEM
_PIECE = 1 << 16
_MP3_PADDING = 8192  # more samples than an encoder adds and a decoder takes off
_ID3V1_BYTES = 128


class _Decoder(soundfile.SoundFile):
    def seekable(self) -> bool:
        """Stops soundfile from seeking after each read, which upsets MP3 and FLAC of unstated length."""
        return False


class OpenSource:
    """Sample-exact reads in any order. `closing` takes charge of all that has to be closed."""

    def __init__(self, source: Source, closing: contextlib.ExitStack, part: IO[bytes] | None = None) -> None:
        """`part` is a local copy of one of the files that the source was joined from."""
        self.name = f"The output of `{source.location}`" if source.is_command else source.location
        file = part or closing.enter_context(
            (command_output if source.is_command else open_file)(source.location)
        )
        is_file = part is None and not source.is_command
        is_remote = is_file and files.is_url(source.location)
        self._file, self._stamp = file, stamp_of(file) if is_file and not is_remote else None
        if file.seek(0, os.SEEK_END) == 0:
            raise InputError(f"{self.name} is empty (0 bytes). Copy or record it again.")
        self._decoded: IO[bytes] | None = None
        self._header = Header()
        if part is None and (joins := find_joins(file, source.location)):
            self._open_joined(replace(source, channels=None), file, joins, closing)
        elif container := container_of(file, source.location):
            self._open_media(file, container, closing)
        else:
            self._open_sound(file, is_remote, closing)
        self._check_unchanged()
        if self.length == 0:
            cause = self.flaw or "holds no samples"
            raise InputError(f"{self.name} {cause}. Copy or record it again.")
        self._picked = self._pick(source.channels)
        self.channels = self._width if self._picked is None else len(self._picked)

    def _open_sound(self, file: IO[bytes], is_remote: bool, closing: contextlib.ExitStack) -> None:
        self._header = read_header(file)
        file.seek(0)
        is_bw64 = file.read(4) == b"BW64"  # RF64 under a name that libsndfile does not know
        self._relay = Relay(file, b"RF64" * is_bw64)
        file.seek(0)
        with self._decoding(opening=True):
            self._decoder = closing.enter_context(self._start_decoder(file, is_remote or is_bw64))
        decoder = self._decoder
        self.sample_rate: int = decoder.samplerate
        self.length: int = decoder.frames
        self.encoding = _ENCODINGS.get(decoder.subtype, "pcm16")
        self.dtype = np.dtype("float64" if decoder.subtype in _PAST_FLOAT32 else "float32")
        self._width: int = decoder.channels
        self._position = 0
        self.flaw = self._header.flaw or self._uncounted_flaw() or self._logged_flaw()
        if self.length == _UNKNOWN_LENGTH or not decoder.subtype.startswith(_EXACT_SEEKING):
            self._decode_whole(spool := closing.enter_context(tempfile.TemporaryFile()))  # noqa: SIM115
            if decoder.subtype == "MPEG_LAYER_III":
                self._complete_mp3(file, spool)

    def _open_media(self, file: IO[bytes], container: str, closing: contextlib.ExitStack) -> None:
        self._decoded = closing.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        found = decode_media(file, container, self.name, self._decoded)
        self.sample_rate, self.length, self._width = found.sample_rate, found.length, found.channels
        self.encoding, self.flaw, self.dtype = found.encoding, ", and ".join(found.flaws), np.dtype("float32")

    def _open_joined(
        self, source: Source, file: IO[bytes], joins: list[int], closing: contextlib.ExitStack
    ) -> None:
        spool = closing.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self.length, flaws = 0, [f"is {len(joins) + 1} audio files joined, which were read one after another"]
        for start, stop in itertools.pairwise([0, *joins, file.seek(0, os.SEEK_END)]):
            with contextlib.ExitStack() as own:
                part = OpenSource(source, own, own.enter_context(local_copy(file, start, stop)))
                form = part.sample_rate, part.channels, part.encoding, part.dtype
                if start and form != (self.sample_rate, self._width, self.encoding, self.dtype):
                    raise InputError(
                        f"{self.name} joins audio files of different rates, channels or sample formats. "
                        "Give the files that it was made of."
                    )
                self.sample_rate, self._width, self.encoding, self.dtype = form
                for at in range(0, part.length, _PIECE):
                    spool.write(part.read(at, min(at + _PIECE, part.length)).data)
                self.length += part.length
                flaws += [f"one of them {part.flaw}"] if part.flaw else []
        self._decoded, self.flaw = spool, ", and ".join(flaws[:2])

    @property
    def seconds(self) -> float:
        return self.length / self.sample_rate

    def read(self, start: int, stop: int) -> np.ndarray:
        if self._decoded is not None:
            width = self._width
            self._decoded.seek(start * width * self.dtype.itemsize)
            samples = np.fromfile(self._decoded, self.dtype, (stop - start) * width).reshape(-1, width)
        else:
            with self._decoding():
                if start != self._position:
                    self._decoder.seek(start)
                self._position = -1
                samples = self._decoder.read(stop - start, self.dtype.name, always_2d=True)
            self._position = start + len(samples)
            self._check_unchanged()
        if len(samples) < stop - start:
            raise self._damaged(f"it ends before the {self.seconds:.2f} s that it promises")
        return samples if self._picked is None else samples[:, self._picked]

    def _start_decoder(self, file: IO[bytes], relayed: bool) -> _Decoder:
        if relayed:
            return _Decoder(self._relay, "r")
        # libsndfile closes a descriptor when it fails, so it gets one of its own.
        descriptor = os.dup(file.fileno())
        os.lseek(descriptor, 0, os.SEEK_SET)
        return _Decoder(descriptor, "r")

    def _pick(self, channels: tuple[int, ...] | None) -> list[int] | None:
        if channels is not None and max(channels) >= self._width:
            raise InputError(
                f"{self.name} has {self._width} channel(s), but the manifest asks for its channel "
                f"{max(channels)}, counted from 0. Correct the manifest."
            )
        order = self._header.order or range(self._width)
        if channels is None:
            return list(order) if self._header.order else None
        return [order[channel] for channel in channels]

    def _check_unchanged(self) -> None:
        """Refuse a file that was overwritten while it was read, which would splice both versions."""
        if self._stamp and stamp_of(self._file) != self._stamp and os.fstat(self._file.fileno()).st_nlink:
            raise InputError(f"{self.name} changed while it was being read. Run again once it is complete.")

    def _uncounted_flaw(self) -> str:
        """Describe audio past the header's count, as a recorder leaves when it is cut off or passes 4 GB."""
        lost = self._header.seconds + self._header.uncounted_s - self.seconds
        if not self._header.uncounted_s or lost * self.sample_rate < 1:
            return ""
        flaw = f"has {lost:.3g} s more than the {self.seconds:.2f} s in its header"
        if lost > self.seconds:
            raise InputError(f"{self.name} {flaw}. Mend it with `sox --ignore-length IN OUT.w64`.")
        return f"{flaw}, which were left out (`sox --ignore-length` recovers them)"

    def _logged_flaw(self) -> str:
        """Find a truncation of the rarer containers in libsndfile's log."""
        if self._header.channels:
            return ""
        sizes = re.findall(
            r"(?:SSND|data|riff|Data Size) *: (\d+) \(should be (\d+)\)", self._decoder.extra_info
        )
        cut = any(int(promised) > int(held) for promised, held in sizes)
        return "is truncated: it is shorter than its header promises" if cut else ""

    def _decode_whole(self, spool: IO[bytes]) -> None:
        """Decode it all, since libsndfile seeks inexactly in lossy audio and a length may be unstated."""
        with self._decoding():
            self.length = self._spool(self._decoder, spool)
        promised = self._decoder.frames
        if promised != _UNKNOWN_LENGTH and self.length < promised:
            cause = f"it decodes to {self.seconds:.2f} s, not {promised / self.sample_rate:.2f} s"
            # An MP3's length may be an estimate. Elsewhere a lost page would shift all that follows it.
            if self._decoder.format == "MP3":
                self.flaw = f"may be truncated: {cause}"
            elif not self.flaw:
                raise self._damaged(cause)
        self._decoded = spool

    def _spool(self, decoder: _Decoder, spool: IO[bytes]) -> int:
        length = 0
        while len(piece := decoder.read(_PIECE, self.dtype.name, always_2d=True)):
            spool.write(piece.data)
            length += len(piece)
        return length

    def _complete_mp3(self, file: IO[bytes], spool: IO[bytes]) -> None:
        """Decode it again part by part, if it holds more than was decoded."""
        parts = find_parts(file)
        held = sum(part.samples for part in parts)
        if len(parts) > 1 or held > self.length + _MP3_PADDING or (parts and self._stopped_early(parts[0])):
            spool.seek(0)
            self.length = 0
            self.flaw = f"is {len(parts)} MP3 files joined, which were read one after another" * (
                len(parts) > 1
            )
            for part in parts:
                with self._decoding(), _Decoder(io.BytesIO(part.as_file(file)), "r") as decoder:
                    if (decoder.samplerate, decoder.channels) != (self.sample_rate, self._width):
                        raise InputError(
                            f"{self.name} joins MP3 files of different rates or channels. "
                            "Convert it with `ffmpeg -i FILE OUT.wav`."
                        )
                    self.length += self._spool(decoder, spool)
            if self.length < held - len(parts) * _MP3_PADDING:
                raise self._damaged(
                    f"it decodes to {self.seconds:.2f} s, not {held / self.sample_rate:.2f} s"
                )
            if any(part.frames < (part.counted or 0) - 1 for part in parts):
                self.flaw = "is truncated: it has fewer frames than its header counts"
        elif (
            parts
            and parts[0].counted is None
            and file.seek(0, os.SEEK_END) - parts[0].stop in (0, _ID3V1_BYTES)
        ):
            self.flaw = ""  # It ends with a whole frame, and fell short only of libsndfile's guess.

    def _stopped_early(self, part: Part) -> bool:
        return part.counted is None and self.length < part.samples - part.first.samples

    @contextlib.contextmanager
    def _decoding(self, opening: bool = False) -> Iterator[None]:
        try:
            with self._relay.raising():
                yield
        except soundfile.LibsndfileError as error:
            self._check_unchanged()
            if error.code == _SYSTEM_ERROR:
                raise OSError(errno.EIO, os.strerror(errno.EIO), self.name) from error
            cause = error.error_string.removeprefix("Error : ").rstrip(".")
            raise (
                _unreadable(self.name, self._header, cause) if opening else self._damaged(cause)
            ) from error

    def _damaged(self, cause: str) -> InputError:
        return InputError(f"{self.name} is truncated or damaged ({cause}). Copy it again from its origin.")


def _unreadable(name: str, header: Header, cause: str) -> InputError:
    if "embedded" in header.coding:
        return InputError(
            f"{name} is compressed SPHERE ({header.coding}). Convert it with `sph2pipe -f wav`."
        )
    if header.bits and header.bits not in (8, 16, 24):
        cause = f"{header.bits} bit samples: {cause}"
    kind = "is damaged or of a kind that cannot be decoded" if header.channels else "is not readable audio"
    return InputError(f"{name} {kind} ({cause}). Convert it to WAV of 16, 24 or 32 bits, or leave it out.")
