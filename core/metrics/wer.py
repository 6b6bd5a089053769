"""Word errors of a hypothesis against its transcript, after both are spelled one way."""

import functools
import re
import unicodedata
from collections.abc import Callable
from typing import Any, NamedTuple

WORDS_VERSION = 1  # raise it when the same texts give other counts

# Thai, Lao, Burmese, Khmer, kana and Han put no spaces between words, so each character counts as one.
_UNSPACED = re.compile(
    "([\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff\U00020000-\U0002ffff])"
)
_APOSTROPHES = str.maketrans("\u2018\u2019\u02bc", "'''", "\u00ad\u200b\u2060\ufeff")


class WordErrors(NamedTuple):
    errors: int  # substitutions, deletions and insertions
    words: int  # of the transcript


def word_errors(transcript: str, hypothesis: str) -> WordErrors:
    """A corpus's word error rate is the sum of its errors over the sum of its words."""
    found = _aligned(transcript, hypothesis)
    return WordErrors(found.substitutions + found.deletions + found.insertions, len(found.references[0]))


def marked_words(transcript: str, hypothesis: str) -> list[tuple[str, str]]:
    """Runs of normalised words, each marked equal, substitute, insert, or delete for those not heard."""
    found = _aligned(transcript, hypothesis)
    said, heard = found.references[0], found.hypotheses[0]
    marked = []
    for run in found.alignments[0]:
        words = heard[run.hyp_start_idx : run.hyp_end_idx] or said[run.ref_start_idx : run.ref_end_idx]
        marked.append((run.type, " ".join(words)))
    return marked


def _aligned(transcript: str, hypothesis: str) -> Any:
    import jiwer

    normalise = _normaliser(_is_latin(transcript.translate(_APOSTROPHES)))
    said, heard = (
        " ".join(_UNSPACED.sub(r" \1 ", normalise(text.translate(_APOSTROPHES))).split())
        for text in (transcript, hypothesis)
    )
    return jiwer.process_words([said], [heard])


def _is_latin(text: str) -> bool:
    letters = unicodedata.normalize("NFKC", text)
    return all(unicodedata.name(each, "").startswith("LATIN") for each in letters if each.isalpha())


@functools.cache
def _normaliser(latin: bool) -> Callable[[str], str]:
    """Whisper's. The English one removes combining marks, which other scripts need."""
    from whisper_normalizer.basic import BasicTextNormalizer
    from whisper_normalizer.english import EnglishTextNormalizer

    return EnglishTextNormalizer() if latin else BasicTextNormalizer(preserve_marks=True)
