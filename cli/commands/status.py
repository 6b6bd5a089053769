"""rcscme status"""

import time
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from rcscme.storage.output.progress import Progress

_FAILURES_SHOWN = 10


def command(folder: Annotated[str, typer.Argument(metavar="DIR", help="A run's output folder.")]) -> None:
    """Show how far a running or stopped run has got, with its pace and its failures.

    Example: rcscme status out
    """
    from rcscme.cli.console import count, out, print_table
    from rcscme.flows.formatting import duration
    from rcscme.flows.shards import find_progress

    found = find_progress(folder)
    runs = list(found.values())
    if "" in found:
        (run,) = runs
        ago = duration(max(0, time.time() - (run.started if run.state == "running" else run.updated)))
        out.print(
            f"Running on {run.host} for {ago}."
            if run.state == "running"
            else f"The run {run.state} {ago} ago."
        )
    else:
        rows = [
            (name, run.state, f"{_through(run):,}", f"{run.total:,}", f"{_failed(run):,}")
            for name, run in found.items()
        ]
        print_table(("shard", "state", "through", "recordings", "failed"), rows, text_columns=2)
        expected = max(int(name.rpartition("-")[2]) for name in found)
        out.print(f"\n{len(found):,} of {count(expected, 'shard')} have started.")

    total, through, failed = (
        sum(map(measure, runs)) for measure in (lambda run: run.total, _through, _failed)
    )
    done, left = through - failed, total - through
    out.print(f"{done:,} of {count(total, 'recording')} done, {failed:,} failed, {left:,} to go.")
    going = [run for run in runs if run.state == "running"]
    if paced := [
        (run, run.updated - run.started) for run in going or runs if run.done and run.updated > run.started
    ]:
        hourly = sum(3600 * run.done / elapsed for run, elapsed in paced)
        pace = sum(run.audio_seconds / elapsed for run, elapsed in paced)
        longest = max(elapsed * (run.pending / run.done - 1) for run, elapsed in paced)
        remaining = f"; about {duration(longest)} left" if going else ""
        out.print(f"Pace: {hourly:,.0f} recordings an hour, {pace:.1f} times real time{remaining}.")
    for failure in [failure for run in runs for failure in run.failures][:_FAILURES_SHOWN]:
        out.print(f"Failed: {failure}", style="red")
    if any(run.state == "stopped" for run in runs):
        out.print("Finished work is kept. Run the same command again to go on.")
    elif "" not in found and not going and len(found) >= expected:
        out.print("Run the command once more without --shard for the joint tables and the report.")


def _through(run: "Progress") -> int:
    return run.total - run.pending + run.done


def _failed(run: "Progress") -> int:
    return run.failed_before + run.failed
