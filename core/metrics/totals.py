"""Scores of a corpus from those of its recordings."""

import math
from array import array
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from rcscme.metrics.intervals import interval
from rcscme.metrics.sdr import SCORE_NAMES

JUDGED_NAMES = ("wer", "input_wer", "dnsmos", "input_dnsmos")


def share_of(scores: Mapping[str, float], name: str) -> tuple[float, float] | None:
    """What a recording adds to the numerator and the denominator of a corpus's score, if it has one."""
    if name.endswith("wer"):
        errors = scores.get(name.replace("wer", "word_errors"))
        return None if errors is None else (100 * errors, scores["words"])
    return (scores[name], 1) if name in scores else None


def corpus_scores(scored: Iterable[Mapping[str, float]]) -> dict[str, float]:
    """Each score over the recordings that have it: WER as errors over words, and the others as means."""
    names = (*SCORE_NAMES, *JUDGED_NAMES)
    amounts, weights = {name: array("d") for name in names}, dict.fromkeys(names, 0.0)
    for scores in filter(None, scored):
        for name in names:
            if share := share_of(scores, name):
                amounts[name].append(share[0])
                weights[name] += share[1]
    return {name: math.fsum(amounts[name]) / weights[name] for name in names if weights[name]}


def paired_changes(scored: Iterable[Mapping[str, float]]) -> dict[str, dict[str, Any]]:
    """For WER and DNSMOS, the change from the microphone to the output, as run.json holds it."""
    columns = defaultdict[str, list[array]](lambda: [array("d") for _ in range(3)])
    for scores in scored:
        for name in ("wer", "dnsmos"):
            if (before := share_of(scores, f"input_{name}")) and (after := share_of(scores, name)):
                for column, value in zip(columns[name], (before[0], *after), strict=True):
                    column.append(value)
    changes = {}
    for name, (befores, afters, weights) in columns.items():
        if total := sum(weights):
            change = interval([new - old for old, new in zip(befores, afters, strict=True)], weights)
            changes[name] = {
                "input": math.fsum(befores) / total,
                "output": math.fsum(afters) / total,
                "change": change.mean,
                "interval": None if change.margin is None else list(change.bounds),
                "recordings": len(weights),
            } | ({"words": round(total)} if name == "wer" else {})
    return changes
