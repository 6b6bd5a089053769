"""Read and write a CSV or TSV manifest: a header that names the columns, and a row for each recording."""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

from rcscme.errors import InputError
from rcscme.storage.formats.columns import find_roles, known_names, plain_name
from rcscme.storage.formats.export_folder import ExportFolder, Finished
from rcscme.storage.formats.rows import NamedRow, output_rows, read_rows
from rcscme.storage.headers import split_suffix
from rcscme.storage.recording import Corpus, ManifestRows
from rcscme.storage.text import first_few, trim

_DELIMITERS = ",;\t|"
_TITLE_LINES = 50
_LONGEST_HEADER = 20_000
_Quoting = Literal[0, 3]  # csv.QUOTE_MINIMAL or csv.QUOTE_NONE
_SURPLUS = "the row has more cells than the header. Quote any value that holds the separator."
# Trainers read this table, so only what a spreadsheet would really run gets an apostrophe: not -5 or 'cause.
_FORMULA = re.compile(r"\s*(?:=|[-+@].*\w[(|])", re.DOTALL)


class _Header(NamedTuple):
    line: int
    delimiter: str
    names: list[str]
    roles: set[str]


def read_table(location: str, text: str) -> Corpus:
    """Read a table, whatever its separator and the title lines above its header."""
    skipped, delimiter, header, _ = _find_header(location, text)
    find_roles(location, header)  # refuses twins, before they are told apart
    names = [f"{name}.{place}" if name in header[:place] else name for place, name in enumerate(header)]
    body = "".join(text.split("\n", skipped)[skipped:])

    def read(quoting: _Quoting) -> list[NamedRow]:
        return list(_named(location, names, _rows(location, body, skipped, delimiter, len(names), quoting)))

    try:
        rows = read(csv.QUOTE_MINIMAL)
    except InputError:
        if delimiter != "\t" or body.startswith('"'):
            raise
        # Many programs write tab-separated text with no quoting, so a transcript may hold a lone quote.
        rows = read(csv.QUOTE_NONE)
    used = [
        name for name, cell in zip(names, header, strict=True) if cell or any(row.cells[name] for row in rows)
    ]
    return read_rows(
        location, "tsv" if delimiter == "\t" else "csv", used, rows, ".," if delimiter == ";" else "."
    )


def is_table(text: str) -> bool:
    """Tell whether an early line is a header with a column of paths."""
    return any("path" in header.roles for header in _header_candidates(text))


def _header_candidates(text: str) -> Iterator[_Header]:
    """Give each way to take an early line as the header."""
    opening = text[: len(text) - len(text.lstrip()) + 100_000]
    lines = (line for line in enumerate(opening.split("\n"), 1) if trim(line[1]))
    for number, line in itertools.islice(lines, _TITLE_LINES):
        for delimiter in _DELIMITERS:
            cells = next(csv.reader([line[:_LONGEST_HEADER]], delimiter=delimiter, skipinitialspace=True))
            names = [trim(trim(cell).removeprefix("#")) for cell in cells]
            # A line that names a file is a row, whatever its other cells say.
            is_row = any(split_suffix(name)[1] for name in names)
            if delimiter == "," or len(names) > 1:
                yield _Header(number, delimiter, names, set() if is_row else known_names(names))


def _find_header(location: str, text: str) -> _Header:
    candidates = list(_header_candidates(text))
    best = max(
        candidates, key=lambda one: ("path" in one.roles, "id" in one.roles, len(one.roles), len(one.names))
    )
    # Of two headers, as in joined files, the first is the table's.
    first = next((one for one in candidates if {"id", "path"} <= one.roles), best)
    if "path" not in first.roles:
        present = first_few((repr(name[:40]) for name in best.names), most=8)
        raise InputError(
            f"{location} has no column 'path'; it has {present}. "
            "Begin it with the header id,path and, if wanted, start,end,speaker,text,reference."
        )
    return first


def _named(location: str, names: list[str], rows: Iterator[tuple[int, list[str]]]) -> Iterator[NamedRow]:
    roles = find_roles(location, names)
    needed = [names.index(roles[role].name) for role in ("id", "path") if role in roles]
    titles = {names[place].lower() for place in needed}
    path_title, plain = names[needed[-1]].lower(), [plain_name(name) for name in names]
    for line, row in rows:
        lowered = [cell.lower().lstrip("# ") for cell in row]
        if path_title in lowered and titles.issubset(lowered) and not split_suffix(row[needed[-1]])[1]:
            # Manifests joined with `cat` repeat their header.
            if any(cell and plain_name(cell) != name for cell, name in zip(row, plain, strict=False)):
                raise InputError(
                    f"{location}, line {line}, is a second header unlike the first. Split the file."
                )
        elif not row[0].startswith("#") or (
            all(row[place] for place in needed) and (needed[1:] or split_suffix(row[needed[0]])[1])
        ):
            problem = _SURPLUS if any(row[len(names) :]) else None
            yield NamedRow(f"line {line}", dict(zip(names, row, strict=False)), problem)


def _rows(
    location: str, body: str, skipped: int, delimiter: str, width: int, quoting: _Quoting
) -> Iterator[tuple[int, list[str]]]:
    """Read the rows that hold anything, with their line numbers: trimmed, and padded to the header."""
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
    """Tell whether a cell of several lines is really rows caught between two stray quotes."""
    if delimiter == "\t":
        return any("\t" in cell and "\n" in cell for cell in row)
    lines = delimiter.join(row).split("\n")
    return all(line.count(delimiter) >= width - 1 for line in lines if trim(line))


def write_table(folder: ExportFolder, finished: Sequence[Finished], manifest: ManifestRows) -> None:
    """Write the input's table again, with the outputs' paths and times."""
    name, columns, rows = output_rows(folder, finished, manifest)
    with folder.writing(name) as file:
        writer = csv.writer(file, delimiter="\t" if manifest.form == "tsv" else ",", lineterminator="\n")
        writer.writerow(map(_cell, columns))
        writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)


def _cell(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value
