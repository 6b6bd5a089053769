"""What the commands print with. Users' text is never read as markup; pipes get plain text."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table

out = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
err = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)

# Wide enough that no cell is cut or folded in a log file.
_PIPE_WIDTH = 10_000


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], text_columns: int = 1) -> None:
    """The first `text_columns` columns are set left, the rest right."""
    table = Table(box=box.SIMPLE_HEAD if out.is_terminal else None, pad_edge=False, show_edge=False)
    for index, title in enumerate(header):
        table.add_column(title, justify="left" if index < text_columns else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(str, row))
    if out.is_terminal:
        out.print(table, soft_wrap=False)
        return
    wide = Console(markup=False, highlight=False, emoji=False, width=_PIPE_WIDTH, color_system=None)
    with wide.capture() as captured:
        wide.print(table)
    out.print("\n".join(line.rstrip() for line in captured.get().splitlines()))


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
