"""Language codes, and the rules that spell a transcript and a hypothesis one way in each language."""

import functools
import re
import unicodedata
from collections.abc import Callable
from typing import Any

from rcscme.errors import InputError

ENGLISH = "en"

# Thai, Lao, Burmese, Khmer, kana and Han put no spaces between words, so each character counts as one.
_UNSPACED = re.compile(
    "([\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff\U00020000-\U0002ffff])"
)
_UNSPACED_LANGUAGES = ("zh", "yue", "ja", "th", "lo", "km", "my")
_KANA = re.compile("[\u3040-\u30ff]")
_APOSTROPHES = str.maketrans(dict.fromkeys("\u2018\u2019\u02bb\u02bc", "'"))
_INVISIBLE = re.compile("[\u00ad\u200b\u2060\ufeff]")
# The vowel points of Arabic and Hebrew, which writers add or leave out as they please, and Arabic's filler.
_OPTIONAL_MARKS = re.compile("[\u064b-\u0652\u0670\u0640\u0591-\u05bd\u05bf\u05c1\u05c2\u05c7]")
_BRACKETED = re.compile(r"[<\[][^>\]]*[>\]]|\([^)]+\)")
_SPELLED_LETTERS = re.compile(r"(?<![\w.'])(?:(?:[a-z]_){2,}|[a-z]\.(?: ?[a-z]\.)+)", re.IGNORECASE)
_THOUSANDS = re.compile(r"(?<=\d)[.,\u00a0\u202f](?=\d{3}(?!\d))")
_ELIDING = ("fr", "it", "ca")  # where "l'eau" is two words
_TURKISH_CASE = str.maketrans("I\u0130", "\u0131i")
# Letters that a language writes in two ways. Lower case comes first.
_VARIANTS = {
    "ru": str.maketrans("\u0451", "\u0435"),
    "ro": str.maketrans("\u015f\u0163", "\u0219\u021b"),
    "fa": str.maketrans("\u064a\u0643\u200c", "\u06cc\u06a9 "),
}
# Spellings and short words that are common in English. Other languages have some too: English wins a doubt.
_ENGLISH_MARK = re.compile(
    r"th|wh|gh|ou|ow|ea|oo|ee|sh|\d|(?:ing|ed|y|ll|ss|'[dmst]|'[rv]e)\b|\b(?:and|are|at|be|but|can|for|from"
    r"|get|go|ha[ds]|have|he|her|hi[ms]|i|i[fst]|its|just|like|not|o[fnr]|ok|some|to|uh|up|we|were|mr|mrs|mister"
    r"|oh|zero|one|two|five|six|seven|nine|ten|twelve)\b",
    re.IGNORECASE,
)
_WORDS_FOR_A_MARK = 6  # English text of this length seldom has none
_LONGEST_NUMBER = 12  # digits; a longer one is read digit by digit


@functools.cache
def language_code(name: str) -> str | None:
    """Return the ISO 639 code for a language's tag or name, or None if it stands for "unknown".

    >>> [language_code(name) for name in ("en-US", "deu", "Mandarin", "cmn_hans_cn", "und")]
    ['en', 'de', 'zh', 'zh', None]
    """
    import langcodes

    name = name.strip()
    if name.lower() in ("", "auto", "unknown", "und", "mul"):
        return None
    try:
        found = langcodes.Language.get(name) if langcodes.tag_is_valid(name) else langcodes.find(name)
    except (LookupError, ValueError):
        raise InputError(
            f"{name!r} is not a known language. Give its ISO 639 code, such as en, de or zh."
        ) from None
    code = found.prefer_macrolanguage().language
    return "no" if code == "nb" else code


