"""One recording from files to a file, with no cache and no Prefect."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

from rcscme.blocks.stream import enhance_blocks
from rcscme.errors import InputError
from rcscme.methods import find_method
from rcscme.settings import FORMATS
from rcscme.storage import files
from rcscme.storage.audio import check_output, open_recording
from rcscme.storage.corpus import recording_from_files
from rcscme.storage.output.results import reference_column
from rcscme.storage.output.rows import Row
from rcscme.storage.recording import Recording, Source
from rcscme.tasks.output import write_output

PLOTTED_S = 60


def enhance_files(
    inputs: Sequence[str], output: str, method_name: str, changes: Mapping[str, Any], plot: str | None
) -> Row:
    method = find_method(method_name)
    settings = method.settings(changes)
    output = files.absolute(output)
    file_format = os.path.splitext(output)[1].lower().lstrip(".")
    if file_format not in FORMATS:
        raise InputError(f"The output {output} must end in .wav or .flac. For a folder, use 'rcscme run'.")
    if "output.format" in changes and settings.output.format != file_format:
        raise InputError(
            f"output.format is {settings.output.format}, but the output is {output}. Change one."
        )
    if plot:
        from rcscme.flows.report.plot import plot_format, plot_pair

        plot_format(plot)
    check_output(file_format, settings.output.encoding)
    recording = recording_from_files(inputs)
    with open_recording(recording) as reader:
        rate = reader.sample_rate
        check_destinations(recording, [output, *([files.absolute(plot)] if plot else [])])
        row = Row(recording.id, seconds=reader.length / rate, sample_rate=rate)
        wanted = replace(settings.output, format=file_format)
        try:
            stream = enhance_blocks(
                reader.read, reader.length, reader.channels, rate, method, settings, reader.file_channels
            )
            notes = write_output(row, stream, reader.keep, reader.encoding, output, wanted)
        except InputError as error:
            raise InputError(recording.with_file_name(str(error))) from None
        row.message = "; ".join([*reader.notes, *notes])
        if plot:
            shown, channel = min(reader.length, PLOTTED_S * rate), row.reference_channel
            with open_recording(Recording(recording.id, (Source(output),))) as written:
                after = written.read(0, shown)[:, reference_column(channel, asdict(settings))]
            plot_pair(plot, reader.read(0, shown)[:, channel], after, rate)
        return row


def check_destinations(recording: Recording, destinations: Sequence[str]) -> None:
    state_of = files.StateLookup()
    inputs = {state.identity for source in recording.sources if (state := state_of(source.location))}
    for destination in destinations:
        if (existing := state_of(destination)) and existing.identity in inputs:
            raise InputError(
                f"{destination} is an input, and inputs are never overwritten. Choose another name."
            )
        files.check_writable(destination.rpartition("/")[0] or "/", "folder")
