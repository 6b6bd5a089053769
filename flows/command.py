"""`rcscme run`: call the corpus flow, unless there is nothing to do. Only then is Prefect imported."""

from dataclasses import fields
from typing import Any

from rcscme.flows.run import Run, Watcher, start_corpus_run
from rcscme.flows.runners.clusters import prepare_local_workers
from rcscme.flows.summary import finish_run
from rcscme.tasks.request import Request


def run_corpus(request: Request, watcher: Watcher, task_runner: Any = None) -> Run:
    """Plan a run, and hand it to `enhance_corpus` if any recording needs work."""
    with start_corpus_run(request, watcher) as run:
        if not run.has_work:
            return finish_run(run)
        if not (request.cluster or task_runner):
            prepare_local_workers()
        from rcscme.flows.runners.server import prepare_server

        prepare_server()
        from rcscme.flows.enhance import enhance_corpus
        from rcscme.flows.runners.record import call_from_command

        flow = enhance_corpus.with_options(task_runner=task_runner) if task_runner else enhance_corpus
        call_from_command(flow, run, **flow_parameters(request))
        return run


def flow_parameters(request: Request) -> dict[str, Any]:
    """Give the arguments with which `enhance_corpus` carries out a request."""
    given = {each.name: getattr(request, each.name) for each in fields(request)}
    return {"corpus_options": given.pop("options"), **given}
