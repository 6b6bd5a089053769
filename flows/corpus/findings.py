"""What run.json says of a run's scores and settings, and the advice that follows from them."""

from collections.abc import Callable, Iterable
from typing import Any

from rcscme.flows.corpus.plan import Plan
from rcscme.flows.settings_read import dereverberates, settings_read
from rcscme.methods import DEFAULT_METHOD
from rcscme.metrics.totals import paired_changes
from rcscme.steps import STAGES
from rcscme.storage.cache.keys import plain
from rcscme.storage.cuts import cut_of
from rcscme.storage.output.rows import Row
from rcscme.tasks.job import Job

FOR_RECOGNITION = (
    "This corpus has transcripts. For speech recognition, use --method rcscme-wpe, which also removes "
    "reverberation."
)
SDR_UNDERSTATES = (
    "If the references hold reverberation, SDR and STOI understate a dereverberated output, because they "
    "count the removed reverberation as distortion. In that case, score against dry speech, or use --asr "
    "or --dnsmos."
)
NO_TRANSCRIPTS = (
    "No recording has a transcript, so there are hypotheses but no word error rate. Transcripts come from "
    "a text column, Kaldi's text file or Lhotse's supervisions."
)
ENGLISH_ONLY = "The recogniser is Moonshine tiny, which knows English only."


def scores_shown(job: Job, rows: Iterable[Row]) -> tuple[bool, bool, bool]:
    """Whether results.csv has the columns of the references, of the recogniser and of DNSMOS."""
    if job.until == STAGES[-1]:
        return job.scored, job.scorers.recogniser is not None, job.scorers.dnsmos
    # A run that stops early keeps the scores of an earlier one.
    kept = {name for row in rows for name in (*row.scores, *["hypothesis"] * (row.hypothesis is not None))}
    return "si_sdr" in kept, "hypothesis" in kept, "dnsmos" in kept


def findings(plan: Plan, rows: Callable[[], Iterable[Row]]) -> dict[str, Any]:
    job, scorers = plan.job, plan.job.scorers
    recogniser = scorers.recogniser.name if scorers.recogniser else None
    has_transcripts = any(recording.text is not None for recording in plan.corpus.recordings)
    is_dry = dereverberates(job)
    advice = {
        ENGLISH_ONLY: recogniser == "moonshine",
        NO_TRANSCRIPTS: recogniser and plan.corpus.recordings and not has_transcripts,
        SDR_UNDERSTATES: is_dry and job.scored and job.reaches("evaluation"),
        FOR_RECOGNITION: has_transcripts and job.method == DEFAULT_METHOD and not is_dry,
    }
    return {
        "settings_read": plain(settings_read(job, set(map(cut_of, plan.corpus.recordings)))),
        "dereverberated": is_dry,
        "asr": recogniser,
        "dnsmos": scorers.dnsmos,
        "changes": paired_changes(row.scores for row in rows()) if any(scores_shown(job, rows())[1:]) else {},
        "advice": [line for line, applies in advice.items() if applies],
    }
