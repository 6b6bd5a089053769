"""results.csv: a row for every recording."""

import csv
import io
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from rcscme.errors import InputError
from rcscme.metrics.sdr import SCORE_NAMES
from rcscme.metrics.totals import unit_of
from rcscme.storage import files
from rcscme.storage.output.rows import Row

RESULTS_FILE = "results.csv"
_WORD_COLUMNS = ("wer", "input_wer", "words", "word_errors", "input_word_errors")
_TEXT_COLUMNS = ("text", "hypothesis", "input_hypothesis")
_PLACE_COLUMNS = ("recording", "speaker", "start", "end")
_ROW_COLUMNS = ("estimated_snr", "confidence", "seconds", "channels", "reference_channel", "output")


def write_results(
    location: str, rows: Iterable[Row], with_scores: bool, with_words: bool = False, with_dnsmos: bool = False
) -> None:
    """Write a row for each recording, with the columns of the scores that were asked for."""
    columns = ["id", "status", "message", *(SCORE_NAMES if with_scores else ()), *_ROW_COLUMNS]
    if with_dnsmos:
        columns += ["dnsmos", "input_dnsmos"]
    if with_words:
        columns += [*_WORD_COLUMNS, *_TEXT_COLUMNS]
    # New columns come last, so that a script which counts columns keeps working.
    columns += [*_PLACE_COLUMNS, *(("language", "unit") if with_words else ())]
    cells = (vars(row) | row.scores | {"unit": unit_of(row.scores)} for row in rows)
    write_table(location, columns, (map(each.get, columns) for each in cells))


def write_table(location: str, columns: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    """Write a CSV file in which text stays text. It appears whole or not at all."""
    with (
        files.replacing(location) as partial,
        # A file name that is not valid UTF-8 must not cost the table.
        partial.open("w", encoding="utf-8", errors="backslashreplace", newline="") as table,
    ):
        writer = csv.writer(table)
        writer.writerow(columns)
        writer.writerows(map(_cell, values) for values in rows)


def read_outcomes(location: str) -> Iterator[Row]:
    """Read from a results.csv what became of each recording, and where its audio is."""
    try:
        for cells in csv.DictReader(io.StringIO(files.read_bytes(location).decode("utf-8-sig"), newline="")):
            text = {name: cell.removeprefix("'") for name, cell in cells.items()}
            channel = int(text["reference_channel"]) if text["reference_channel"] else None
            yield Row(text["id"], text["status"], text["message"], text["output"], reference_channel=channel)
    except (AttributeError, KeyError, ValueError, csv.Error) as error:
        raise InputError(f"{location} is not as rcscme wrote it. Repeat the run to write it anew.") from error


def reference_column(channel: int | None, settings: Mapping[str, Any]) -> int:
    """Find the reference channel in an output. `settings` are as in run.json."""
    if channel is None or not settings["audio"]["all_channels"]:
        return 0
    chosen = settings["input"]["channels"]
    return channel if not chosen else chosen.index(channel) if channel in chosen else 0  # 0 is for mono


def _cell(value: str | float | None) -> str:
    if value is None:
        return ""
    if isinstance(value, str):
        # A spreadsheet runs a cell that starts like a formula. Text that starts with the apostrophe
        # gets one too, so that removing the first always gives the original back.
        is_risky = value.startswith(("\t", "\r", "\n", "'")) or value.lstrip().startswith(tuple("=+-@"))
        return f"'{value}" if is_risky else value
    if isinstance(value, int):
        return str(value)
    return f"{value:.4f}" if math.isfinite(value) else ""
