"""rcscme enhance"""

from typing import Annotated

import typer

from rcscme.cli import options
from rcscme.errors import InputError


def command(
    files: Annotated[
        list[str], typer.Argument(metavar="FILE...", help="One recording. Several files are its channels.")
    ],
    output: Annotated[
        str,
        typer.Option(
            "--output", "-o", metavar="OUT.wav", help="A .wav or .flac file; with --rttm, a folder."
        ),
    ],
    plot: Annotated[
        str | None, typer.Option(metavar="FILE.png", help="Draw spectrograms of before and after.")
    ] = None,
    method: options.MethodName = None,
    config: options.Config = None,
    assignments: options.Assignments = None,
    channels: options.Channels = None,
    rttm: options.Rttm = None,
    text_encoding: options.TextEncoding = None,
) -> None:
    """Enhance one recording, with no cache and no Prefect. With --rttm, write a track for each talker.

    Example: rcscme enhance meeting.wav -o talker.wav --plot talker.png
    """
    from rcscme.cli.console import err, out
    from rcscme.flows.formatting import duration
    from rcscme.flows.single import enhance_files

    name, changes = options.method_and_changes(method, config, assignments, channels)
    if rttm is not None:
        from rcscme.flows.talkers import enhance_talkers

        if plot:
            raise InputError("--plot draws one talker, and --rttm gives several. Leave one of them out.")
        written = enhance_talkers(files, output, rttm, text_encoding, name, changes)
        for note in written.notes:
            err.print(f"Note: {note}", style="yellow")
        out.print(
            f"Wrote a track of {duration(written.seconds)} for each talker, "
            f"at channel {written.reference_channel}, with {name}:"
        )
        for location in written.locations.values():
            out.print(f"  {location}")
        return
    row = enhance_files(files, output, name, changes, plot)
    if row.message:
        err.print(f"Note: {row.message}", style="yellow")
    out.print(
        f"Wrote {output}: {duration(row.seconds or 0)} at channel {row.reference_channel}, with {name}. "
        f"Estimated input SNR {row.estimated_snr:.1f} dB, confidence {row.confidence:.2f}."
    )
