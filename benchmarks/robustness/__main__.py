"""What the last defence gains where the talker is disturbed, and how often it fires on healthy audio.

python -m benchmarks.robustness [disturbed] [healthy] [--method NAME] [--scenes 6] [--first-seed 100]
"""

import argparse
import time

import numpy as np
import soundfile

from benchmarks.common import data_folder, print_table
from rcscme.methods import find_method
from rcscme.metrics.sdr import SdrMeter
from rcscme.signals import DEFENCE_NOTES, NOT_ENHANCED, Block
from rcscme.steps import MemoryStore, run_steps
from tests.faults import DISTURBANCES, disturbed

RATE = 16_000


def with_and_without(mixture: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray, str, float]:
    """Give the output without the defence and with it, its note, and the share of time that it adds."""
    method, block, store = find_method(name), Block(mixture, RATE), MemoryStore()
    start = time.process_time()
    plain = run_steps(method.build(method.settings({"defence.enabled": False})), block, store)
    last = method.build(method.settings())
    middle = time.process_time()
    run_steps(last.inputs[1], block, store)
    added = (time.process_time() - middle) / (middle - start)
    defended = run_steps(last, block, store)
    note = "".join(note for note in defended.notes if note.startswith(DEFENCE_NOTES))
    return plain.samples[:, 0], defended.samples[:, 0], note, added


def on_disturbed(arguments: argparse.Namespace) -> None:
    def row(kind: str) -> list[object]:
        scores, notes = [], []
        for seed in range(arguments.first_seed, arguments.first_seed + arguments.scenes):
            mixture, talker = disturbed(data_folder(), kind, seed)
            *outputs, note, _ = with_and_without(mixture, arguments.method)
            scores.append(list(map(SdrMeter(talker).sdr, (mixture[:, 0], *outputs))))
            notes.append(note)
        worst = np.min(np.array(scores)[:, 1:] - np.array(scores)[:, :1], 0)
        kept = sum(note.startswith(NOT_ENHANCED) for note in notes)
        figures = [*(f"{mean:.1f}" for mean in np.mean(scores, 0)), *(f"{gain:+.1f}" for gain in worst)]
        return [kind, *figures, sum(map(bool, notes)) - kept, kept]

    header = ["disturbance", "SDR of the microphone", "undefended", "defended", "worst gain, undefended"]
    print_table([*header, "worst gain, defended", "second tries", "not enhanced"], map(row, DISTURBANCES))


def on_healthy(arguments: argparse.Namespace) -> None:
    def row(folder: str) -> list[object]:
        paths = sorted(data_folder().glob(f"{folder}/*/mixture/*.flac"))
        results = [with_and_without(soundfile.read(path)[0], arguments.method)[2:] for path in paths]
        notes, added = zip(*results, strict=True)
        return [folder, len(paths), sum(map(bool, notes)), f"{np.mean(added):.1%}"]

    print_table(["set", "recordings", "changed", "CPU time added"], map(row, ("scenes", "recognition")))


def main() -> None:
    parts = {"disturbed": on_disturbed, "healthy": on_healthy}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; both by default")
    parser.add_argument("--method", default="rcscme-plus", choices=("rcscme-plus", "rcscme-wpe"))
    parser.add_argument("--scenes", type=int, default=6, help="for each kind of disturbance")
    parser.add_argument("--first-seed", type=int, default=100, help="0 to 9 set the thresholds")
    arguments = parser.parse_args()
    for name in arguments.parts or parts:
        parts[name](arguments)
        print()


if __name__ == "__main__":
    main()
