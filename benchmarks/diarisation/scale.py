"""Time, memory and DER of a long meeting, in which one talker speaks only at the start and at the end.

python -m benchmarks.diarisation.scale FOLDER RECORDING [--minutes 6,60]
The middle is the recording without that talker's turns, again and again. It is never held in memory.
"""

import argparse
import itertools
import resource
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.common import print_table
from benchmarks.diarisation.quality import conversations
from rcscme.diarisation.der import diarisation_errors
from rcscme.diarisation.talkers import diarise_recording
from rcscme.diarisation.windows import runs
from rcscme.meetings.turns import Turn
from rcscme.settings import Settings

ECHO_S = 0.5  # cut along with a turn


def measure(audio: np.ndarray, rate: int, turns: list[Turn], minutes: float) -> list[object]:
    absent, others = turns[0].speaker, np.ones(len(audio), bool)
    for start, end, speaker in turns:
        others[round(start * rate) : round((end + ECHO_S) * rate)] &= speaker != absent
    parts, half = runs(others, 1), len(audio) // 2
    rounds = round((60 * minutes * rate - len(audio)) / others.sum())
    pieces = [slice(0, half), *parts * rounds, slice(half, len(audio))]
    edges = np.cumsum([0, *(piece.stop - piece.start for piece in pieces)])

    def read(start: int, stop: int) -> np.ndarray:
        cuts = itertools.pairwise(np.clip(edges, start, stop))
        within = zip(pieces, edges, cuts, strict=False)
        return np.concatenate(
            [audio[piece][low - at : high - at] for piece, at, (low, high) in within if low < high]
        )

    def placed() -> Iterator[Turn]:
        for piece, edge in zip(pieces, edges, strict=False):
            for start, end, speaker in turns:
                start, end = max(start, piece.start / rate), min(end, piece.stop / rate)
                if end - start > 0.01:
                    yield Turn(
                        start + (edge - piece.start) / rate, end + (edge - piece.start) / rate, speaker
                    )

    began = time.process_time()
    found = diarise_recording(read, (int(edges[-1]), audio.shape[1]), rate, Settings()).turns()
    seconds, truth = time.process_time() - began, list(placed())

    def name_of(turn: Turn) -> str:
        return max(
            found,
            key=lambda x: min(x.end, turn.end) - max(x.start, turn.start) - abs(x.start - turn.start) / 2,
        ).speaker

    own, errors = [turn for turn in truth if turn.speaker == absent], diarisation_errors(truth, found)
    return [
        f"{edges[-1] / rate / 60:.0f}",
        f"{seconds / (edges[-1] / rate):.4f}",
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
        f"{len({x.speaker for x in found})} of {len({x.speaker for x in truth})}",
        f"{100 * errors.errors / errors.spoken:.1f}",
        "yes" if name_of(own[0]) == name_of(own[-1]) else "no",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("recording")
    parser.add_argument("--minutes", default="6,60")
    arguments = parser.parse_args()
    _, audio, rate, spoken = next(x for x in conversations(arguments.folder) if x[0] == arguments.recording)
    turns = sorted(turn for turn, _ in spoken)
    diarise_recording(lambda start, stop: audio[start:stop], (10 * rate, audio.shape[1]), rate, Settings())
    header = ["minutes", "CPU s for a second", "peak MB so far", "talkers", "DER (%)", "keeps their name"]
    print_table(header, (measure(audio, rate, turns, float(each)) for each in arguments.minutes.split(",")))


if __name__ == "__main__":
    main()
