"""Fill a page's template, so that the page is one file that fetches nothing."""

from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

from rcscme.flows.formatting import duration
from rcscme.flows.report.heard import heard
from rcscme.flows.report.spectrograms import COLOURS, RANGE_DB
from rcscme.settings.schema import format_value
from rcscme.storage import files

FOLDER = Path(__file__).parent


def write_page(
    location: str, template: Path, styles: Sequence[Path], scripts: Sequence[Path], **values: Any
) -> None:
    """Every page gets the report's style, its player and the macros in parts.html."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader([template.parent, FOLDER]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(duration=duration, moment=_moment, setting=format_value, number="{:,}".format)
    environment.globals.update(heard=heard, colours=COLOURS, range_db=RANGE_DB)
    style = "\n".join(path.read_text("utf-8") for path in (FOLDER / "report.css", *styles))
    script = "\n".join(path.read_text("utf-8") for path in (FOLDER / "player.js", *scripts))
    page = environment.get_template(template.name).render(style=style, script=script, **values)
    # A file name need not be valid UTF-8.
    files.write_bytes(location, page.encode("utf-8", "backslashreplace"))


def _moment(iso: str) -> str:
    return datetime.fromisoformat(iso).strftime("%Y-%m-%d %H:%M %Z").strip()
