"""Memory and time of `rcscme run` on one meeting of 8 channels, with 1,000 turns an hour.

python -m benchmarks.meetings.scale [--minutes 60] [--method rcscme-wpe]
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import soundfile

from benchmarks.common import print_table
from benchmarks.meetings.material import RATE, Meeting, meetings
from benchmarks.scale.whole_runs import WholeRun, run_rcscme
from rcscme.meetings.turns import Turn

TURNS_AN_HOUR = 1000
WARM_UP_MINUTES = 0.3


def write_meeting(folder: Path, meeting: Meeting, minutes: float) -> int:
    """The meeting over and over, each time at another level so that none is cached. Counts the turns."""
    length, turns = round(minutes * 60 * RATE), list[Turn]()
    with soundfile.SoundFile(folder / "long.flac", "w", RATE, meeting.audio.shape[1], "PCM_16") as file:
        for repeat, start in enumerate(range(0, length, len(meeting.audio))):
            file.write(0.99**repeat * meeting.audio[: length - start])
            turns += [Turn(t.start + start / RATE, t.end + start / RATE, t.speaker) for t in meeting.labels]
    turns = [turn for turn in turns if turn.end <= length / RATE]
    lacking = max(round(TURNS_AN_HOUR * minutes / 60) - len(turns), 0)
    for index in np.linspace(len(turns) - 1, 0, lacking).astype(int):
        start, end, speaker = turns[index]
        middle = (start + end) / 2
        turns[index : index + 1] = Turn(start, middle, speaker), Turn(middle, end, speaker)
    lines = (
        f"SPEAKER long 1 {t.start:.2f} {t.end - t.start:.2f} <NA> <NA> {t.speaker} <NA> <NA>\n" for t in turns
    )
    (folder.parent / "long.rttm").write_text("".join(lines))
    return len(turns)


def measure(
    meeting: Meeting, minutes: float, method: str, *workers: int
) -> list[tuple[float, int, int, WholeRun]]:
    with tempfile.TemporaryDirectory() as name:
        corpus, runs = Path(name, "corpus"), []
        corpus.mkdir()
        turns = write_meeting(corpus, meeting, minutes)
        for count in workers:
            out, rttm = Path(name, f"out-{count}"), Path(name, "long.rttm")
            run = run_rcscme("run", corpus, "-o", out, "--rttm", rttm, "--method", method, "--workers", count)
            if len(list((out / "audio").rglob("*.wav"))) != turns:
                raise SystemExit("Not every turn has its audio.")
            runs.append((minutes, turns, count, run))
        return runs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--minutes", type=float, default=60, help="of the long meeting; the short one has a tenth"
    )
    parser.add_argument("--method", default="rcscme-wpe")
    arguments = parser.parse_args()
    meeting = max(meetings(), key=lambda each: each.audio.shape[1])
    measure(meeting, WARM_UP_MINUTES, arguments.method, 1)  # compiles the kernels
    runs = measure(meeting, arguments.minutes / 10, arguments.method, 1)
    runs += measure(meeting, arguments.minutes, arguments.method, 1, 2)
    print_table(
        [
            "minutes",
            "turns",
            "workers",
            "wall time (s)",
            "CPU of the busiest worker (s)",
            "largest process (GB)",
        ],
        (
            [
                f"{minutes:g}",
                turns,
                workers,
                f"{run.seconds:.0f}",
                f"{run.cpu_seconds['worker']:.0f}",
                f"{run.largest_mb / 1000:.2f}",
            ]
            for minutes, turns, workers, run in runs
        ),
    )
    short, long, shared = (run.seconds for *_, run in runs)
    print(f"Ten times the audio takes {long / short:.1f} times as long.")
    print(f"Two workers are {long / shared:.2f} times faster.")


if __name__ == "__main__":
    main()
