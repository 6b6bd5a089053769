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
            "--output",
            "-o",
            metavar="OUT.wav",
            help="A .wav or .flac file; with --rttm or --diarise, a folder.",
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
    diarise: options.Diarise = False,
    speakers: options.Speakers = None,
) -> None:
    """Enhance one recording, with no cache and no Prefect. For a meeting, write each talker's track.

    Example: rcscme enhance meeting.wav -o talker.wav --plot talker.png
    """
    from rcscme.cli.console import err, out
    from rcscme.diarisation.talkers import SPEAKERS_ALONE
    from rcscme.flows.formatting import duration
    from rcscme.flows.single import enhance_files

    name, changes = options.method_and_changes(method, config, assignments, channels)
    if speakers and not diarise:
        raise InputError(SPEAKERS_ALONE)
    if rttm is not None or diarise:
        from rcscme.flows.tracks import enhance_talkers

        if rttm is not None and diarise:
            raise InputError("--diarise finds the turns that --rttm gives. Leave one of them out.")
        if plot:
            flag = "--diarise" if diarise else "--rttm"
            raise InputError(f"--plot draws one talker, and {flag} gives several. Leave one of them out.")
        written = enhance_talkers(files, output, rttm, text_encoding, name, changes, speakers)
        for note in written.notes:
            err.print(f"Note: {note}", style="yellow")
        if diarise:
            out.print(f"Wrote the turns to {output.rstrip('/')}/rttm. You can correct them for --rttm.")
        if not written.locations:
            return
        out.print(
            f"Wrote a track of {duration(written.seconds)} for each talker, "
            f"at channel {' or '.join(map(str, written.channels))}, with {name}:"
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
