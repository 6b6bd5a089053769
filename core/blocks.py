"""Cut a long recording into overlapping blocks, and join the results."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rcscme.settings.recording import BlockSettings
from rcscme.signals import Enhanced


@dataclass(frozen=True)
class Summary:
    """What is known of a whole recording without a reference."""

    reference_channel: int
    input_snr_db: float
    confidence: float
    notes: tuple[str, ...]


def plan_blocks(length: int, sample_rate: int, settings: BlockSettings) -> list[slice]:
    """Blocks of equal length that cover the recording."""
    overlap = round(settings.overlap_s * sample_rate)
    count = max(1, math.ceil((length - overlap) / (settings.length_s * sample_rate - overlap)))
    starts = [(length - overlap) * index // count for index in range(count + 1)]
    return [slice(starts[index], starts[index + 1] + overlap) for index in range(count)]


def join_blocks(spans: Sequence[slice], result_of: Callable[[int], Enhanced]) -> Iterator[np.ndarray]:
    """The whole output as consecutive (sample, microphone) pieces. Holds only a few blocks at a time."""
    tail = None
    for index, span in enumerate(spans):
        samples = result_of(index).samples.copy()
        if tail is not None:
            fade = np.linspace(0, 1, len(tail), dtype=np.float32)[:, None]
            samples[: len(tail)] = fade * samples[: len(tail)] + (1 - fade) * tail
        cut = (spans[index + 1].start if index + 1 < len(spans) else span.stop) - span.start
        tail = samples[cut:]
        yield samples[:cut]


def summarise(results: Iterable[Enhanced]) -> Summary:
    """Pool the blind scores and notes of a recording's blocks."""
    each = [Summary(r.reference_channel, r.input_snr_db, r.confidence, r.notes) for r in results]
    return Summary(
        each[0].reference_channel,
        float(np.mean([block.input_snr_db for block in each])),
        float(np.mean([block.confidence for block in each])),
        tuple(dict.fromkeys(note for block in each for note in block.notes)),
    )
