"""The short summary that ends a run."""

from typing import TYPE_CHECKING

from rcscme.cli.console import count, out, print_table
from rcscme.flows.diarisation import wanted_tracks
from rcscme.flows.formatting import duration
from rcscme.flows.run import ERRORS_FILE
from rcscme.flows.summary import verdict
from rcscme.metrics.totals import change_lines
from rcscme.storage import files

if TYPE_CHECKING:
    from rcscme.flows.run import Run


def print_summary(run: "Run", report: bool) -> None:
    summary, counts = run.summary, run.summary["recordings"]
    stages = [
        (stage, f"{hits['computed']:,}", f"{hits['cached']:,}", duration(summary["stage_seconds"][stage]))
        for stage, hits in summary["stages"].items()
    ]
    out.print()
    print_table(("stage", "computed", "cached", "time"), stages)
    out.print()
    out.print(
        f"{counts['ok']:,} of {count(counts['total'], 'recording')} done with {summary['method']}: "
        f"{duration(summary['audio_seconds'])} of audio in {duration(summary['seconds'])}.",
        style="red" if counts["failed"] else "green",
    )
    if "sdr_improvement" in (scores := summary["mean_scores"]):
        stoi = f", STOI {scores['stoi_improvement']:+.3f}" if "stoi_improvement" in scores else ""
        out.print(f"Mean improvement: SDR {scores['sdr_improvement']:+.1f} dB{stoi}.")
    for line in change_lines(summary["changes"], summary.get("languages", ())):
        out.print(line)
    for line in (*summary["advice"], *summary["export_notes"]):
        out.print(line)
    if counts["warned"]:
        out.print(f"{count(counts['warned'], 'recording')} with a note in results.csv.", style="yellow")
    if (ending := verdict(run))[0] == "Deferred":
        out.print(ending[1], style="yellow")
    elif counts["deferred"]:
        out.print(f"{count(counts['deferred'], 'recording')} left for the next run, as just changed.")
    for line in summary["not_scored"]:
        out.print(line, style="red")
    for row in run.first_failures:
        out.print(f"Failed: {row.id}: {row.message}", style="red")
    if counts["failed"] > len(run.first_failures):
        out.print(f"{counts['failed']:,} failed in all; results.csv lists them.", style="red")
    written = (
        ["audio/"] * ("audio" in summary["stages"] and counts["ok"] > 0)
        + ["tracks/"] * any(wanted_tracks(run.plan))
        + ["transcripts.txt"] * bool(files.state(files.join(run.job.records, "transcripts.txt")))
        + ["results.csv"]
        + ["report.html"] * report
        + [ERRORS_FILE] * run.has_logged_errors
    )
    out.print(f"In {summary['output']}: {', '.join(written)}")
