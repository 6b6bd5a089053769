"""Writes audio whole or not at all, never clipped, and with the same bytes for the same samples."""

import itertools
import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import IO

import numpy as np
import soundfile

from rcscme.errors import InputError
from rcscme.storage import files
from rcscme.storage.audio.streams import Relay

_SUBTYPES = {"pcm16": "PCM_16", "pcm24": "PCM_24", "float": "FLOAT"}
_BITS = {"pcm16": 16, "pcm24": 24, "float": 32}
_WAV_BYTES = 2**32 - 2**16  # what a 32 bit length can count, less room for the header
_FLAC_CHANNELS = 8
# A peak of fewer steps than this leaves speech under about 30 dB above the rounding noise.
_FEWEST_STEPS = 64


def check_output(format: str, encoding: str) -> None:
    """Refuse an encoding that the format cannot hold."""
    if format == "flac" and encoding == "float":
        raise InputError("FLAC cannot hold float samples. Set output.encoding=pcm24, or output.format=wav.")


def choose_encoding(format: str, wanted: str, input_encoding: str) -> str:
    """Choose the encoding to write: the wanted one, or for "auto" the input's as far as the format allows."""
    if wanted != "auto":
        return wanted
    return "pcm24" if (format, input_encoding) == ("flac", "float") else input_encoding


def write_audio(
    location: str, pieces: Callable[[], Iterable[np.ndarray]], sample_rate: int, format: str, encoding: str
) -> list[str]:
    """Write (sample, channel) pieces and return notes. `pieces` is called again if they clip or pass 4 GB."""
    check_output(format, encoding)
    steps = 2 ** (_BITS[encoding] - 1)
    notes = []
    with files.replacing(location) as partial:
        draft = _Draft(location, sample_rate, format.upper(), encoding)
        draft.write(partial, pieces())
        gain = (steps - 1) / steps / draft.peak if draft.clipped else 1.0
        if draft.clipped or draft.overflowed:
            container = "RF64" if draft.overflowed else draft.container
            _Draft(location, sample_rate, container, encoding, gain).write(partial, pieces())
    if draft.clipped:
        notes.append(f"scaled down by {-20 * math.log10(gain):.3g} dB so as not to clip in {encoding}")
    elif encoding != "float" and 0 < draft.peak * steps < _FEWEST_STEPS:
        notes.append(
            f"the level is very low (peak {20 * math.log10(draft.peak):.0f} dBFS) and {encoding} loses "
            "detail: output.encoding=float keeps it"
        )
    return notes


class _Draft:
    """One pass over the pieces. Once they prove not to fit, it only measures the rest."""

    def __init__(self, name: str, sample_rate: int, container: str, encoding: str, gain: float = 1.0) -> None:
        self._name, self._sample_rate, self._encoding, self._gain = name, sample_rate, encoding, gain
        self.container = container
        self.peak = 0.0
        self.clipped = self.overflowed = False
        self._bytes = 0

    def write(self, path: Path, pieces: Iterable[np.ndarray]) -> None:
        columns = (piece.reshape(len(piece), -1) for piece in pieces if len(piece))
        first = next(columns, None)
        if first is None:
            raise InputError(f"There are no samples to write to {self._name}.")
        channels = first.shape[1]
        if self.container == "FLAC" and channels > _FLAC_CHANNELS:
            raise InputError(
                f"FLAC holds at most {_FLAC_CHANNELS} channels, not {channels}. Set output.format=wav."
            )
        with path.open("w+b") as file:
            relay = Relay(file)
            layout = (self._sample_rate, channels, _SUBTYPES[self._encoding])
            with relay.raising(), soundfile.SoundFile(relay, "w", *layout, format=self.container) as encoder:
                for piece in itertools.chain([first], columns):
                    samples = self._convert(piece)
                    if not (self.clipped or self.overflowed):
                        encoder.write(samples)
            if self._encoding == "float":
                _erase_time_stamp(file)

    def _convert(self, piece: np.ndarray) -> np.ndarray:
        bits = _BITS[self._encoding]
        peak = float(np.abs(piece).max())
        if not peak <= float(np.finfo(np.float32).max):
            raise InputError(f"{self._name} was not written: the audio has NaN or infinite samples.")
        self.peak = max(self.peak, peak)
        self._bytes += piece.size * bits // 8
        self.overflowed = self.container == "WAV" and self._bytes > _WAV_BYTES
        if self._encoding == "float":
            return piece.astype(np.float32, copy=False)
        # libsndfile reads with a scale of 2^15 but writes with 2^15 - 1, so the rounding is done here.
        steps = 2 ** (bits - 1)
        whole = np.rint(np.multiply(piece, self._gain * steps, dtype=np.float64))
        if whole.max() >= steps or whole.min() < -steps:
            self.clipped = True
            return whole
        return whole.astype(np.int32) << (32 - bits)


def _erase_time_stamp(file: IO[bytes]) -> None:
    """Zero the time of writing in a float WAV's PEAK chunk, after its name, size and version."""
    file.seek(0)
    place = file.read(256).partition(b"data")[0].find(b"PEAK")
    if place >= 0:
        file.seek(place + 12)
        file.write(bytes(4))