def assumes_english(transcript: str) -> bool:
    """Tell whether a transcript in an unknown language gets the English rules.

    It does if it is in Latin script, unless accents are too common for a few borrowed words, or a whole
    sentence has nothing English in it.

    >>> assumes_english("a naïve café owner spoke to the two of us"), assumes_english("bà ba bán bàn")
    (True, False)
    """
    text = unicodedata.normalize("NFKC", transcript)
    letters = filter(str.isalpha, text.translate(_APOSTROPHES))
    if not all(unicodedata.name(letter, "").startswith("LATIN") for letter in letters):
        return False
    words = text.replace("\u02bc", "'").split()
    if len(words) >= _WORDS_FOR_A_MARK and not _ENGLISH_MARK.search(_plain(text)):
        return False
    foreign = sum(any(each.isalpha() and not each.isascii() for each in word) for word in words)
    return foreign < max(2, len(words) / 4)


def counts_characters(transcript: str, language: str | None) -> bool:
    """Tell whether a transcript is scored by its characters, as its script has no spaces between words.

    >>> counts_characters("打开 wifi", None), counts_characters("he wrote 中 on the wall", None)
    (True, False)
    """
    characters = len(_UNSPACED.findall(transcript))
    others = len(re.findall(r"\w+", _UNSPACED.sub(" ", _BRACKETED.sub("", transcript))))
    if language in _UNSPACED_LANGUAGES:
        return characters > 0 or not others
    return characters > others


def english_words(text: str) -> list[str]:
    """Split English text into words by Whisper's rules, with spelled letters joined.

    >>> english_words("Um, Mr. Grey's T. V. cost twenty-five dollars")
    ['mister', 'gray', 'is', 'tv', 'cost', '$25']
    """
    return _split(_english_normaliser()(_plain(text)))


def general_words(text: str, language: str | None, by_digit: bool = False) -> list[str]:
    """Split text in any other language into words, or characters. Accents and fillers are kept.

    Numerals are written out in the language: as numbers or, with `by_digit`, digit by digit.

    >>> general_words("Il a tué 17 fois l'an.", "fr")
    ['il', 'a', 'tué', 'dix', 'sept', 'fois', 'l', 'an']
    """
    text = _THOUSANDS.sub("", _BRACKETED.sub("", _plain(text)))
    text = _OPTIONAL_MARKS.sub("", unicodedata.normalize("NFKC", text))
    text = re.sub(r"\d+", lambda number: _spelled(number[0], language, by_digit), text)
    text = (text.translate(_TURKISH_CASE) if language in ("tr", "az") else text).casefold()
    text = unicodedata.normalize("NFC", text).translate(_VARIANTS.get(language or "", {}))
    if language != "ja" and _UNSPACED.search(text) and not _KANA.search(text):
        text = _simplifier().convert(text)
    text = _INVISIBLE.sub("", text).replace("\N{IDEOGRAPHIC NUMBER ZERO}", "零")
    kept = "" if language in _ELIDING else "'"
    text = "".join(" " if unicodedata.category(c)[0] in "PS" and c not in kept else c for c in text)
    return [word for word in (each.strip("'") for each in _split(text)) if word]


def _plain(text: str) -> str:
    text = _INVISIBLE.sub("", text.translate(_APOSTROPHES))
    return _SPELLED_LETTERS.sub(lambda letters: re.sub("[_. ]", "", letters[0]), text)


def _split(text: str) -> list[str]:
    return _UNSPACED.sub(r" \1 ", text).split()


def _spelled(digits: str, language: str | None, by_digit: bool) -> str:
    if (speller := _number_speller(language)) is None:
        return digits
    is_number = not by_digit and len(digits) <= _LONGEST_NUMBER and int(digits[0]) > 0
    numbers = [int(digits)] if is_number else map(int, digits)
    return f" {' '.join(speller.format_number(number).text for number in numbers)} "


@functools.cache
def _number_speller(language: str | None) -> Any:
    """Load Unicode CLDR's rules for writing out numbers, if it has the language."""
    from unicode_rbnf import RbnfEngine

    return RbnfEngine.for_language(language) if language in RbnfEngine.get_supported_languages() else None


@functools.cache
def _simplifier() -> Any:
    import opencc

    return opencc.OpenCC("t2s")


@functools.cache
def _english_normaliser() -> Callable[[str], str]:
    from whisper_normalizer.english import EnglishTextNormalizer

    return EnglishTextNormalizer()
