"""The rcscme command: its subcommands, and how errors and interruptions end it."""

import gc
import logging
import os
import signal
import sys
from importlib import import_module
from types import FrameType
from typing import Annotated, NoReturn

import typer

from rcscme import __version__
from rcscme.cli.commands import cache
from rcscme.errors import InputError

app = typer.Typer(
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode="rich" if sys.stdout.isatty() else None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
COMMANDS = "demo enhance run status compare score inspect serve simulate experiment methods settings"
for _name in COMMANDS.split():
    app.command(_name)(import_module(f"rcscme.cli.commands.{_name}").command)
app.add_typer(cache.app, name="cache")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"rcscme {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Pull a talker out of noise and reverberation in microphone-array recordings.

    For speech recognition and for meetings, use --method rcscme-wpe. The default keeps the reverberation.

    Example: rcscme demo
    """
    # The commands word every outcome themselves. Prefect and Dask would add tracebacks of their own.
    if os.environ.setdefault("DASK_LOGGING__DISTRIBUTED", "critical") == "critical":
        for event_loop in ("tornado.application", "asyncio"):
            # A filter, as Dask resets these loggers' levels when it is imported.
            logging.getLogger(event_loop).addFilter(lambda record: record.levelno >= logging.CRITICAL)
    if context.invoked_subcommand != "serve":  # whose output is Prefect's log of its runs
        os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")


def main() -> None:
    gc.set_threshold(100_000)  # at Python's default, collecting takes a third of the time to import Prefect
    received: list[int] = []

    def interrupt(number: int, frame: FrameType | None) -> None:
        if received:
            os._exit(128 + number)  # asked twice; servers and workers end with us
        received.append(number)
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)
    signal.signal(signal.SIGTERM, interrupt)
    try:
        app(prog_name="rcscme")
    except BaseException as error:
        # An interruption can surface as any error, depending on the library that it lands in.
        if received:
            _stop("Interrupted. Finished work is kept; run the same command to go on.", 128 + received[0])
        if not isinstance(error, SystemExit) and (message := _explain(error)):
            _stop(f"Error: {message}", 2)
        raise
    finally:
        gc.freeze()  # spares the exit a last collection


def _explain(error: BaseException) -> str | None:
    """Word an error for the user. Gives None for a fault of ours, which keeps its traceback."""
    from rcscme.storage.files import is_disk_full, is_storage_error

    if isinstance(error, InputError):
        return str(error)
    if _is_lack_of_memory(error):
        return "This process ran out of memory. Give it more, then run again; finished work is kept."
    where = f" ({name})" if (name := getattr(error, "filename", None)) else ""
    if is_disk_full(error):
        return f"The disk is full{where}. Free some space, then run again; finished work is kept."
    return f"{getattr(error, 'strerror', None) or error}{where}." if is_storage_error(error) else None


def _is_lack_of_memory(error: BaseException | None) -> bool:
    """Libraries wrap a MemoryError in errors of their own, and a thread or a library may not fit either."""
    if error is None:
        return False
    signs = ("can't start new thread", "failed to map segment", "Cannot allocate memory")
    is_own = isinstance(error, MemoryError) or any(sign in str(error) for sign in signs)
    return is_own or _is_lack_of_memory(error.__cause__)


def _stop(message: str, status: int) -> NoReturn:
    print(message, file=sys.stderr)
    sys.exit(status)
