"""results.csv: a row for every recording."""

import csv
import math
from collections.abc import Iterable

from rcscme.metrics import SCORE_NAMES
from rcscme.storage import files
from rcscme.storage.rows import Row

RESULTS_FILE = "results.csv"
_LAST_COLUMNS = ("estimated_snr", "confidence", "seconds", "channels", "reference_channel", "output")


def write_results(location: str, rows: Iterable[Row], with_scores: bool) -> None:
    """Write the table row by row. It appears whole or not at all."""
    scores = SCORE_NAMES if with_scores else ()
    with (
        files.replacing(location) as partial,
        # A file name that is not valid UTF-8 must not cost the table.
        partial.open("w", encoding="utf-8", errors="backslashreplace", newline="") as table,
    ):
        writer = csv.writer(table)
        writer.writerow(["id", "status", "message", *scores, *_LAST_COLUMNS])
        for row in rows:
            values = [row.id, row.status, row.message, *map(row.scores.get, scores)]
            writer.writerow(map(_cell, [*values, *(getattr(row, name) for name in _LAST_COLUMNS)]))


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
