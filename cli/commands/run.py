"""rcscme run"""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from rcscme.cli import options

if TYPE_CHECKING:
    from rcscme.flows.run import Run
    from rcscme.tasks.request import Request

_stages = partial(typer.Option, rich_help_panel="Stages: stft, ilrma, scm, em, audio, evaluation")


def command(
    corpus: options.Corpus,
    output: options.OutputFolder,
    references: options.References = None,
    asr: options.Asr = None,
    asr_model: options.AsrModel = None,
    language: options.Language = None,
    dnsmos: options.Dnsmos = False,
    report: options.Report = True,
    settle: options.Settle = 0,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show the plan and its cost, and stop.")] = False,
    method: options.MethodName = None,
    config: options.Config = None,
    assignments: options.Assignments = None,
    channels: options.Channels = None,
    cache: options.Cache = None,
    keep: options.Keep = "default",
    until: Annotated[str | None, _stages(metavar="STAGE", help="Stop after this stage.")] = None,
    rerun: Annotated[
        str | None, _stages(metavar="STAGE", help="Compute this stage and later ones anew.")
    ] = None,
    workers: options.Workers = None,
    cluster: options.Cluster = None,
    shard: options.Shard = None,
    space_check: options.SpaceCheck = True,
    channel_pattern: options.ChannelPattern = None,
    close_talk: options.CloseTalk = False,
    allow_commands: options.AllowCommands = False,
    text_encoding: options.TextEncoding = None,
    rttm: options.Rttm = None,
    join_arrays: options.JoinArrays = False,
    diarise: options.Diarise = False,
    speakers: options.Speakers = None,
    tracks: options.Tracks = False,
) -> None:
    """Enhance a corpus. Run it again to resume, or to redo only what changed.

    Exit status: 0 all done, 1 some recordings failed or none was scored, 2 the call or corpus is unusable.

    Example: rcscme run recordings/ -o out --set em.iterations=20
    """
    from rcscme.flows.summary import verdict
    from rcscme.storage.corpus import CorpusOptions
    from rcscme.tasks.request import Request

    chosen = options.method_and_changes(method, config, assignments, channels)
    reading = CorpusOptions(channel_pattern, close_talk, allow_commands, text_encoding, rttm, join_arrays)
    request = Request(corpus, output, *chosen, references, cache, workers, cluster, report, settle, reading)
    request = replace(request, keep=keep, until=until, rerun=rerun, shard=shard, space_check=space_check)
    request = replace(request, asr=asr, asr_model=asr_model, language=language, dnsmos=dnsmos)
    request = replace(request, diarise=diarise, speakers=speakers, tracks=tracks)
    if dry_run:
        from rcscme.cli.dry_run import print_plan

        print_plan(request)
    elif verdict(run_and_summarise(request))[0] == "Failed":
        raise typer.Exit(1)


def run_and_summarise(request: "Request") -> "Run":
    from rcscme.cli.console import out
    from rcscme.cli.progress import ProgressDisplay
    from rcscme.cli.summary import print_summary
    from rcscme.flows.command import run_corpus

    with ProgressDisplay() as display:
        run = run_corpus(request, display)
    print_summary(run, request.report and not request.shard)
    if request.shard:
        again = "--shard and --rerun" if request.rerun else "--shard"
        out.print(f"Once all shards are done, run this without {again} for the joint tables and the report.")
    return run
