"""A comparison as it was asked for, checked against its corpus. Planning one writes nothing."""

import functools
import heapq
import itertools
import math
import os
import shlex
import sys
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from rcscme.errors import InputError, unknown_name
from rcscme.flows.compare.ranking import MARGINS
from rcscme.flows.plan import Plan, make_plan
from rcscme.flows.settings_read import audio_identity, settings_read
from rcscme.methods import find_method
from rcscme.metrics.dnsmos import check_dnsmos
from rcscme.settings.schema import format_value
from rcscme.steps import digest
from rcscme.storage import files
from rcscme.storage.cache.found_turns import FoundTurns
from rcscme.storage.cuts import TURNS, cut_of
from rcscme.storage.output.results import RESULTS_FILE
from rcscme.storage.recording import Recording
from rcscme.tasks.experiment.variants import Variant
from rcscme.tasks.job import Job
from rcscme.tasks.request import Request
from rcscme.user_code import UserObject

VARIANTS = "variants"
MOST_VARIANTS = 64
_MOST_COMBINATIONS = 1000


@dataclass(frozen=True)
class Trial:
    request: Request  # what all variants have in common, with absolute locations
    whole: Plan  # of the whole corpus
    variants: Sequence[Variant]
    sample: Sequence[Recording]
    seed: int
    rank_by: str | None
    notes: Sequence[str]
    # With --diarise, once the turns are found: the recordings that were drawn. Their turns are the sample.
    meetings: Sequence[Recording] = ()
    found: Mapping[str, FoundTurns] = field(default_factory=dict)

    @property
    def drawn(self) -> Sequence[Recording]:
        return self.meetings or self.sample

    def with_turns_of(self, plan: Plan) -> "Trial":
        """Give every variant the turns that this plan has found, so that their rows can be paired."""
        if not self.request.diarise or plan.undiarised or self.meetings:
            return self
        return replace(self, meetings=self.sample, sample=plan.corpus.recordings, found=plan.found)

    def plan_of(self, variant: Variant) -> Plan:
        """Plan an ordinary run of the sample, into a folder of its own and the shared cache."""
        output = files.join(self.request.output, VARIANTS, variant.folder)
        plan = make_plan(
            replace(self.request, output=output, method=variant.method, settings=dict(variant.changes)),
            functools.partial(print, file=sys.stderr),
        )
        plan.corpus = replace(plan.corpus, recordings=list(self.drawn))
        if self.request.diarise:
            plan.wholes, plan.found = plan.corpus, dict(self.found)
        return plan

    def command(self, variant: Variant) -> str:
        """Write the command that runs this variant on the whole corpus, with the trial's cache."""
        request = self.request
        output = f"{request.output}-{variant.folder}"
        is_own = ":" in variant.method
        method = UserObject.find(variant.method, "method").reference if is_own else variant.method
        words = ["rcscme", "run", str(request.corpus), "-o", output, "--method", method]
        for name, value in variant.changes.items():
            words += ["--set", f"{name}={value}"]
        flags: dict[str, Any] = {"cache": request.cache, "keep": request.keep != "default" and request.keep}
        flags |= asdict(request.options) | {"workers": request.workers, "cluster": request.cluster}
        flags |= {"diarise": request.diarise, "speakers": request.speakers}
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
    """Check a request against its corpus, list its variants and draw the sample."""
    for method in methods:
        find_method(method)
    if rank_by is not None and rank_by not in MARGINS:
        raise unknown_name("score", rank_by, MARGINS)
    first = {name: values[0] for name, values in varied.items()}
    whole = make_plan(replace(request, method=methods[0], settings=request.settings | first))
    if files.state(files.join(whole.job.output, RESULTS_FILE)):
        raise InputError(
            f"{whole.job.output} holds a run, whose report a comparison would replace. Choose another "
            f"folder. To reuse that run's stages, add --cache {shlex.quote(whole.job.cache)}."
        )
    cuts = {TURNS} if request.diarise else set(map(cut_of, whole.corpus.recordings))
    variants, notes = plan_variants(whole.job, cuts, methods, request.settings, varied)
    sample = _draw(whole.corpus.recordings, size, seed)
    request = _with_possible_scores(_absolute(request, whole), whole, sample, notes)
    possible = {"wer": request.asr and not request.diarise, "dnsmos": request.dnsmos}
    if rank_by and not possible.get(rank_by, whole.job.scored):
        needs = {
            "wer": "--asr and transcripts, and no --diarise" if request.diarise else "--asr and transcripts",
            "dnsmos": "--dnsmos",
        }.get(rank_by, "--references")
        raise InputError(f"--rank-by {rank_by} needs {needs}.")
    return Trial(request, whole, variants, sample, seed, rank_by, [*whole.corpus.notes, *notes])


