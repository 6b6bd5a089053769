import atexit
import os
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers

import rcscme.tasks  # noqa: F401  (sets Prefect's privacy defaults)
from tests import processes

# No test may touch the Prefect set-up or the cloud account of whoever runs it.
for name in [name for name in os.environ if name.startswith(("PREFECT_API", "PREFECT_PROFILE", "AWS_"))]:
    del os.environ[name]
os.environ["PREFECT_HOME"] = tempfile.mkdtemp(prefix="rcscme-tests-")
atexit.register(shutil.rmtree, os.environ["PREFECT_HOME"], ignore_errors=True)
os.environ.update(
    AWS_ACCESS_KEY_ID="dummy",
    AWS_SECRET_ACCESS_KEY="dummy",
    AWS_DEFAULT_REGION="us-east-1",
    AWS_EC2_METADATA_DISABLED="true",
    AWS_ENDPOINT_URL=f"http://127.0.0.1:{processes.free_port()}",
    OPENBLAS_NUM_THREADS="1",
)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
# Hypothesis also draws on the constants of whichever modules are loaded, which varies with the tests' order.
providers._get_local_constants = lambda: providers._local_constants


@pytest.fixture(scope="session")
def data():
    """The folder of real audio, which is not part of the project."""
    folder = Path(os.environ.get("RCSCME_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        # In CI, the EM's vectors and the quality floors must not go unchecked without a word.
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            "the real audio is absent; point RCSCME_DATA at it"
        )
    return folder


@pytest.fixture(scope="session")
def prefect_server():
    """One Prefect server for the flows of all tests, in this process and in those that it starts."""
    from rcscme.flows.runners.server import prefect_server

    with prefect_server() as url, pytest.MonkeyPatch.context() as patch:
        patch.setenv("PREFECT_API_URL", url)
        yield url


@pytest.fixture(scope="session")
def cluster(prefect_server):
    """The address of a real `dask scheduler` with two `dask worker` processes."""
    with processes.dask_cluster(workers=2) as address:
        yield address


@pytest.fixture
def cli():
    """Run the rcscme command to its end. Whatever happens, it must not show a traceback."""
    return processes.run_cli
