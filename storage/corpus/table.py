"""A CSV or TSV manifest with the columns id and path, and optionally reference, start and end."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import Literal

from rcscme.errors import InputError
from rcscme.storage.corpus.naming import some
from rcscme.storage.corpus.paths import ManifestPaths, folder_of
from rcscme.storage.corpus.times import Times
from rcscme.storage.recording import Corpus, Recording, Source
from rcscme.storage.text import trim

COLUMNS = ("id", "path", "reference", "start", "end")
_DELIMITERS = ",;\t|"
_TITLE_LINES = 50
# What R, pandas and databases write in an empty cell.
_MISSING = frozenset({"na", "n/a", "#n/a", "nan", "null", "none", "-", "\\n"})


def read_table(location: str, text: str) -> Corpus:
    skipped, delimiter, header = _find_header(location, text)
    places = _column_places(location, header)
    body = "".join(text.split("\n", skipped)[skipped:])
    try:
        rows = list(_rows(location, body, skipped, delimiter, len(header), csv.QUOTE_MINIMAL))
    except InputError:
        if delimiter != "\t" or body.startswith('"'):
            raise
        # Many programs write tab-separated text with no quoting, so a transcript may hold a lone quote.
        rows = list(_rows(location, body, skipped, delimiter, len(header), csv.QUOTE_NONE))

    def cell(row: list[str], column: str) -> str:
        value = row[places[column]] if column in places else ""
        return "" if column != "id" and value.lower() in _MISSING else value

    paths = ManifestPaths(folder_of(location))
    times = Times(
        (cell(row, column) for _, row in rows for column in ("start", "end")),
        ".," if delimiter == ";" else ".",
    )
    recordings, remarks = [], []
    for line, row in rows:
        id, path, reference = cell(row, "id"), cell(row, "path"), cell(row, "reference")
        if (id.lower(), path.lower()) == ("id", "path"):
            if _names(row[: len(header)]) != header:
                raise InputError(
                    f"{location}, line {line}, is a second header unlike the first. Split the file."
                )
            continue
        if not (id or path) or (row[0].startswith("#") and not (id and path)):
            remarks.append(str(line))
            continue
        try:
            _check_row(id, path, row[len(header) :], delimiter)
            start, end = times.span(cell(row, "start"), cell(row, "end"))
        except InputError as error:
            sources = (Source(paths.resolve(path)),) if path else ()
            recordings.append(
                Recording(id or f"line {line}", sources, problem=f"{location}, line {line}: {error}")
            )
        else:
            source = Source(paths.resolve(path))
            recordings.append(
                Recording(id, (source,), start, end, paths.resolve(reference) if reference else None)
            )
    notes = [f"Passed over lines of {location} that name no recording: {some(remarks)}."] if remarks else []
    if unused := [name for name in header if name and name not in COLUMNS]:
        notes.append(f"Columns of {location} that are not used: {some(unused, most=8)}.")
    return Corpus(recordings, notes)


def is_table(text: str) -> bool:
    return any({"id", "path"} <= set(names) for _, _, names in _header_candidates(text))


def _names(cells: list[str]) -> list[str]:
    """Column names without case, a comment sign or a unit of seconds."""
    return [re.sub(r"^#\s*|\s*[(\[](?:s|sec|seconds)[)\]]$", "", trim(cell).lower()) for cell in cells]


def _header_candidates(text: str) -> Iterator[tuple[int, str, list[str]]]:
    """Each way to take an early line as the header: lines up to its end, delimiter and names."""
    lines = (line for line in enumerate(text[:100_000].split("\n"), 1) if trim(line[1]))
    for number, line in itertools.islice(lines, _TITLE_LINES):
        for delimiter in _DELIMITERS:
            yield (
                number,
                delimiter,
                _names(next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))),
            )


def _find_header(location: str, text: str) -> tuple[int, str, list[str]]:
    candidates = list(_header_candidates(text))
    for candidate in candidates:
        if {"id", "path"} <= set(candidate[2]):
            return candidate
    nearest = max(candidates, key=lambda one: (len(set(one[2]) & set(COLUMNS)), len(one[2])))[2]
    missing = " or ".join(repr(name) for name in ("id", "path") if name not in nearest)
    raise InputError(
        f"{location} has no column {missing}; it has {some((repr(name[:40]) for name in nearest), most=8)}. "
        "Begin it with the header id,path and, if wanted, reference,start,end."
    )


def _column_places(location: str, header: list[str]) -> dict[str, int]:
    places = {name: header.index(name) for name in COLUMNS if name in header}
    for name in places:
        if header.count(name) > 1:
            raise InputError(f"{location} has two columns named {name!r}. Remove or rename one.")
    return places


def _check_row(id: str, path: str, surplus: list[str], delimiter: str) -> None:
    if any(surplus):
        raise InputError(
            f"the row has more cells than the header. Put a value that holds {delimiter!r} in double quotes."
        )
    if not id or not path:
        raise InputError(f"the {'path' if id else 'id'} is empty. Fill it in, or remove the row.")


def _rows(
    location: str, body: str, skipped: int, delimiter: str, width: int, quoting: Literal[0, 3]
) -> Iterator[tuple[int, list[str]]]:
    """The rows that hold anything, with their line numbers: trimmed, and at least as wide as the header."""
    # Python's reader takes a space after a closing quote for an error.
    body = re.sub(rf'(?<=[^"{delimiter}\n ])" +(?=[{delimiter}\n]|\Z)', '"', body) if '" ' in body else body
    reader = csv.reader(
        io.StringIO(body), delimiter=delimiter, skipinitialspace=True, strict=True, quoting=quoting
    )
    line = skipped + 1
    try:
        for row in reader:
            following = skipped + reader.line_num + 1
            if following > line + 1 and _swallows_rows(row, delimiter, width):
                raise csv.Error("it runs over the rows below")
            cells = [trim(cell) for cell in row]
            if any(cells):
                yield line, cells + [""] * (width - len(cells))
            line = following
    except csv.Error as error:
        raise InputError(
            f"{location}, line {line}: a double quote is out of place or a cell is too long ({error}). "
            "Close the quote, and write a quote inside a quoted value twice."
        ) from error


def _swallows_rows(row: list[str], delimiter: str, width: int) -> bool:
    """Whether a cell of several lines is really rows caught between two stray quotes."""
    lines = delimiter.join(row).split("\n")
    return all(line.count(delimiter) >= width - 1 for line in lines if trim(line))
