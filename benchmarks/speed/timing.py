"""How the speed benchmark takes and prints a time."""

import statistics
import time
from collections.abc import Callable, Sequence

Row = tuple[str, ...]


def times_of(
    calls: Sequence[Callable[[int], object]], repeats: int, clock: Callable[[], float] = time.process_time
) -> list[list[float]]:
    """Time each `call(repeat)`. They take turns, so that a change in the machine's pace touches all alike."""
    times: list[list[float]] = [[] for _ in calls]
    for repeat in range(repeats):
        for call, taken in zip(calls, times, strict=True):
            start = clock()
            call(repeat)
            taken.append(clock() - start)
    return times


def medians(
    calls: Sequence[Callable[[int], object]], repeats: int, clock: Callable[[], float] = time.process_time
) -> list[float]:
    return [statistics.median(taken) for taken in times_of(calls, repeats, clock)]


def duration(seconds: float) -> str:
    return f"{seconds:.2f} s" if seconds >= 0.9995 else f"{seconds * 1000:.3g} ms"


def against(work: str, peer: float, ours: float, *target: str) -> Row:
    return (work, duration(peer), duration(ours), f"{peer / ours:.1f} times", *target)
