"""Score one written output. `rcscme run` and `rcscme score` both end here."""

import contextlib

import numpy as np

from rcscme.errors import InputError
from rcscme.metrics.sdr import score_stream
from rcscme.storage.audio import RecordingReader, open_recording
from rcscme.storage.output.rows import Row
from rcscme.storage.recording import Recording
from rcscme.storage.references import open_reference
from rcscme.tasks.judging import Channel, Judging


def score_estimate(
    estimate: Recording,
    column: int,
    mixture: Recording | None,
    channel: int,
    reference: str | None,
    judging: Judging | None = None,
    with_reference: bool = True,
) -> Row:
    """Score the estimate's `column`, if it has several, as the talker at the mixture's `channel`."""
    with contextlib.ExitStack() as opened:
        output = opened.enter_context(open_recording(estimate))
        rate, length, notes = output.sample_rate, output.length, list(output.notes)
        column = column if output.channels > 1 else 0
        _check_channel("estimate", output, column)
        if output.channels > 1:
            notes.append(f"scored channel {column} of the estimate's {output.channels}")
        heard = None if mixture is None else opened.enter_context(open_recording(mixture))
        if heard is not None:
            _check_channel("mixture", heard, channel)
        row = Row(estimate.id, seconds=length / rate, reference_channel=channel)
        row.channels = None if heard is None else heard.channels
        enhanced, microphone = Channel(output, column), None if heard is None else Channel(heard, channel)
        if with_reference:
            if heard is not None and (heard.sample_rate, heard.length) != (rate, length):
                raise InputError(
                    f"The estimate has {length} samples at {rate} Hz and its mixture {heard.length} at "
                    f"{heard.sample_rate} Hz. Give an estimate of the mixture's rate and exact length."
                )
            target = opened.enter_context(
                open_reference(reference, mixture or estimate, rate, length, channel)
            )

            def read(start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
                before = None if microphone is None else microphone.read(start, stop)
                return enhanced.read(start, stop), target.read(start, stop)[:, 0], before

            row.scores = score_stream(read, length, rate)
            notes += target.notes
        if judging:
            transcript = estimate.text if mixture is None or mixture.text is None else mixture.text
            judging.fill(row, enhanced, microphone, transcript)
            notes += judging.notes
            row.status = "failed" if judging.notes else "ok"
        row.message = "; ".join(notes)
        return row


def _check_channel(role: str, reader: RecordingReader, channel: int) -> None:
    if channel >= reader.channels:
        raise InputError(
            f"The {role} has channels 0 to {reader.channels - 1}, not {channel}. Choose one with --channel."
        )
