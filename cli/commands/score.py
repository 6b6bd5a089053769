"""rcscme score"""

from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from rcscme.cli import options

if TYPE_CHECKING:
    from rcscme.storage.output.rows import Row

_MOST_PRINTED = 50  # where a file holds them all


def command(
    estimates: Annotated[
        str,
        typer.Argument(metavar="ESTIMATES", help="A run's output folder, or any corpus of enhanced audio."),
    ],
    references: options.References = None,
    asr: options.Asr = None,
    asr_model: options.AsrModel = None,
    language: options.Language = None,
    dnsmos: options.Dnsmos = False,
    mixtures: Annotated[
        str | None,
        typer.Option(
            metavar="CORPUS",
            help="The unprocessed recordings. Adds SIR, SAR, the improvements and their transcripts.",
        ),
    ] = None,
    output: Annotated[
        str | None,
        typer.Option("--output", "-o", metavar="FILE.csv", help="Also write the scores to a file."),
    ] = None,
    channel: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=0,
            help="The reference microphone, counted from 0.",
            show_default="the run's, or 0",
        ),
    ] = None,
    cache: Annotated[
        str | None,
        typer.Option(
            metavar="DIR|URL",
            help="Where --asr and --dnsmos store their results.",
            show_default="the run's, or none",
        ),
    ] = None,
    workers: options.Workers = None,
    channel_pattern: options.ChannelPattern = None,
    close_talk: options.CloseTalk = False,
    allow_commands: options.AllowCommands = False,
    text_encoding: options.TextEncoding = None,
    rttm: options.Rttm = None,
    join_arrays: options.JoinArrays = False,
) -> None:
    """Score enhanced audio: SDR, SIR, SAR, SI-SDR and STOI against references, or WER and DNSMOS.

    Exit status: 0 all scored, 1 some could not be, 2 the call or the corpus is unusable.

    Example: rcscme score out --references clean/ --mixtures recordings/ -o scores.csv
    """
    from rich.progress import Progress

    from rcscme.cli.console import count, err, out
    from rcscme.flows.score import Scoring
    from rcscme.metrics.scorers import Scorers
    from rcscme.storage.corpus import CorpusOptions
    from rcscme.storage.output.results import write_results

    reading = CorpusOptions(channel_pattern, close_talk, allow_commands, text_encoding, rttm, join_arrays)
    scorers = Scorers.find(asr, dnsmos, asr_model, language).fetch(err.print)
    scoring = Scoring(estimates, references, mixtures, channel, reading, scorers, cache)
    table = None if output is None else scoring.table_location(output)
    for note in scoring.notes:
        err.print(note)
    with Progress(console=err, transient=True, disable=not err.is_terminal) as bar:
        rows = scoring.rows(workers, partial(bar.advance, bar.add_task("Scoring", total=len(scoring))))
    for note in scorers.notes(rows):
        err.print(note)
    if table:
        write_results(table, rows, scoring.has_references, asr is not None, dnsmos)

    scored = [row for row in rows if row.status == "ok"]
    most = _MOST_PRINTED if table else None
    if scored:
        _print_scores(scored, most)
    for row in [row for row in rows if row.message][:most]:
        word, style = ("Note", "yellow") if row.status == "ok" else ("Not scored", "red")
        err.print(f"{word}: {row.id}: {row.message}", style=style)
    out.print(
        f"{len(scored):,} of {count(len(rows), 'recording')} scored." + (f" Wrote {output}." if table else "")
    )
    if len(scored) < len(rows):
        raise typer.Exit(1)


def _print_scores(rows: list["Row"], most: int | None) -> None:
    from rcscme.cli.console import out, print_table
    from rcscme.metrics.totals import change_lines, corpus_scores, language_scores, paired_changes

    means = corpus_scores(row.scores for row in rows)
    if not means:
        print_table(["id", "hypothesis"], [(row.id, row.hypothesis) for row in rows[:most]], text_columns=2)
        return

    def cells(label: str, scores: dict[str, float]) -> list[str]:
        return [label, *(f"{scores[n]:z.{3 if 'stoi' in n else 2}f}" if n in scores else "-" for n in means)]

    lines = [cells(row.id, row.scores) for row in rows[:most]]
    if len(lines) < len(rows):
        lines.append([f"and {len(rows) - len(lines):,} more"])
    # Short enough for 80 columns.
    titles = [
        name.removesuffix("_improvement").upper().replace("_", "-").replace("INPUT-", "input ")
        + "i" * name.endswith("_improvement")
        for name in means
    ]
    print_table(["id", *titles], [*lines, cells("mean", means)])
    legend = {
        "si_sdr": "Ratios are in dB.",
        "si_sdr_improvement": "An i marks the improvement over the microphone.",
        "wer": "WER is in percent, and its mean is all errors over all words. Scripts without spaces "
        "count characters, and are kept apart.",
    }
    out.print("\n" + " ".join(line for name, line in legend.items() if name in means))
    for line in change_lines(paired_changes(row.scores for row in rows), language_scores(rows)):
        out.print(line)
