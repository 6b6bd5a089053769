"""Word errors of a hypothesis against its transcript, after both are spelled one way."""

import re
from typing import Any, NamedTuple

from rcscme.metrics.languages import ENGLISH, assumes_english, english_words, general_words

WORDS_VERSION = 2  # raise it when the same texts give other counts

_DIGIT = r"(?:zero|one|two|three|four|five|six|seven|eight|nine|\d)"
# Two digits in a row, as in a telephone number. Whisper's rules would make one word of them all.
_DIGIT_STRING = re.compile(
    rf"\b(?:{_DIGIT}|double|triple)[ ,-]+(?:oh[ ,-]+)*{_DIGIT}\b(?![ -](?:hundred|thousand))|\d{{5}}",
    re.IGNORECASE,
)


class WordErrors(NamedTuple):
    errors: int  # substitutions, deletions and insertions
    words: int  # of the transcript; its characters, in a script without spaces


def word_errors(transcript: str, hypothesis: str, language: str | None = None) -> WordErrors:
    """Count the errors of a hypothesis, by the rules of the language with that ISO 639 code.

    A corpus's word error rate is the sum of its errors over the sum of its words.

    >>> word_errors("comprei um livro e um mapa", "Comprei livro e mapa.", "pt")
    WordErrors(errors=2, words=6)
    """
    alignment = _align(transcript, hypothesis, language)
    return WordErrors(_errors(alignment), len(alignment.references[0]))


def marked_words(transcript: str, hypothesis: str, language: str | None = None) -> list[tuple[str, str]]:
    """List runs of normalised words, each marked equal, substitute, insert, or delete for those not heard.

    >>> marked_words("the red door", "The bed door.")
    [('equal', 'the'), ('substitute', 'bed'), ('equal', 'door')]
    """
    alignment = _align(transcript, hypothesis, language)
    said, heard = alignment.references[0], alignment.hypotheses[0]
    marked = []
    for run in alignment.alignments[0]:
        words = heard[run.hyp_start_idx : run.hyp_end_idx] or said[run.ref_start_idx : run.ref_end_idx]
        marked.append((run.type, " ".join(words)))
    return marked


def _align(transcript: str, hypothesis: str, language: str | None) -> Any:
    """Align the two. The transcript's words never depend on the hypothesis, so that rates can be paired."""
    import jiwer

    if language == ENGLISH or (language is None and assumes_english(transcript)):
        said, heard = english_words(transcript), english_words(hypothesis)
        if _DIGIT_STRING.search(transcript):
            said, heard = _digit_by_digit(said), _digit_by_digit(heard)
        readings = [heard]
    else:
        said = general_words(transcript, language)
        # A recogniser writes 120 whether it heard "hundred and twenty" or "one two zero".
        ways = (False, True) if re.search(r"\d", hypothesis) else (False,)
        readings = [general_words(hypothesis, language, by_digit) for by_digit in ways]
    return min(
        (jiwer.process_words([" ".join(said)], [_letters_as_in(said, heard)]) for heard in readings),
        key=_errors,
    )


def _errors(alignment: Any) -> int:
    return alignment.substitutions + alignment.deletions + alignment.insertions


def _digit_by_digit(words: list[str]) -> list[str]:
    numerals = ("1" if word == "one" else word for word in words)  # Whisper's rules spell a lone 1
    return [part for word in numerals for part in (word if word.isdigit() else [word])]


def _letters_as_in(said: list[str], heard: list[str]) -> str:
    """Write the hypothesis with "t v" or "tv", whichever the transcript has."""
    transcript, hypothesis = (f" {' '.join(words)} " for words in (said, heard))
    for word in sorted({*said, *heard}, key=lambda word: (-len(word), word)):
        if len(word) > 1 and word.isascii() and word.isalpha():
            joined, apart = f" {word} ", f" {' '.join(word)} "
            for theirs, ours in ((joined, apart), (apart, joined)):
                if theirs in transcript and ours not in transcript:
                    hypothesis = hypothesis.replace(ours, theirs).replace(ours, theirs)  # they may overlap
    return hypothesis.strip()
