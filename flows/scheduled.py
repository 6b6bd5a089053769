"""The corpus flow for deployments and schedules, and `rcscme serve`."""

import asyncio
import contextlib
import re
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from prefect.runner import Runner
from prefect.schedules import Cron
from prefect.settings import get_current_settings
from prefect.types.entrypoint import EntrypointType

from rcscme.errors import InputError
from rcscme.flows.command import flow_parameters
from rcscme.flows.enhance import FailedSummary, Summary, enhance_corpus
from rcscme.flows.run import require_posix
from rcscme.flows.runners import clusters
from rcscme.flows.runners.cluster_file import read_queue_spec
from rcscme.flows.runners.server import first_line, prefect_server
from rcscme.steps import digest
from rcscme.storage import files
from rcscme.storage.corpus.listing import is_glob
from rcscme.tasks.prefect_api import impatient_client, prefect_problem
from rcscme.tasks.request import Request
from rcscme.user_code import UserObject

__all__ = ["FailedSummary", "Summary", "enhance_corpus"]

_REQUEST_TIMEOUT_S = 10


def serve(request: Request, cron: str, timezone: str, name: str | None, say: Callable[[str], None]) -> None:
    """Deploy the flow on a schedule, and carry out its runs until the process is stopped."""
    require_posix()
    parameters = deployment_parameters(request)
    name = name or _deployment_name(parameters["output"])
    if re.search(r"[/%&<>]", name):
        raise InputError(f"A deployment's name cannot hold / % & < or >, as {name!r} does.")
    try:
        # It has no concurrency limit: a run that is killed with its server would keep the slot for good.
        deployment = enhance_corpus.to_deployment(
            name,
            schedule=Cron(cron, timezone=timezone),
            parameters=parameters,
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
    except ValueError as error:
        raise InputError(
            f"{cron!r} in the time zone {timezone!r} is not a schedule. Give five cron fields, such as "
            "'0 2 * * *' for 02:00 each night, and a zone such as Europe/Paris."
        ) from error
    with prefect_server(scheduling=True) as url:
        runner = Runner(name=name, pause_on_shutdown=False)
        deployed = runner.add_deployment(deployment)  # type: ignore[arg-type]
        say(f"Serving '{enhance_corpus.name}/{name}' at '{cron}' ({timezone}). Ctrl-C stops it.")
        say(f"Prefect: {url.removesuffix('/api')}")
        try:
            asyncio.run(_poll_through_outages(runner, say))
        finally:
            with contextlib.suppress(Exception), impatient_client(_REQUEST_TIMEOUT_S) as client:
                client.pause_deployment(deployed)


async def _poll_through_outages(runner: Runner, say: Callable[[str], None]) -> None:
    """Take the runs that are due, one round at a time.

    A runner that keeps polling ends after three polls without an answer, and kills the run in progress.
    """
    is_down, taking = False, None
    while True:
        error = await asyncio.to_thread(prefect_problem, _REQUEST_TIMEOUT_S)
        if error and not is_down:
            say(f"Prefect does not answer ({first_line(error)}). No new run starts until it does.")
        is_down = error is not None
        if not is_down and (taking is None or taking.done()):
            if taking and (raised := taking.exception()):
                say(f"The runs that are due could not be taken this time ({first_line(raised)}).")
            taking = asyncio.create_task(runner.start(run_once=True))
        await asyncio.sleep(get_current_settings().runner.poll_frequency)


def deployment_parameters(request: Request) -> dict[str, Any]:
    """Check a request now, not at two in the morning, and make it hold from any working directory."""
    job, corpus, cluster = request.job(), str(request.location), request.cluster
    references = request.references and files.absolute(request.references)
    for role, location in (("corpus", corpus), ("references folder", references)):
        if location and not (files.is_url(location) or is_glob(location)) and files.state(location) is None:
            raise InputError(f"The {role} {location} does not exist. Check the path.")
    if cluster and not clusters.is_address(cluster):
        read_queue_spec(cluster)
        cluster = files.absolute(cluster)
    files.check_writable(job.output, "output folder")
    options, scorers = request.options, job.scorers.summary()
    return flow_parameters(request) | {
        "corpus": corpus,
        "output": job.output,
        "method": job.own_method.reference if isinstance(job.own_method, UserObject) else job.method,
        "references": references,
        "cache": job.cache,
        "cluster": cluster,
        "corpus_options": asdict(options) | {"rttm": options.rttm and files.absolute(options.rttm)},
        "asr": scorers["asr"],
        "asr_model": scorers["asr_model"],
    }


def _deployment_name(output: str) -> str:
    """Name a deployment after its output folder, so that one never replaces another."""
    folder = re.sub(r"[^A-Za-z0-9_-]+", "-", output.rpartition("/")[2])
    return f"{folder}-{digest(output)[:6]}"
