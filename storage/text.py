"""Read a user's text file, however it was saved, and the JSON in it."""

import codecs
import gzip
import io
import json
import re
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from rcscme.errors import InputError
from rcscme.storage import files

MAX_BYTES = 1 << 30
MAX_LINES = 2_000_000

# UTF-32 comes first: its mark begins like that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "cp950", "cp1253", "cp1254"),
    *("cp1255", "cp1256", "cp1257", "cp874", "mac_roman", "cp850", "cp866", "koi8_r", "euc_jp"),
)
_NOT_TEXT = re.compile(r"[\x00-\x08\x0e-\x19]")
# UTF-8 sequences, words with no ASCII letter, and signs inside a word.
_UNLIKE_WESTERN = re.compile(
    rb"[\xc2-\xdf][\x80-\x9f\xa1-\xbf]|[\x80-\xff]{4}"
    rb"|[A-Za-z\xc0-\xff][\x81-\x89\xa1-\xa9\xb9\xb3\xbf][A-Za-z\x80-\xff]"
)
_INVISIBLE = " \t\n\r\x0b\x0c\xa0\u2007\u2009\u202f\u3000\u200b\u200e\u200f\u2060\ufeff"

_BETWEEN = re.compile(r"[\s\u200b-\u200f\u2060]*")
_DECODER = json.JSONDecoder()


@dataclass(frozen=True)
class Text:
    content: str  # every line ends in "\n" alone
    notes: tuple[str, ...] = ()  # says so if the encoding was assumed


def trim(text: str) -> str:
    """Strip the spaces, seen or unseen, that typing and pasting leave around a value."""
    return text.strip(_INVISIBLE)


def read_text(
    location: str, encoding: str | None = None, evidence: Callable[[list[str]], int] | None = None
) -> Text:
    """Read a text file, gzipped or not.

    A byte-order mark wins, then `encoding`, then UTF-8. Nothing in a file tells one code page from
    another, so `evidence` is asked to score each reading of some lines that are not ASCII. If none
    scores, text that looks Western is read as cp1252 and any other is refused. With no `evidence`,
    any code page will do.
    """
    raw = _read_bytes(location)
    known = _unicode_form(raw) or encoding
    notes: tuple[str, ...] = ()
    if known:
        content = _decode(raw, known, location)
    else:
        try:
            content = raw.decode("utf-8")
        except UnicodeDecodeError:
            _check_is_text(raw.decode("latin-1").rstrip("\0"), location)
            page = _code_page(raw, location, evidence)
            content = raw.decode(page)
            notes = (f"{location} is not UTF-8 and was read as {page}; --text-encoding names another.",)
    # Files joined with `cat` have marks inside them; DOS ends a file with Ctrl-Z.
    content = content.replace("\ufeff", "").rstrip("\x1a\0")
    content = content.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    _check_is_text(content, location)
    if content.count("\n") > MAX_LINES + 1:
        raise _too_large(location, f"{MAX_LINES:,} lines")
    return Text(content, notes)


def read_labels(location: str, encoding: str | None) -> Text:
    """Read transcripts or names, where no file's name can show the code page and a wrong one would garble."""
    return read_text(location, encoding, evidence=lambda _: 0)


def _read_bytes(location: str) -> bytes:
    found = files.state(location)
    if found is None:
        raise InputError(f"{location} does not exist. Check the path.")
    raw = b""
    if found.size <= MAX_BYTES:
        try:
            raw = files.read_bytes(location)
        except (PermissionError, IsADirectoryError) as error:
            raise InputError(f"{location} cannot be read: {error.strerror}. Name a readable file.") from error
    if raw.startswith(b"\x1f\x8b"):
        try:
            with gzip.open(io.BytesIO(raw)) as packed:
                raw = packed.read(MAX_BYTES + 1)
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise InputError(f"{location} is a damaged or cut-off gzip file. Copy it again.") from error
    if max(found.size, len(raw)) > MAX_BYTES:
        raise _too_large(location, f"{MAX_BYTES >> 20:,} MiB of text")
    return raw


