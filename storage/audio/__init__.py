"""Audio in and out."""

from rcscme.storage.audio.reader import RecordingReader, decoding_marks, estimate_load, open_recording
from rcscme.storage.audio.writer import check_output, choose_encoding, write_audio

__all__ = [
    "RecordingReader",
    "check_output",
    "choose_encoding",
    "decoding_marks",
    "estimate_load",
    "open_recording",
    "write_audio",
]
