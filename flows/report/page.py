"""Put a page together as one file that fetches nothing: a run's report.html, or a comparison's."""

from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

from rcscme.flows.formatting import duration
from rcscme.flows.report.examples import Example, choose_examples, link_inputs, make_examples
from rcscme.flows.report.measures import BLIND, SCORES, histogram
from rcscme.flows.report.plot import COLOURS, RANGE_DB
from rcscme.flows.report.table import Table
from rcscme.flows.report.timeline import timelines
from rcscme.metrics.totals import change_lines
from rcscme.metrics.wer import marked_words
from rcscme.settings.schema import format_value
from rcscme.storage import files
from rcscme.storage.output.results import RESULTS_FILE
from rcscme.storage.output.rows import Row
from rcscme.storage.recording import Recording

REPORT_FILE = "report.html"
# What the clips, pictures and table share. The text around them is bounded by the template.
DATA_BYTES = 9_000_000
MOST_WORDS = 300
_FOLDER = Path(__file__).parent


def write_report(
    output: str, run: dict[str, Any], rows: Callable[[], Iterable[Row]], recordings: Iterable[Recording]
) -> None:
    """Write the report into a run's output folder. `run` is the content of run.json."""
    table, by_id = Table(rows()), {recording.id: recording for recording in recordings}
    roles = choose_examples(table.audible_gains(), table.ranks_by_change)
    chosen = (
        (role, by_id[row.id], {"After": (run | {"output": output}, row)})
        for index, role in roles.items()
        if (row := table.rows[index]).id in by_id
    )
    scored = [measure for measure in SCORES if measure in table.columns]
    charted = scored or [measure for measure in BLIND if measure in table.columns]
    write_page(
        output,
        _FOLDER / "report.html",
        table,
        by_id,
        list(make_examples(chosen, "Before")),
        run=run,
        figures={table.rows[index].id: table.figures(index) for index in roles},
        timelines=timelines(table.rows),
        is_scored=bool(scored),
        change_lines=change_lines(run["changes"], run.get("languages", ())),
        histograms=[histogram(each, table.columns[each]) for each in charted if "input_" not in each.name],
        results_file=RESULTS_FILE,
    )


def write_page(
    folder: str,
    template: Path,
    table: Table,
    recordings: dict[str, Recording],
    examples: Sequence[Example],
    **values: Any,
) -> None:
    """Fill a template, with the style, the player, the table and the macros that all pages share."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader([template.parent, _FOLDER]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(duration=duration, moment=_moment, setting=format_value, number="{:,}".format)
    environment.globals.update(heard=_heard, colours=COLOURS, range_db=RANGE_DB)
    links = link_inputs(
        folder, (table.rows[index] for index in table.by_need() if table.audible[index]), recordings
    )
    media_bytes = sum(len(side.picture) + len(side.sound) for example in examples for side in example.sides)
    packed, listed = table.packed(DATA_BYTES - media_bytes, links)
    page = environment.get_template(template.name).render(
        style=(_FOLDER / "report.css").read_text("utf-8"),
        script="\n".join((_FOLDER / name).read_text("utf-8") for name in ("player.js", "table.js")),
        table=table,
        packed=packed,
        listed=listed,
        examples=examples,
        **values,
    )
    # A file name need not be valid UTF-8.
    files.write_bytes(files.join(folder, REPORT_FILE), page.encode("utf-8", "backslashreplace"))


def _heard(transcript: str | None, hypothesis: str, language: str | None) -> list[tuple[str, str]]:
    """Mark the errors in the first words of a hypothesis. Without a transcript, none is wrong."""
    runs = [("equal", hypothesis)] if transcript is None else marked_words(transcript, hypothesis, language)
    shown, room = [], MOST_WORDS
    for kind, run in runs:
        if words := run.split():
            shown.append((kind, " ".join(word[:100] for word in words[:room])))
        if (room := room - len(words)) <= 0:
            return [*shown, ("equal", "…")]
    return shown


def _moment(iso: str) -> str:
    return datetime.fromisoformat(iso).strftime("%Y-%m-%d %H:%M %Z").strip()
