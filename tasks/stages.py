"""The Prefect tasks for the stages of the maths. One task run takes a group of blocks through one stage.

A task run costs as much as a short recording's maths, which is why it is not one for each recording.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

from prefect import task
from prefect.cache_policies import NO_CACHE

from rcscme.steps import STAGES, Execution
from rcscme.tasks.worker_batch import note_task_run

T = TypeVar("T")
V = TypeVar("V")

# The stage cache, not Prefect's task state, says what is done.
UNCACHED: dict[str, Any] = {"cache_policy": NO_CACHE, "persist_result": False}
UNCACHED |= {"on_completion": [note_task_run], "on_failure": [note_task_run]}  # for the driver to record


def each_or_error(function: Callable[[T], V], items: Iterable[T]) -> Iterator[V | Exception]:
    """One recording's error must not stop the others of its group."""
    for item in items:
        try:
            yield function(item)
        except Exception as error:
            yield error


def run_stage(stage: str, group: Sequence[Execution]) -> list[Execution | Exception]:
    return list(each_or_error(lambda execution: execution.advance(stage), group))


STAGE_TASKS = {stage: task(name=stage, task_run_name=stage, **UNCACHED)(run_stage) for stage in STAGES[:-1]}
