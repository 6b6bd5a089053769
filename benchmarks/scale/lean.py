"""What a lean cache holds, and what a run costs beside its maths: python -m benchmarks.scale.lean [COUNT]"""

import multiprocessing
import sys
import tempfile
import time
import warnings
from pathlib import Path

import soundfile

from benchmarks.common import print_table
from benchmarks.scale.corpus_run import RECORDINGS, make_corpus
from benchmarks.scale.whole_runs import run_rcscme

METHODS = {"rcscme": 0.15, "rcscme-plus": 0.7, "rcscme-wpe": 0.7}  # the most bytes, as a share of the input's
WEIGHED = 4


def _enhance(path: Path) -> None:
    import threadpoolctl

    import rcscme
    from rcscme.kernels.threads import limit_threads

    warnings.simplefilter("ignore")
    limit_threads(1)
    audio, rate = soundfile.read(path)
    with threadpoolctl.threadpool_limits(1):
        talker = rcscme.enhance(audio, rate, "rcscme")
    soundfile.write(path.parents[1] / "bare" / path.name, talker, rate)


def sizes(scratch: Path) -> None:
    given = sum(path.stat().st_size for path in make_corpus(scratch / "few", WEIGHED))
    rows = []
    for method, most in METHODS.items():
        out, cells = scratch / method, []
        for keep in ("lean", "default"):
            run_rcscme(
                "run", scratch / "few", "-o", out / keep, "--method", method, "--keep", keep, "--no-report"
            )
            stored = list((out / keep).glob("cache/*/??/**/*"))
            share = sum(path.stat().st_size for path in stored if path.is_file()) / given
            cells += [f"{share:.3f}", f"{len(stored) / WEIGHED:g}"]
        rows.append((f"`{method}`", f"{most}", *cells))
    print_table(("method", "target", "lean: of the input", "files", "default: of the input", "files"), rows)


def overhead(scratch: Path, count: int) -> None:
    """Both sides start their processes, read each file and write each result."""
    paths = make_corpus(scratch / "corpus", count)
    (scratch / "bare").mkdir()
    started = time.perf_counter()
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        pool.map(_enhance, paths, chunksize=4)
    bare = time.perf_counter() - started
    lean = ("--method", "rcscme", "--keep", "lean", "--workers", 2)
    ours = run_rcscme("run", scratch / "corpus", "-o", scratch / "out", *lean).seconds
    row = (f"{count} recordings", f"{bare:.1f} s", f"{ours:.1f} s", f"{ours / bare:.2f}", "1.35")
    print_table(("two processes", "bare pool", "`rcscme run`", "ratio", "target"), [row])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        sizes(Path(folder))  # also compiles the kernels and sets up Prefect's database
        print()
        overhead(Path(folder), int(sys.argv[1]) if len(sys.argv) > 1 else RECORDINGS)
