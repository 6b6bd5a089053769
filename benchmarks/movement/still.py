"""How often a still talker is taken to move, and what the test costs: python -m benchmarks.movement.still"""

import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import numpy as np

import rcscme
from benchmarks.common import print_table, scenes
from benchmarks.meetings.material import meetings
from benchmarks.recognition.scenes import held_out, noise_alone, recognition_set
from rcscme.channels.prepare import prepare
from rcscme.methods import following, guided
from rcscme.settings import Settings
from rcscme.signals import Block
from tests.mixtures import RATE, kinect

METHODS = ("rcscme-plus", "rcscme-wpe")


def taken_to_move(mixtures: Iterable[np.ndarray]) -> str:
    found = [following.talker_moves(prepare(Block(each, RATE), Settings().input)) for each in mixtures]
    return f"{sum(found)} of {len(found)}"


@contextmanager
def watched(module: Any, name: str) -> Iterator[list[tuple[bool, float]]]:
    """Collect the answer and the CPU time of each call to a test of movement."""
    test, calls = getattr(module, name), []

    def timed(*arguments: Any) -> bool:
        start = time.process_time()
        calls.append((test(*arguments), time.process_time() - start))
        return calls[-1][0]

    with mock.patch.object(module, name, timed):
        yield calls


def cost(work: Callable[[], object], module: Any, name: str) -> tuple[str, str]:
    with watched(module, name) as calls:
        start = time.process_time()
        work()
        whole = time.process_time() - start
    moved, testing = np.sum(calls, 0)
    return f"{moved:.0f} of {len(calls)}", f"{100 * testing / (whole - testing):.1f}"


def main() -> None:
    warnings.simplefilter("ignore", UserWarning)
    spoken = [each.mixture for each in recognition_set()]
    sets = {
        "scenes": (each[1] for name in ("simulated", "measured", "varied") for each in scenes(name)),
        "recognition": spoken,
        "recognition, 3 s of each": (each[RATE : 4 * RATE] for each in spoken),
        "held out": (each.mixture for each in held_out(60)),
        "Kinect": [kinect()[1]],
        "meetings without turns, 14 s at a time": (
            part for each in meetings() for part in np.array_split(each.audio, 5)
        ),
        "noise alone": (each.mixture for each in noise_alone()),
    }
    print_table(("", "taken to move"), ((name, taken_to_move(each)) for name, each in sets.items()))

    def rows(method: str) -> Iterator[tuple[str, ...]]:
        def clips() -> object:
            return [rcscme.enhance(each, RATE, method) for each in spoken[::8]]

        def turns() -> object:
            return [rcscme.enhance(each.audio, RATE, method, turns=each.labels) for each in meetings()]

        rcscme.enhance(spoken[0], RATE, method)  # loads the kernels
        yield f"{method}, recognition", *cost(clips, following, "talker_moves")
        yield f"{method}, meetings with turns", *cost(turns, guided, "moves")

    print()
    print_table(("", "taken to move", "CPU time added, %"), (row for each in METHODS for row in rows(each)))


if __name__ == "__main__":
    main()
