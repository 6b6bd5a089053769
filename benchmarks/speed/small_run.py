"""A changed setting on three clips, against the last release: python -m benchmarks.speed.small_run [REPEATS]

Both run as whole commands with no Prefect server configured, and both leave their run in Prefect's database.
"""

import io
import os
import sqlite3
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

from benchmarks.common import data_folder, print_table

RELEASE = "0daa94c"
METHODS = ("rcscme",)


def unpack_release(folder: Path) -> None:
    archive = subprocess.run(
        ["git", "archive", RELEASE], cwd=Path(__file__).parents[2], stdout=subprocess.PIPE, check=True
    )
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as packed:
        packed.extractall(folder, filter="data")
    package = (folder / "core").rename(folder / "rcscme")
    for layer in ("storage", "tasks", "flows", "cli"):
        (folder / layer).rename(package / layer)


def timed_run(corpus: Path, folder: Path, method: str, iterations: int) -> float:
    """With the package in `folder`, if it holds one."""
    env = {name: value for name, value in os.environ.items() if not name.startswith("PREFECT_")}
    command = [sys.executable, "-P", "-c", "from rcscme.cli.main import main; main()", "run", corpus]
    command += ["-o", folder / f"out-{method}", "--method", method, "--set", f"em.iterations={iterations}"]
    began = time.perf_counter()
    done = subprocess.run(
        command,
        env=env | {"PYTHONPATH": str(folder), "PREFECT_HOME": str(folder / "home")},
        capture_output=True,
    )
    if done.returncode:
        raise SystemExit(done.stderr.decode())
    return time.perf_counter() - began


def main(repeats: int = 3) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        corpus, then, now = (Path(scratch, name) for name in ("corpus", "then", "now"))
        corpus.mkdir()
        for clip in sorted((data_folder() / "scenes/simulated/mixture").glob("*.flac"))[:3]:
            (corpus / clip.name).symlink_to(clip)
        unpack_release(then)
        rows = []
        for method in METHODS:
            # The first run of each compiles, fills the cache and sets the database up.
            times = [
                [timed_run(corpus, each, method, 5 + n) for each in (then, now)] for n in range(1 + repeats)
            ]
            before, after = map(statistics.median, zip(*times[1:], strict=True))
            rows.append((method, f"{before:.1f} s", f"{after:.1f} s", f"{after / before:.2f}"))
        print_table(("method", RELEASE, "now", "ratio"), rows)
        query = "SELECT count(*) FROM flow_run WHERE state_name = 'Completed'"
        (recorded,) = sqlite3.connect(now / "home/prefect.db").execute(query).fetchone()
        print(f"Prefect has {recorded} of {len(METHODS) * (1 + repeats)} runs.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
