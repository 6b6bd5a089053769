"""What report.html costs to write and to open, and what scoring an hour costs.

Run `python -m benchmarks.speed.report`. It needs chromium on PATH, and takes about three minutes.
"""

import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np

from benchmarks.common import print_table, scenes
from rcscme.metrics.sdr import score_stream
from rcscme.storage.output.results import write_results
from tests.flows.report.report_runs import chromium, report, scored_rows, write_output


def measure_page(count: int, before: np.ndarray, after: np.ndarray, rate: int) -> list[str]:
    rows = scored_rows(count)
    for index in range(0, count, 10):
        rows[index].message = f"/corpus/{rows[index].id}.wav is truncated; channel {index % 4} is silent"
    with tempfile.TemporaryDirectory() as folder, chromium() as browser:
        write_output(folder, after, rate)
        started = time.process_time()
        size = len(report(folder, rows, before).encode())
        written = time.process_time()
        write_results(f"{folder}/results.csv", rows, with_scores=True)
        table = time.process_time() - written
        page = browser.new_page(offline=True)
        page.goto(Path(folder, "report.html").as_uri())
        page.wait_for_selector("#table tbody")
        opened = page.evaluate("performance.now()") / 1000
        listed = page.text_content("#shown").rpartition(" ")[2]
    return [listed, f"{size / 1e6:.1f} MB", f"{written - started:.2f} s", f"{table:.2f} s", f"{opened:.1f} s"]


def measure_scoring(minutes: int, microphone: np.ndarray, target: np.ndarray, rate: int) -> list[str]:
    estimate = target + 0.2 * (microphone - target)

    def read(start: int, stop: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        places = np.arange(start, stop) % len(target)
        return estimate[places], target[places], microphone[places]

    score_stream(read, rate, rate)  # imports
    tracemalloc.start()
    score_stream(read, minutes * 60 * rate, rate)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return [f"{minutes} min", f"{peak / 1e6:.0f} MB"]


def main() -> None:
    _, mixture, target, rate = next(scenes("measured"))
    pages = (measure_page(count, mixture[:, 0], target, rate) for count in (24, 100_000))
    print_table(("rows in the table", "size", "CPU to write", "for results.csv", "to open"), pages)
    print()
    print_table(
        ("scored", "peak of arrays"), (measure_scoring(n, mixture[:, 0], target, rate) for n in (1, 60))
    )


if __name__ == "__main__":
    main()
