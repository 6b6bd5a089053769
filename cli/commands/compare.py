"""rcscme compare"""

import contextlib
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rcscme.cli import options, scene_options

if TYPE_CHECKING:
    from rcscme.flows.compare.comparison import Comparison
    from rcscme.flows.run import Watcher
    from rcscme.tasks.experiment.variants import Variant

USUAL_METHODS = ("rcscme-wpe", "rcscme-plus", "ilrma")
_variants = partial(typer.Option, rich_help_panel="What is compared")


def command(
    corpus: options.Corpus,
    output: options.OutputFolder,
    methods: Annotated[
        str | None,
        _variants(metavar="A,B", help="'rcscme methods' lists them.", show_default=",".join(USUAL_METHODS)),
    ] = None,
    vary: Annotated[
        list[str] | None,
        _variants(metavar="NAME=A,B", help="Try a setting at each value. Repeat it to try all combinations."),
    ] = None,
    sample: Annotated[int, _variants(metavar="N", min=1, help="How many recordings to draw.")] = 200,
    seed: Annotated[int, _variants(metavar="N", min=0, max=2**32 - 1, help="Seed of that draw.")] = 0,
    rank_by: Annotated[
        str | None,
        _variants(
            metavar="SCORE",
            help="The score that decides: wer, sdr, stoi, si_sdr or dnsmos.",
            show_default="the first of these that can be had",
        ),
    ] = None,
    references: options.References = None,
    asr: options.Asr = None,
    asr_model: options.AsrModel = None,
    language: options.Language = None,
    dnsmos: options.Dnsmos = False,
    report: options.Report = True,
    config: options.Config = None,
    assignments: options.Assignments = None,
    channels: options.Channels = None,
    cache: options.Cache = None,
    keep: options.Keep = "default",
    workers: options.Workers = None,
    cluster: options.Cluster = None,
    space_check: options.SpaceCheck = True,
    channel_pattern: options.ChannelPattern = None,
    close_talk: options.CloseTalk = False,
    allow_commands: options.AllowCommands = False,
    text_encoding: options.TextEncoding = None,
    rttm: options.Rttm = None,
    join_arrays: options.JoinArrays = False,
    diarise: options.Diarise = False,
    speakers: options.Speakers = None,
) -> None:
    """Try methods and settings on a sample of your corpus, and print the run command of the leader.

    Exit status: 0 all done, 1 some recordings failed, 2 the call or the corpus is unusable.

    Example: rcscme compare data/dev -o trial --methods rcscme-wpe,rcscme-plus --asr moonshine
    """
    from rcscme.cli.console import count, err
    from rcscme.cli.progress import ProgressDisplay
    from rcscme.flows.compare.flow import compare
    from rcscme.flows.compare.trial import plan_trial
    from rcscme.storage.config import read_config
    from rcscme.storage.corpus import CorpusOptions
    from rcscme.tasks.experiment.variants import parse_vary
    from rcscme.tasks.request import Request

    method, changes = options.method_and_changes(None, config, assignments, channels)
    unless_named = (method,) if config and "method" in read_config(config) else USUAL_METHODS
    reading = CorpusOptions(channel_pattern, close_talk, allow_commands, text_encoding, rttm, join_arrays)
    request = Request(
        corpus,
        output,
        settings=changes,
        references=references,
        cache=cache,
        workers=workers,
        cluster=cluster,
        options=reading,
        keep=keep,
        asr=asr,
        asr_model=asr_model,
        language=language,
        dnsmos=dnsmos,
        space_check=space_check,
        diarise=diarise,
        speakers=speakers,
    )
    chosen = scene_options.names(methods) or unless_named
    trial = plan_trial(request, chosen, parse_vary(vary or ()), sample, seed, rank_by)
    for note in trial.notes:
        err.print(note)
    total = count(len(trial.whole.corpus.recordings), "recording")
    err.print(f"Comparing {count(len(trial.variants), 'variant')} on {len(trial.sample):,} of {total}.")

    @contextlib.contextmanager
    def watch(variant: "Variant") -> Iterator["Watcher"]:
        err.print(f"Variant {trial.variants.index(variant) + 1} of {len(trial.variants)}: {variant.name}")
        with ProgressDisplay() as display:
            yield display

    comparison, summary = compare(trial, watch, report)
    _print_comparison(comparison, summary, report)
    if any(run.failed for run in comparison.runs.values()):
        raise typer.Exit(1)


def _print_comparison(comparison: "Comparison", summary: dict[str, Any], report: bool) -> None:
    from rcscme.cli.console import out
    from rcscme.flows.compare.outputs import DATASET_FILE, TABLE_FILE

    out.print()
    _print_ranking(comparison)
    for line in comparison.advice:
        out.print(line)
    for line in comparison.warnings:
        out.print(line, style="yellow")
    for line in comparison.problems:
        out.print(line, style="red")
    out.print(f"In {summary['output']}: {', '.join([TABLE_FILE, DATASET_FILE, *['report.html'] * report])}\n")
    for line in comparison.verdict:
        out.print(line)
    for name in filter(None, (comparison.cheaper, comparison.ranking.leader)):
        out.print(f"This command enhances the whole corpus with {name}, and reuses the trial's cache:")
        out.print(comparison.command(name), style="bold")


def _print_ranking(comparison: "Comparison") -> None:
    from rcscme.cli.console import out, print_table
    from rcscme.flows.compare.comparison import INTERVALS, core_hours, difference

    tables = comparison.ranking.tables
    header, microphone = ["variant"], ["microphone"]
    lines = {name: [name] for name in comparison.ranking.order}
    for table in tables:
        # Only the score that ranks has room for its interval.
        measure, width = table.measure, 2 if table is tables[0] else 1
        header += [measure.title, "against the microphone"][:width]
        microphone += [measure.format(table.microphone), ""][:width]
        for name, line in lines.items():
            own = table.entries.get(name)
            cells = (
                [measure.format(own.score), difference(measure, own.against_microphone)] if own else ["-"] * 2
            )
            line += cells[:width]
    rows = [[*line, core_hours(comparison.runs[name].core_hours)] for name, line in lines.items()]
    print_table([*header, "core-hours"], rows + [microphone] * bool(tables))
    out.print(
        f"\n{f'{INTERVALS} ' * bool(tables)}Core-hours are an estimate for the whole corpus, without scoring."
    )