def plan_variants(
    job: Job,
    cuts: Collection[str],
    methods: Sequence[str],
    changes: Mapping[str, Any],
    varied: Mapping[str, Sequence[str]],
) -> tuple[list[Variant], list[str]]:
    """List the variants that give different audio on the job's corpus, and notes on what was left out."""
    if math.prod(map(len, varied.values())) > _MOST_COMBINATIONS:
        raise _too_many()
    variants: dict[str, Variant] = {}
    notes, ever_read = [], set[str]()
    for method, values in itertools.product(methods, itertools.product(*varied.values())):
        given = {**changes, **dict(zip(varied, values, strict=True))}
        own = replace(job, method=method, settings=find_method(method).settings(given))
        if (twin := variants.get(identity := audio_identity(own, cuts))) and twin.method == method:
            continue
        read = {name: format_value(value) for name, value in settings_read(own, cuts).items()}
        ever_read |= read.keys()
        differing = {name: read[name] for name in varied if name in read}
        label = " ".join([method, *(f"{name}={value}" for name, value in differing.items())])
        variant = Variant(label, method, {name: read[name] for name in given if name in read}, differing)
        if twin:
            notes.append(f"{variant.name} gives the same audio as {twin.name}, and is left out.")
        else:
            variants[identity] = variant
        if len(variants) > MOST_VARIANTS:
            raise _too_many()
    notes += [
        f"None of these methods reads {name}, so it is not varied."
        for name in varied
        if name not in ever_read
    ]
    return list(variants.values()), list(dict.fromkeys(notes))


def _too_many() -> InputError:
    return InputError(f"A comparison takes up to {MOST_VARIANTS} variants. Vary fewer settings at a time.")


def _draw(recordings: Sequence[Recording], size: int, seed: int) -> list[Recording]:
    """Draw by a hash of each id, so that a larger sample holds the smaller one and reuses its work."""
    drawn = set(heapq.nsmallest(size, (each.id for each in recordings), key=lambda name: digest(seed, name)))
    return [recording for recording in recordings if recording.id in drawn]


def _absolute(request: Request, whole: Plan) -> Request:
    """Make the locations absolute, so that the closing command works from any folder."""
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
    request: Request, whole: Plan, sample: Sequence[Recording], notes: list[str]
) -> Request:
    labels = (text for recording in sample for _, text in whole.labels.get(recording.id, ()))
    has_transcripts = any(recording.text for recording in sample) or any(labels)
    if request.asr and not has_transcripts:
        notes.append("No recording in the sample has a transcript, so --asr is not used.")
        request = replace(request, asr=None, asr_model=None, language=None)
    elif has_transcripts and not request.asr:
        notes.append(
            "The corpus has transcripts. Add --asr whisper or --asr moonshine to compare by word error rate."
        )
    # A found turn has no transcript of its own, so cpWER is shown beside the score that ranks.
    if whole.job.scored or (request.asr and not request.diarise) or request.dnsmos:
        return request
    try:
        check_dnsmos()
    except InputError as error:
        notes.append(f"Without a score, the report offers only listening and costs. {error}")
        return request
    notes.append("There are no references and no word errors to score, so the variants are scored by DNSMOS.")
    return replace(request, dnsmos=True)
