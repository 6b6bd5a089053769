"""Write a recording's enhanced blocks as one file. `rcscme enhance` and `rcscme run` both end here."""

from collections.abc import Callable, Iterator

import numpy as np

from rcscme.blocks.stream import EnhancedStream
from rcscme.settings import OutputSettings
from rcscme.storage.audio import choose_encoding, write_audio
from rcscme.storage.output.rows import Row


def write_output(
    row: Row,
    stream: EnhancedStream,
    keep: slice,
    input_encoding: str,
    location: str,
    settings: OutputSettings,
    before_replacing: Callable[[], None] = lambda: None,
) -> list[str]:
    """Write the recording's samples `keep`, describe them in the row, and return the notes."""

    def pieces() -> Iterator[np.ndarray]:
        position = stream.start
        for piece in stream:
            kept = piece[max(keep.start - position, 0) : max(keep.stop - position, 0)]
            position += len(piece)
            if len(kept):
                yield kept
        before_replacing()

    encoding = choose_encoding(settings.format, settings.encoding, input_encoding)
    assert row.sample_rate is not None
    notes = write_audio(location, pieces, row.sample_rate, settings.format, encoding)
    summary = stream.summary
    row.output_channels, row.reference_channel = summary.channels, summary.reference_channel
    row.estimated_snr, row.confidence = summary.input_snr_db, summary.confidence
    return [*summary.notes, *notes]
