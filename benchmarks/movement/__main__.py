"""WER, SDR and DNSMOS by kind of movement: python -m benchmarks.movement FOLDER..."""

import argparse
import csv
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import soundfile

from benchmarks.common import print_table
from benchmarks.movement.scenes import labelled_turns
from benchmarks.recognition.scenes import Utterance
from benchmarks.recognition.trials import FIXED, MICROPHONE, OURS, Trial, judges_from

METHODS = ("rcscme-plus", "rcscme-wpe")
SYSTEMS = (MICROPHONE, *(method + suffix for method in METHODS for suffix in (FIXED, "")))


def wer(trials: Sequence[Trial]) -> str:
    errors, words = np.sum([trial.word_errors for trial in trials], 0)
    return f"{100 * errors / words:.1f}"


SCORES: dict[str, Callable[[Sequence[Trial]], str]] = {
    "wer": wer,
    "sdr": lambda trials: f"{np.mean([trial.sdr for trial in trials]):.1f}",
    "dnsmos": lambda trials: f"{np.mean([trial.dnsmos for trial in trials]):.2f}",
}


def utterances(folder: Path) -> Iterator[Utterance]:
    """Read the 16 kHz scenes of a folder's `list.csv`. An id is a case, a hyphen and a number."""
    with open(folder / "list.csv", encoding="utf-8", newline="") as table:
        for row in csv.DictReader(table):
            mixture, talker = (soundfile.read(folder / row[column])[0] for column in ("path", "reference"))
            case = row["id"].rpartition("-")[0]
            turns = labelled_turns(len(talker)) if case.endswith("+labelled") else ()
            yield Utterance(case, f"{folder.name}-{row['id']}", mixture, talker, row["text"], turns)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path, help="as benchmarks.movement.scenes writes them")
    parser.add_argument("--scores", nargs="+", choices=SCORES, default=SCORES)
    parser.add_argument("--judges", type=Path, help="a Python file with another recogniser and DNSMOS")
    parser.add_argument("--keep", type=Path, help="a folder for outputs and scores; empty it after a change")
    given = parser.parse_args()
    judges = judges_from(given.judges) if given.judges else OURS
    cases: dict[str, list[Utterance]] = {}
    for each in (each for folder in given.folders for each in utterances(folder)):
        cases.setdefault(each.group, []).append(each)
    with tempfile.TemporaryDirectory() as temporary:

        def trials(system: str, case: str) -> list[Trial]:
            return [Trial(system, each, judges, given.keep or Path(temporary)) for each in cases[case]]

        def unchanged(method: str, case: str) -> int:
            pairs = zip(trials(method, case), trials(method + FIXED, case), strict=True)
            return sum(ours.digest == fixed.digest for ours, fixed in pairs)

        for name in given.scores:
            print(f"\n## {name}\n")
            rows = ([case, *(SCORES[name](trials(system, case)) for system in SYSTEMS)] for case in cases)
            print_table(["", *SYSTEMS], rows)
        print("\n## the same bits as with fixed filters\n")
        print_table(
            ["", "recordings", "words", *METHODS],
            (
                [case, len(found), sum(len(each.text.split()) for each in found)]
                + [unchanged(method, case) for method in METHODS]
                for case, found in cases.items()
            ),
        )


if __name__ == "__main__":
    main()
