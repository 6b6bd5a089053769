"""A comparison as it was asked for, checked against its corpus. Planning one writes nothing."""

import functools
import heapq
import os
import shlex
import sys
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from rcscme.errors import InputError, unknown_name
from rcscme.flows.compare.standings import METRICS
from rcscme.flows.compare.variants import Variant, plan_variants
from rcscme.flows.plan import Plan, make_plan
from rcscme.methods import find_method
from rcscme.metrics.dnsmos import check_dnsmos
from rcscme.steps import digest
from rcscme.storage import files
from rcscme.storage.cuts import cut_of
from rcscme.storage.output.results import RESULTS_FILE
from rcscme.storage.recording import Recording
from rcscme.tasks.request import Request

VARIANTS = "variants"


@dataclass(frozen=True)
class Trial:
    request: Request  # what all variants have in common, with absolute locations
    whole: Plan  # of the whole corpus
    variants: Sequence[Variant]
    sample: Sequence[Recording]
    seed: int
    rank_by: str | None
    notes: Sequence[str]

    def plan_of(self, variant: Variant) -> Plan:
        """An ordinary run of the sample, into a folder of its own and the shared cache."""
        output = files.join(self.request.output, VARIANTS, variant.folder)
        plan = make_plan(
            replace(self.request, output=output, method=variant.method, settings=dict(variant.changes)),
            functools.partial(print, file=sys.stderr),
        )
        plan.corpus = replace(plan.corpus, recordings=list(self.sample))
        return plan

    def command(self, variant: Variant) -> str:
        """The run of the whole corpus with this variant, on the trial's cache."""
        request = self.request
        output = f"{request.output}-{variant.folder}"
        words = ["rcscme", "run", str(request.corpus), "-o", output, "--method", variant.method]
        for name, value in variant.changes.items():
            words += ["--set", f"{name}={value}"]
        flags: dict[str, Any] = {"cache": request.cache, "keep": request.keep != "default" and request.keep}
        flags |= asdict(request.options) | {"workers": request.workers, "cluster": request.cluster}
        for name, given in flags.items():
            if given:
                words += [f"--{name.replace('_', '-')}", *([] if given is True else [str(given)])]
        return shlex.join(words)


def plan_trial(
    request: Request,
    methods: Sequence[str],
    varied: Mapping[str, Sequence[str]],
    size: int,
    seed: int = 0,
    rank_by: str | None = None,
) -> Trial:
    for method in methods:
        find_method(method)
    if rank_by is not None and rank_by not in METRICS:
        raise unknown_name("score", rank_by, METRICS)
    first = {name: values[0] for name, values in varied.items()}
    whole = make_plan(replace(request, method=methods[0], settings=request.settings | first))
    if files.state(files.join(whole.job.output, RESULTS_FILE)):
        raise InputError(
            f"{whole.job.output} holds a run, whose report a comparison would replace. Choose another "
            f"folder. To reuse that run's stages, add --cache {shlex.quote(whole.job.cache)}."
        )
    cuts = set(map(cut_of, whole.corpus.recordings))
    variants, notes = plan_variants(whole.job, cuts, methods, request.settings, varied)
    sample = _draw(whole.corpus.recordings, size, seed)
    request = _with_possible_scores(_absolute(request, whole), whole.job.scored, sample, notes)
    possible = {"wer": request.asr, "dnsmos": request.dnsmos}
    if rank_by and not possible.get(rank_by, whole.job.scored):
        needs = {"wer": "--asr and transcripts", "dnsmos": "--dnsmos"}.get(rank_by, "--references")
        raise InputError(f"--rank-by {rank_by} needs {needs}.")
    return Trial(request, whole, variants, sample, seed, rank_by, [*whole.corpus.notes, *notes])


def _draw(recordings: Sequence[Recording], size: int, seed: int) -> list[Recording]:
    """By a hash of each id, so that a larger sample holds the smaller one and reuses its work."""
    drawn = set(heapq.nsmallest(size, (each.id for each in recordings), key=lambda name: digest(seed, name)))
    return [recording for recording in recordings if recording.id in drawn]


def _absolute(request: Request, whole: Plan) -> Request:
    """So that the closing command works from any folder."""
    job, cluster, rttm = whole.job, request.cluster, request.options.rttm
    return replace(
        request,
        corpus=request.location,
        output=job.output,
        cache=job.cache,
        cluster=files.absolute(cluster) if cluster and os.path.isfile(cluster) else cluster,
        options=replace(request.options, rttm=rttm and files.absolute(rttm)),
        report=False,
    )


def _with_possible_scores(
    request: Request, has_references: bool, sample: Sequence[Recording], notes: list[str]
) -> Request:
    has_transcripts = any(recording.text for recording in sample)
    if request.asr and not has_transcripts:
        notes.append("No recording in the sample has a transcript, so --asr is not used.")
        request = replace(request, asr=None)
    elif has_transcripts and not request.asr:
        notes.append("The corpus has transcripts. Add --asr moonshine to compare by word error rate.")
    if has_references or request.asr or request.dnsmos:
        return request
    try:
        check_dnsmos()
    except InputError as error:
        notes.append(f"Without a score, the report offers only listening and costs. {error}")
        return request
    notes.append("There are no references and no word errors to score, so the variants are scored by DNSMOS.")
    return replace(request, dnsmos=True)
