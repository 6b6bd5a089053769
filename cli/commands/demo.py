"""rcscme demo"""

from pathlib import Path

import typer

from rcscme.cli import options

SCENES = Path(__file__).parents[1] / "demo_scenes"  # a Kaldi folder, and in meeting/ another
_MEETING_METHOD = "rcscme-wpe"
_COLUMNS = {
    "sdr": ("SDR dB", ".1f"),
    "sdr_improvement": ("gain", "+.1f"),
    "stoi": ("STOI", ".2f"),
    "stoi_improvement": ("gain", "+.2f"),
}


def command(output: options.OutputFolder = "demo", method: options.MethodName = None) -> None:
    """Enhance and score four noisy mixtures, and separate a short reverberant meeting. Works offline.

    Example: rcscme demo -o demo
    """
    from rcscme.cli.commands.run import run_and_summarise
    from rcscme.cli.console import out, print_table
    from rcscme.flows.tracks import enhance_talkers
    from rcscme.storage import files
    from rcscme.tasks.request import Request

    name, _ = options.method_and_changes(method, None, None, None)
    run = run_and_summarise(Request(str(SCENES), output, name, references=str(SCENES / "target")))
    rows = [
        [row.id, *(format(row.scores[score], form) for score, (_, form) in _COLUMNS.items())]
        for row in run.first_rows
        if row.scores
    ]
    out.print()
    print_table(["recording", *(title for title, _ in _COLUMNS.values())], rows)

    folder, meeting = run.job.output, SCENES / "meeting"
    for path in filter(Path.is_file, SCENES.rglob("*")):
        # A file that is there already is left alone: it may be the user's, or a finished run's input.
        if files.state(copy := files.join(folder, "data", path.relative_to(SCENES).as_posix())) is None:
            files.write_bytes(copy, path.read_bytes())
    inputs, rttm = [str(meeting / "meeting.flac")], str(meeting / "meeting.rttm")
    tracks = enhance_talkers(inputs, files.join(folder, "meeting"), rttm, None, method or _MEETING_METHOD, {})
    out.print(f"\nTo hear them before and after, open {folder}/report.html")
    out.print(f"A reverberant meeting of two talkers is in {folder}/data/meeting/meeting.flac")
    out.print(f"{method or _MEETING_METHOD} gave each talker a track: {', '.join(tracks.locations.values())}")
    out.print(f"{folder}/data and {folder}/data/meeting are Kaldi folders to try 'rcscme run' on.")
    if run.first_failures:
        raise typer.Exit(1)
