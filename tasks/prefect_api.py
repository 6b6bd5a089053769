"""Ask a Prefect server something without waiting for it. This imports nothing of the stages."""

import contextlib
from typing import Any

import httpx
from prefect.client.orchestration import get_client
from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, temporary_settings


def prefect_problem(timeout_s: float) -> Exception | None:
    """Ask the Prefect server once, and give the error if there is one. Its /health needs no password."""
    try:
        with impatient_client(timeout_s) as client:
            client.read_flow_runs(limit=1)
    except (httpx.HTTPError, httpx.InvalidURL, OSError) as error:
        is_busy = isinstance(error, httpx.HTTPStatusError) and error.response.status_code in (429, 503)
        return None if is_busy else error
    return None


@contextlib.contextmanager
def impatient_client(timeout_s: float) -> Any:
    """Give a client that does not retry. Prefect's usual one spends a minute on a server that is down."""
    with (
        temporary_settings({PREFECT_CLIENT_MAX_RETRIES: 0}),
        get_client({"timeout": timeout_s}, sync_client=True) as client,
    ):
        yield client
