"""Group recordings into batches by how much audio they hold."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import TypeVar

T = TypeVar("T")
# A labelled turn's meeting, and the chunks of it that the turn needs. Other recordings need none.
Place = tuple[Hashable, range]

# Loads are channels times seconds at 16 kHz. A batch costs about half a second beside its maths.
LARGEST_LOAD = 2000.0
SMALLEST_LOAD = 200.0
MOST_ITEMS = 200


def batches(
    items: Sequence[T], loads: Sequence[float], slots: int, places: Sequence[Place] | None = None
) -> Iterator[list[T]]:
    """Longest first, in batches that shrink toward the end, so that all workers finish together.

    The turns of meetings follow in the order of time, and those that share a chunk share a batch.
    """
    remaining = sum(loads)
    smallest = min(SMALLEST_LOAD, remaining / slots)
    batch: list[T] = []
    load = 0.0
    for unit in _units(loads, places or [(None, range(0))] * len(items)):
        limit = min(LARGEST_LOAD, max(smallest, remaining / (2 * slots)))
        own = sum(loads[index] for index in unit)
        if batch and (load + own / 2 > limit or len(batch) + len(unit) > MOST_ITEMS):
            yield batch
            remaining -= load
            batch, load = [], 0.0
        batch += (items[index] for index in unit)
        load += own
    if batch:
        yield batch


def _units(loads: Sequence[float], places: Sequence[Place]) -> Iterator[list[int]]:
    """The indices of the items that stay together."""
    meetings, alone = defaultdict[Hashable, list[int]](list), list[int]()
    for index, (meeting, chunks) in enumerate(places):
        (meetings[meeting] if chunks else alone).append(index)
    yield from ([index] for index in sorted(alone, key=loads.__getitem__, reverse=True))
    for turns in meetings.values():
        unit, load, reach = list[int](), 0.0, 0
        for index in sorted(turns, key=lambda index: places[index][1].start):
            chunks = places[index][1]
            # Long turns can chain a whole meeting together. Where it is cut, a chunk may be done twice.
            if unit and (chunks.start >= reach or load > LARGEST_LOAD):
                yield unit
                unit, load = [], 0.0
            unit.append(index)
            load, reach = load + loads[index], max(reach, chunks.stop)
        yield unit
