"""MP4, Matroska and AAC, decoded through PyAV."""

from dataclasses import dataclass, field
from typing import IO, Any

from rcscme.errors import InputError, import_extra
from rcscme.storage.text import first_few

_SLACK_S = 0.5
_JITTER_S = 0.05  # by which a browser's time stamps may be off
_LONGEST_GAP_S = 3600
_AAC_FRAME = 1024  # samples; FFmpeg's encoder is late by one frame


@dataclass
class Decoded:
    sample_rate: int = 0
    channels: int = 0
    length: int = 0
    padding: int = 0  # samples of the last frame past its stated duration
    encoding: str = "pcm16"
    flaws: list[str] = field(default_factory=list)  # worded to follow the file's name


def container_of(file: IO[bytes], name: str) -> str | None:
    """Find FFmpeg's name for it. Left to guess, FFmpeg would follow a playlist to other files and hosts."""
    file.seek(0)
    head = file.read(8)
    if head[4:8] in (b"ftyp", b"moov", b"mdat", b"wide"):
        return "mov"
    if head.startswith(b"\x1a\x45\xdf\xa3"):
        return "matroska"
    tagged = head.startswith(b"ID3") and name.lower().endswith(".aac")
    return "aac" if tagged or head[:2] in (b"\xff\xf0", b"\xff\xf1", b"\xff\xf8", b"\xff\xf9") else None


def decode_media(file: IO[bytes], container: str, name: str, spool: IO[bytes]) -> Decoded:
    """Write the first audio track to `spool` as interleaved float32."""
    av = import_extra("av", "media", f"Reading {name}")
    # Bare AAC does not state its encoder's delay, but FFmpeg's encoder signs the first frames.
    file.seek(0)
    delay = _AAC_FRAME if container == "aac" and b"Lavc" in file.read(1024) else 0
    file.seek(0)
    try:
        with av.open(file, "r", format=container, metadata_errors="replace") as opened:
            tracks = opened.streams.audio
            if not tracks or tracks[0].codec_context is None:
                raise InputError(f"{name} has no sound that can be decoded. Leave it out.")
            if len(tracks) > 1 and tracks[0].channels == 1:
                raise InputError(
                    f"{name} has {len(tracks)} separate audio tracks. If they are its microphones, join them "
                    f"with `ffmpeg -i FILE -filter_complex amerge=inputs={len(tracks)} OUT.wav`."
                )
            decoded = _decode(av, opened, tracks[0], name, spool, delay)
            track, seconds = tracks[0], decoded.length / (decoded.sample_rate or 1)
            # The container's own length may be that of a longer picture, and bare AAC's is a guess.
            alone = len(opened.streams) == 1 and opened.duration
            promised = (
                float(track.duration * track.time_base) if track.duration else (alone or 0) / av.time_base
            )
            if container != "aac" and promised > seconds + _SLACK_S:
                decoded.flaws.append(f"may be truncated: it decodes to {seconds:.2f} s, not {promised:.2f} s")
            elif len(tracks) > 1:
                decoded.flaws.append(f"holds {len(tracks)} audio tracks, and only the first was read")
            if track.codec_context.name == "aac" and container == "aac" and not delay:
                decoded.flaws.append(
                    "does not state its encoder's delay, and may start up to 2,112 samples late"
                )
            if container == "mov":
                decoded.length = _without_padding(decoded, promised)
            return decoded
    except av.FFmpegError as error:
        raise InputError(
            f"{name} is truncated or damaged ({error.strerror}). Copy it again from its origin."
        ) from None


def _without_padding(decoded: Decoded, promised_s: float) -> int:
    """Find an MP4 track's true length. Its last packet may tell it, and its duration does to 1 ms."""
    rate, exact = decoded.sample_rate, decoded.length - decoded.padding
    stated = exact if abs(exact - promised_s * rate) <= rate / 1000 else round(promised_s * rate)
    return stated if stated and 0 < decoded.length - stated < 2 * _AAC_FRAME else decoded.length


def _decode(av: Any, opened: Any, track: Any, name: str, spool: IO[bytes], delay: int) -> Decoded:
    """Decode a track without its first `delay` samples, and with silence where its time stamps jump."""
    decoded, interleaver, gaps = Decoded(), av.AudioResampler(format="flt"), []
    origin = lag = None  # the first frame's time, and how far the last one's was ahead of the samples
    for frame in opened.decode(track):
        shape = frame.sample_rate, frame.layout.nb_channels
        if not decoded.sample_rate:
            decoded.sample_rate, decoded.channels = shape
            deep = "pcm24" if frame.format.name.startswith("s32") else "pcm16"
            decoded.encoding = "float" if track.codec_context.name.startswith("pcm_f") else deep
            origin = frame.time
        elif shape != (decoded.sample_rate, decoded.channels):
            raise InputError(
                f"{name} changes its rate or its channels midway. Convert it to WAV with ffmpeg."
            )
        rate, width = decoded.sample_rate, 4 * decoded.channels
        if origin is not None and frame.time is not None and opened.format.name != "aac":
            before, lag = lag or 0.0, frame.time - origin - decoded.length / rate
            if (gap := min(lag, lag - before)) > _LONGEST_GAP_S:
                raise InputError(f"{name} jumps by {gap:.0f} s midway. Convert it to WAV with ffmpeg.")
            if gap > max(_JITTER_S, frame.samples / rate):
                gaps.append(f"{gap:.2f} s at {decoded.length / rate:.2f} s")
                decoded.length, lag = decoded.length + round(gap * rate), lag - gap
                spool.seek(width * decoded.length)
        decoded.padding = frame.samples - round((frame.duration or 0) * track.time_base * rate)
        for piece in interleaver.resample(frame):
            skipped = min(delay, piece.samples)
            spool.write(memoryview(piece.planes[0])[width * skipped : width * piece.samples])
            decoded.length, delay = decoded.length + piece.samples - skipped, delay - skipped
    if gaps:
        decoded.flaws.append(f"has gaps, which were filled with silence: {first_few(gaps)}")
    return decoded
