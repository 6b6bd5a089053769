"""A flow run's record in Prefect: its log, its progress and its last state. The work never waits for it."""

import contextlib
import contextvars
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import httpx
from prefect import Flow, State
from prefect.artifacts import create_progress_artifact, create_table_artifact, update_progress_artifact
from prefect.context import FlowRunContext
from prefect.exceptions import ObjectNotFound, PrefectException
from prefect.settings import (
    PREFECT_API_URL,
    PREFECT_CLIENT_MAX_RETRIES,
    PREFECT_CLIENT_SERVER_VERSION_CHECK_ENABLED,
    PREFECT_LOGGING_TO_API_BATCH_INTERVAL,
    temporary_settings,
)
from prefect.states import Cancelled, Failed

from rcscme.errors import InputError
from rcscme.flows.runners.clusters import require_memory
from rcscme.flows.runners.server import prefect_server
from rcscme.storage.output.lock import ClaimLostError, FolderBusyError
from rcscme.tasks.attempts import Result
from rcscme.tasks.prefect_api import impatient_client
from rcscme.tasks.stages import printable, run_logger

_LOOK_EVERY_S = 2
_REQUEST_TIMEOUT_S = 5
_LAST_WAIT_S = 10
_LOGS_EVERY_S = 0.3
_COMMAND_RETRIES = 2  # of a request; Prefect's five would keep a command for minutes after its work is done


class RunCancelledError(InputError):
    """Someone has cancelled the flow run in Prefect."""


@dataclass
class _Command:
    """What a command hands to the flow that it calls, and what came of it, even if the server is lost."""

    prepared: Any
    state: State[Any] | None = None
    error: Exception | None = None


_command: contextvars.ContextVar[_Command | None] = contextvars.ContextVar("command", default=None)


def call_from_command(flow: Flow[..., Any], prepared: Any, **parameters: Any) -> None:
    """Run a flow on the user's Prefect server, or on one of our own. The flow gets `prepared()`."""
    require_memory()
    command = _Command(prepared)
    patience: dict[Any, Any] = {
        PREFECT_CLIENT_MAX_RETRIES: _COMMAND_RETRIES,
        PREFECT_CLIENT_SERVER_VERSION_CHECK_ENABLED: False,
    }
    with prefect_server() as url, temporary_settings(set_defaults=patience):
        token = _command.set(command)
        try:
            state = flow(**parameters, return_state=True)
            if command.state is None and command.error is None:
                raise InputError(f"Prefect did not let the run begin: {state.message or state.name}")
        except (httpx.HTTPError, PrefectException) as error:
            if command.state is None and command.error is None:
                raise InputError(f"The Prefect server at {url} did not take the run: {error}") from error
            say("Prefect did not answer, so this run's record is incomplete. The results are not affected.")
        finally:
            _command.reset(token)
    if command.error:
        raise command.error


def prepared() -> Any:
    """Give what the command has made ready for this flow, such as its plan. None if no command called it."""
    return command.prepared if (command := _command.get()) else None


def say(line: str) -> None:
    """Tell the user of something that needs their attention, in the flow run's log and on the console."""
    run_logger().warning("%s", printable(line))
    if _command.get():
        print(line, file=sys.stderr, flush=True)


def last_state(work: Callable[["Record"], State[Any]]) -> State[Any]:
    """Do a flow's work, and give the state that it ends in. A refusal is a state, and not a traceback."""
    command = _command.get() or _Command(None)
    try:
        with _settings_for_workers(), Record() as record:
            command.state = work(record)
        return command.state
    except Exception as error:
        command.error = error
        if isinstance(error, RunCancelledError):
            return Cancelled(message=str(error))
        if isinstance(error, FolderBusyError) and not isinstance(error, ClaimLostError):
            return Cancelled(name="Skipped", message=str(error))
        if isinstance(error, InputError):
            return Failed(message=printable(str(error)))
        raise


