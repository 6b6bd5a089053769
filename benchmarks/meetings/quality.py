"""Word error rate on the meetings, with each turn cut from its talker's track and recognised alone.

python -m benchmarks.meetings.quality [--methods A,B] [--cases A,B]
The cases are exact, off, seats, names, missed, two-microphones, and times (segments without speakers).
"""

import argparse
import warnings
from collections.abc import Iterable, Iterator

import numpy as np

import rcscme
from benchmarks.common import print_table
from benchmarks.meetings.material import CASES, RATE, Meeting, meetings
from rcscme.blocks.segments import for_segments
from rcscme.meetings.turns import Turn
from rcscme.methods import find_method
from rcscme.metrics.recognition import transcribe
from rcscme.metrics.wer import word_errors
from rcscme.signals import Block
from rcscme.steps import run_steps

MICROPHONE = "microphone"
TIMES_ALONE = "times"


def samples_of(turn: Turn) -> slice:
    return slice(round(turn.start * RATE), round(turn.end * RATE))


def with_labels(meeting: Meeting, method: str) -> Iterator[np.ndarray]:
    tracks = {turn.speaker: meeting.audio[:, 0] for turn in meeting.labels}
    if method != MICROPHONE:
        tracks = rcscme.enhance(meeting.audio, RATE, method, turns=meeting.labels)
    return (tracks[turn.speaker][samples_of(turn)] for turn, _ in meeting.spoken)


def by_times_alone(meeting: Meeting, name: str) -> Iterator[np.ndarray]:
    """As `rcscme run` enhances a segment that has no speaker."""
    method = find_method(name)
    settings = method.settings()
    last, context = for_segments(method.build(settings)), round(settings.blocks.context_s * RATE)
    for span in (samples_of(turn) for turn, _ in meeting.spoken):
        first = max(span.start - context, 0)
        block = Block(
            meeting.audio[first : span.stop + context], RATE, segment=(span.start - first, span.stop - first)
        )
        yield run_steps(last, block).samples[:, 0]


def wer(outputs: Iterable[tuple[Meeting, Iterable[np.ndarray]]]) -> float:
    counts = [
        word_errors(text, transcribe(samples, RATE))
        for meeting, turns in outputs
        for (_, text), samples in zip(meeting.spoken, turns, strict=True)
    ]
    errors, words = np.sum(counts, 0)
    return 100 * errors / words


def measure(method: str, case: str) -> float:
    random = np.random.default_rng(0)
    roughened = (CASES["exact" if case == TIMES_ALONE else case](each, random) for each in meetings())
    enhance = by_times_alone if case == TIMES_ALONE and method != MICROPHONE else with_labels
    return wer((meeting, enhance(meeting, method)) for meeting in roughened)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", default=f"{MICROPHONE},rcscme-plus,gss,rcscme-wpe")
    parser.add_argument("--cases", default="exact,off,seats")
    arguments = parser.parse_args()
    cases = arguments.cases.split(",")
    warnings.simplefilter("ignore", UserWarning)
    rows = (
        [name, *(f"{measure(name, case):.1f}" for case in cases)] for name in arguments.methods.split(",")
    )
    print_table(["WER (%)", *cases], rows)


if __name__ == "__main__":
    main()