def _unicode_form(raw: bytes) -> str | None:
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    # With no mark, UTF-16 shows in the zero byte that it gives each ASCII character.
    head = raw[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    form = "utf-16-be" if even > odd else "utf-16-le"
    shows = max(even, odd) > max(len(head) // 8, 4 * min(even, odd))
    return form if shows and not _NOT_TEXT.search(head.decode(form, "ignore")) else None


def _decode(raw: bytes, encoding: str, location: str) -> str:
    try:
        return raw.decode(encoding)
    except LookupError as error:
        raise InputError(f"Unknown text encoding {encoding!r}. Use a name such as cp1252.") from error
    except UnicodeError as error:
        line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(f"{location}, line {line}, is not valid {encoding}. Save it as UTF-8.") from error


def _code_page(raw: bytes, location: str, evidence: Callable[[list[str]], int] | None) -> str:
    pages = (page for page in _CODE_PAGES if _decodes(raw, page))
    if evidence is None:
        return next(pages)
    telling = [line for line in raw.splitlines() if not line.isascii()]
    sample = telling[:: len(telling) // 20 + 1]
    scores = {page: evidence([line.decode(page) for line in sample]) for page in pages}
    best = max(scores, key=scores.__getitem__)
    western = best == "cp1252" and not _UNLIKE_WESTERN.search(raw)
    if (scores[best] or western) and scores[best] >= evidence(
        [line.decode(errors="replace") for line in sample]
    ):
        return best
    line = next(number for number, line in enumerate(raw.splitlines(), 1) if not _decodes(line, "utf-8"))
    raise InputError(
        f"{location}, line {line}, is not UTF-8, and its encoding cannot be told. Save it as UTF-8, "
        "or name the code page, as in --text-encoding cp1251."
    )


def _decodes(raw: bytes, encoding: str) -> bool:
    try:
        raw.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _check_is_text(content: str, location: str) -> None:
    if odd := _NOT_TEXT.search(content, 0, 4096) or re.search("\0", content):
        line = content.count("\n", 0, odd.start()) + 1
        raise InputError(
            f"{location} is not a text file, or is damaged: line {line} holds the control character "
            f"{odd[0]!r}. Save it as plain UTF-8 text (a spreadsheet as CSV)."
        )


def _too_large(location: str, limit: str) -> InputError:
    return InputError(f"{location} is past the limit of {limit}. Split it, and run each part.")


def looks_like_json(text: str) -> bool:
    """Tell whether text begins with a JSON object or a list of them."""
    return re.match(rf'{_BETWEEN.pattern}(?:\[\s*)?\{{\s*"', text) is not None


def json_entries(location: str, text: str) -> Iterator[tuple[str, Any]]:
    """Read each entry with its place, worded for a message."""
    line, counted, position = 1, 0, _skip(text, 0)
    while position < len(text):
        line, counted = line + text.count("\n", counted, position), position
        try:
            value, end = _DECODER.raw_decode(text, position)
        except (ValueError, RecursionError) as error:
            # A line that is cut off is only found out in the next.
            found = getattr(error, "lineno", line)
            raise InputError(
                f"{location}, line {line if found == line + 1 else found}, is not valid JSON "
                f"({getattr(error, 'msg', 'too large a value')}). It may be cut off, or hold a comment or a "
                "comma too many. Write the file again."
            ) from error
        if isinstance(value, list):
            yield from ((f"{location}, entry {number}", one) for number, one in enumerate(value, 1))
        else:
            yield f"{location}, line {line}", value
        position = _skip(text, end)


def _skip(text: str, position: int) -> int:
    gap = _BETWEEN.match(text, position)
    return gap.end() if gap else position


def first_few(names: Iterable[str], most: int = 3) -> str:
    """List a few names for a message, and how many more there are."""
    listed = list(names)
    more = f" and {len(listed) - most:,} more" if len(listed) > most else ""
    return ", ".join(listed[:most]) + more


def notes_on(findings: Mapping[str, Collection[str]], most: int = 3) -> list[str]:
    """Make a note of each finding that has any names."""
    return [f"{finding}: {first_few(names, most)}." for finding, names in findings.items() if names]


class Findings:
    """Gathers names under what was found of them, to make one note of each finding.

    >>> findings = Findings()
    >>> findings.add("Left out", "a", "b", "a")
    >>> findings.add("Merged")
    >>> findings.notes()
    ['Left out: a, b.']
    """

    def __init__(self) -> None:
        self._names: dict[str, dict[str, None]] = {}

    def add(self, finding: str, *names: str) -> None:
        self._names.setdefault(finding, {}).update(dict.fromkeys(names))

    def notes(self) -> list[str]:
        return notes_on(self._names)
