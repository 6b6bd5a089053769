"""Errors in who spoke when (DER) and in who said what (cpWER), under the best pairing of the speakers."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import scipy  # it loads `optimize` on first use

from rcscme.meetings.turns import Turn
from rcscme.metrics.wer import WordErrors, word_errors

COLLAR_S = 0.25  # on each side of a reference turn's start and end, as NIST's md-eval counts it


class DiarisationErrors(NamedTuple):
    """In seconds, with each of two overlapping speakers counted. A corpus's DER is from the sums of these."""

    missed: float
    false_alarm: float
    confusion: float
    spoken: float

    @property
    def errors(self) -> float:
        return self.missed + self.false_alarm + self.confusion


def diarisation_errors(
    reference: Sequence[Turn], found: Sequence[Turn], collar_s: float = COLLAR_S
) -> DiarisationErrors:
    """Count the time that is missed, added or given to the wrong speaker.

    >>> diarisation_errors([Turn(0, 4, "A"), Turn(3, 6, "B")], [Turn(0, 7, "x")], collar_s=0)
    DiarisationErrors(missed=1.0, false_alarm=1.0, confusion=2.0, spoken=7.0)
    """
    collars = [Turn(time - collar_s, time + collar_s, "") for turn in reference for time in turn[:2]]
    edges = np.unique([time for turn in (*reference, *found, *collars) for time in turn[:2]])
    seconds = np.diff(edges) * ~_speaking(collars, edges).any(0)
    true, guessed = _speaking(reference, edges), _speaking(found, edges)
    shared = (true * seconds) @ guessed.T
    correct = shared[scipy.optimize.linear_sum_assignment(shared, maximize=True)].sum()
    wanted, given = true.sum(0), guessed.sum(0)
    return DiarisationErrors(
        missed=float(seconds @ (wanted - given).clip(0)),
        false_alarm=float(seconds @ (given - wanted).clip(0)),
        confusion=float(max(seconds @ np.minimum(wanted, given) - correct, 0)),
        spoken=float(seconds @ wanted),
    )


def _speaking(turns: Sequence[Turn], edges: np.ndarray) -> np.ndarray:
    """(speaker, interval between two edges)."""
    rows = {speaker: row for row, speaker in enumerate(dict.fromkeys(turn.speaker for turn in turns))}
    speaking = np.zeros((len(rows), max(len(edges) - 1, 0)), bool)
    for start, end, speaker in turns:
        speaking[rows[speaker], np.searchsorted(edges, start) : np.searchsorted(edges, end)] = True
    return speaking


def speaker_word_errors(
    reference: Iterable[tuple[Turn, str]], heard: Iterable[tuple[Turn, str]], language: str | None = None
) -> WordErrors:
    """Count the errors behind cpWER: those between each speaker's joined texts, with nobody left out.

    >>> said = [(Turn(0, 1, "A"), "good morning"), (Turn(1, 2, "B"), "hello")]
    >>> speaker_word_errors(said, [(Turn(0, 2, "x"), "Good morning. Hello.")])
    WordErrors(errors=2, words=3)
    """
    transcripts, hypotheses = _by_speaker(reference), _by_speaker(heard)
    count = max(len(transcripts), len(hypotheses), 1)
    transcripts, hypotheses = (texts + [""] * (count - len(texts)) for texts in (transcripts, hypotheses))
    pairs = np.array([[word_errors(said, text, language) for text in hypotheses] for said in transcripts])
    return WordErrors(*pairs[scipy.optimize.linear_sum_assignment(pairs[:, :, 0])].sum(0).tolist())


def _by_speaker(spoken: Iterable[tuple[Turn, str]]) -> list[str]:
    texts: dict[str, list[str]] = {}
    for turn, text in sorted(spoken):
        texts.setdefault(turn.speaker, []).append(text)
    return [" ".join(parts) for parts in texts.values()]
