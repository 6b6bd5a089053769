"""Serve the corpus flow as a scheduled Prefect deployment."""

import contextlib
import dataclasses
import re
from collections.abc import Callable, Iterator
from typing import Any

import httpx
from prefect.schedules import Cron
from prefect.types.entrypoint import EntrypointType

from rcscme.errors import InputError
from rcscme.flows.corpus.request import Request
from rcscme.flows.execution import clusters
from rcscme.flows.execution.cluster_file import read_queue_spec
from rcscme.flows.execution.platforms import require_posix
from rcscme.flows.execution.prefect_api import prefect_server
from rcscme.flows.scheduled import enhance_corpus
from rcscme.steps import digest
from rcscme.storage import files
from rcscme.storage.corpus.listing import is_glob


def serve(request: Request, cron: str, timezone: str, name: str | None, say: Callable[[str], None]) -> None:
    require_posix()
    parameters = _parameters(request)
    try:
        schedule = Cron(cron, timezone=timezone)
        enhance_corpus.to_deployment("check", schedule=schedule)
    except ValueError as error:
        raise InputError(
            f"{cron!r} in the time zone {timezone!r} is not a schedule. Give five cron fields, such as "
            "'0 2 * * *' for 02:00 each night, and a zone such as Europe/Paris."
        ) from error
    name = name or _deployment_name(parameters["output"])
    if re.search(r"[/%&<>]", name):
        raise InputError(f"A deployment's name cannot hold / % & < or >, as {name!r} does.")
    with prefect_server(scheduling=True) as url, _polling_through_outages(say):
        say(f"Serving '{enhance_corpus.name}/{name}' at '{cron}' ({timezone}). Ctrl-C stops it.")
        say(f"Prefect: {url.removesuffix('/api')}")
        enhance_corpus.serve(
            name,
            schedule=schedule,
            parameters=parameters,
            # The folder's lock keeps runs apart. A run killed with its server would keep a slot for good.
            global_limit=None,
            entrypoint_type=EntrypointType.MODULE_PATH,
            print_starting_message=False,
        )


@contextlib.contextmanager
def _polling_through_outages(say: Callable[[str], None]) -> Iterator[None]:
    """Prefect's runner ends after three polls without an answer, and takes the run in progress with it."""
    from prefect.runner._scheduled_run_poller import ScheduledRunPoller

    poll, is_down = ScheduledRunPoller._get_and_submit_flow_runs, False

    async def patient_poll(poller: Any) -> None:
        nonlocal is_down
        try:
            await poll(poller)
            is_down = False
        except httpx.HTTPError as error:
            if not is_down:
                cause = str(error).partition("\n")[0] or type(error).__name__
                say(f"Prefect does not answer ({cause}). No new run starts until it does.")
            is_down = True

    setattr(ScheduledRunPoller, poll.__name__, patient_poll)
    try:
        yield
    finally:
        setattr(ScheduledRunPoller, poll.__name__, poll)


def _parameters(request: Request) -> dict[str, Any]:
    """Checked now, not at two in the morning; absolute, as a run may start in another folder."""
    job, corpus, cluster = request.job(), files.absolute(request.corpus), request.cluster
    references = request.references and files.absolute(request.references)
    for role, location in (("corpus", corpus), ("references folder", references)):
        if location and not (files.is_url(location) or is_glob(location)) and files.state(location) is None:
            raise InputError(f"The {role} {location} does not exist. Check the path.")
    if cluster and not clusters.is_address(cluster):
        read_queue_spec(cluster)
        cluster = files.absolute(cluster)
    files.check_writable(job.output, "output folder")
    checked = {"corpus": corpus, "output": job.output, "references": references, "cache": job.cache}
    given = dataclasses.asdict(request) | checked | {"cluster": cluster}
    given["corpus_options"] = given["options"]
    return {name: given[name] for name in enhance_corpus.parameters.properties}


def _deployment_name(output: str) -> str:
    """Distinct for distinct output folders, so that one deployment never replaces another."""
    folder = re.sub(r"[^A-Za-z0-9_-]+", "-", output.rpartition("/")[2])
    return f"{folder}-{digest(output)[:6]}"
