"""rcscme serve"""

from dataclasses import replace
from functools import partial
from typing import Annotated

import typer

from rcscme.cli import options

_schedule = partial(typer.Option, rich_help_panel="Schedule")


def command(
    corpus: options.Corpus,
    output: options.OutputFolder,
    cron: Annotated[str, _schedule(metavar="'0 2 * * *'", help="When to run, as cron writes it.")],
    timezone: Annotated[str, _schedule(metavar="ZONE", help="Such as Asia/Tokyo.")] = "UTC",
    settle: options.Settle = 60,
    name: Annotated[
        str | None, _schedule(help="Of the deployment.", show_default="from the output folder")
    ] = None,
    references: options.References = None,
    asr: options.Asr = None,
    asr_model: options.AsrModel = None,
    language: options.Language = None,
    dnsmos: options.Dnsmos = False,
    cache: options.Cache = None,
    keep: options.Keep = "default",
    report: options.Report = True,
    method: options.MethodName = None,
    config: options.Config = None,
    assignments: options.Assignments = None,
    channels: options.Channels = None,
    workers: options.Workers = None,
    cluster: options.Cluster = None,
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
    """Enhance what is new or changed in a corpus, on a schedule, until stopped.

    Uses your Prefect server if one is configured, and otherwise starts one on loopback.

    Example: rcscme serve incoming/ -o out --cron "0 2 * * *"
    """
    from rcscme.cli.console import out
    from rcscme.flows.scheduled import serve
    from rcscme.storage.corpus import CorpusOptions
    from rcscme.tasks.request import Request

    chosen = options.method_and_changes(method, config, assignments, channels)
    reading = CorpusOptions(channel_pattern, close_talk, allow_commands, text_encoding, rttm, join_arrays)
    request = Request(corpus, output, *chosen, references, cache, workers, cluster, report, settle, reading)
    request = replace(request, keep=keep, asr=asr, asr_model=asr_model, language=language, dnsmos=dnsmos)
    request = replace(request, diarise=diarise, speakers=speakers, tracks=tracks)
    serve(request, cron, timezone, name, out.print)
