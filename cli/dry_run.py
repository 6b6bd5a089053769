"""What `rcscme run --dry-run` prints."""

from rcscme.channels.limits import check_recording
from rcscme.cli.console import count, out, print_table
from rcscme.errors import InputError, describe
from rcscme.flows.plan import without_stage
from rcscme.flows.run import dry_run
from rcscme.settings import Settings
from rcscme.storage.audio import open_recording
from rcscme.storage.cuts import TURNS, cut_of
from rcscme.storage.recording import Recording
from rcscme.tasks.request import Request

RECORDINGS_SHOWN = 5


def print_plan(request: Request) -> None:
    plan, computing = dry_run(request)
    for note in plan.corpus.notes:
        out.print(note)
    total, shown = len(plan.ids), plan.corpus.recordings[:RECORDINGS_SHOWN]
    out.print(f"{count(total, 'recording')}, {len(plan.pending):,} to work on with {request.method}.\n")
    problems: list[str] = []
    lines = [_row(each, plan.job.suited_to(each).settings, problems) for each in shown]
    print_table(("id", "files", "channels", "start s", "end s"), lines, 2)
    if more := len(plan.corpus.recordings) - len(shown):
        out.print(f"and {more:,} more")
    for problem in problems:
        out.print(problem, style="red")
    out.print()
    passed = without_stage(plan, set(plan.ids))
    rows = [
        (stage, f"{number:,}", f"{total - passed[stage] - number:,}") for stage, number in computing.items()
    ]
    print_table(("stage", "to compute", "cached"), rows)
    out.print()
    for remark in plan.remarks:
        out.print(remark)
    out.print("Nothing was written. Audio that this output folder has not seen counts as not cached.")
    if plan.shortage:
        raise InputError(plan.shortage)


def _row(recording: Recording, settings: Settings, problems: list[str]) -> tuple[object, ...]:
    locations = [source.location for source in recording.sources]
    folder = locations[0].rpartition("/")[0] if locations else ""
    names = ", ".join([*locations[:1], *(each.removeprefix(f"{folder}/") for each in locations[1:])])
    channels, start, end = "?", recording.start or 0.0, recording.end
    if not any(source.is_command for source in recording.sources):  # a dry run runs no commands
        try:
            with open_recording(recording, settings.blocks.context_s) as reader:
                channels, rate = str(reader.channels), reader.sample_rate
                start, end = ((reader.offset + at) / rate for at in (reader.keep.start, reader.keep.stop))
                length = reader.whole_length if cut_of(recording) == TURNS else reader.length
                check_recording(length, reader.channels, rate, settings)
        except Exception as error:
            problems.append(f"Would fail: {recording.id}: {describe(error)}")
    return recording.id, names, channels, f"{start:.2f}", "?" if end is None else f"{end:.2f}"