def _settings_for_workers() -> contextlib.AbstractContextManager[Any]:
    """Give the settings under which tasks are submitted, which Prefect hands on to their workers."""
    context = FlowRunContext.get()
    assert context is not None
    return temporary_settings(
        {
            PREFECT_API_URL: str(context.client.api_url),  # with none, each worker would start a server
            PREFECT_CLIENT_SERVER_VERSION_CHECK_ENABLED: False,  # it fails a task while the server is down
            PREFECT_LOGGING_TO_API_BATCH_INTERVAL: _LOGS_EVERY_S,
        }
    )


class Record:
    """Keeps the progress artifact current, and notices if the run is cancelled, from a thread of its own."""

    def __init__(self) -> None:
        context = FlowRunContext.get()
        assert context is not None
        assert context.flow_run is not None
        self._flow_run_id, self._is_cancelled = context.flow_run.id, False
        self._done = self._total = 0
        self._things, self._table = "", list[dict[str, str]]()
        self._ended = threading.Event()
        watch = contextvars.copy_context().run
        self._thread = threading.Thread(target=watch, args=(self._watch,), daemon=True)

    def __enter__(self) -> "Record":
        self._thread.start()
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        self._ended.set()
        if kind is None:
            self._thread.join(_LAST_WAIT_S)

    def expect(self, number: int, things: str) -> None:
        """Add to the work that the progress artifact counts."""
        self._total, self._things = self._total + number, things

    def advance(self, number: int) -> None:
        self._done += number

    def summarise(self, facts: dict[str, object]) -> None:
        """Leave a table with the flow run when it ends."""
        self._table = [
            {"what": printable(name), "value": printable(str(value))} for name, value in facts.items()
        ]

    def log_batch(self, results: Iterable[Result]) -> None:
        """Log a batch whose worker could not reach Prefect."""
        log, done = run_logger(), 0
        for result in results:
            done += result.error is None
            for text in getattr(result.value, "tracebacks", ()):
                log.error("%s", printable(f"{result.error}\n{text}"))
        log.info("A batch that has no task run finished %d %s.", done, self._things)

    def stop_if_cancelled(self) -> None:
        if self._is_cancelled:
            raise RunCancelledError("The run was cancelled in Prefect. Finished work is kept.")

    def wait_for(self, task_runs: Iterable[Any]) -> None:
        """Wait a little for the server to have the last states of these task runs, and their logs."""
        began = time.monotonic()
        with _unless_unreachable(), impatient_client(_REQUEST_TIMEOUT_S) as client:
            for task_run in task_runs:
                while time.monotonic() - began < _LAST_WAIT_S:
                    with contextlib.suppress(ObjectNotFound):
                        if (state := client.read_task_run(task_run).state) and state.is_final():
                            break
                    time.sleep(0.1)
                time.sleep(max(began + 2 * _LOGS_EVERY_S - time.monotonic(), 0))

    def _watch(self) -> None:
        artifact, shown, is_last = None, None, False
        with impatient_client(_REQUEST_TIMEOUT_S) as client:
            while not is_last:
                is_last = self._ended.wait(_LOOK_EVERY_S)
                with _unless_unreachable():
                    if self._total and shown != (now := (self._done, self._total)):
                        percent, text = 100 * now[0] / now[1], f"{now[0]:,} of {now[1]:,} {self._things}"
                        if artifact is None:
                            artifact = create_progress_artifact(percent, "rcscme-progress", text)
                        else:
                            update_progress_artifact(artifact, percent, text)  # type: ignore[arg-type]
                        shown = now
                    if not is_last:
                        state = client.read_flow_run(self._flow_run_id).state
                        self._is_cancelled = bool(state and (state.is_cancelling() or state.is_cancelled()))
                    elif self._table:
                        create_table_artifact(self._table, "rcscme-summary", "Summary of the run")


@contextlib.contextmanager
def _unless_unreachable() -> Iterator[None]:
    with contextlib.suppress(httpx.HTTPError, PrefectException, OSError, RuntimeError):
        yield
