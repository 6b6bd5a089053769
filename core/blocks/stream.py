"""Enhance a recording of any length block by block, holding only a few blocks in memory."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from rcscme.blocks.joining import Summary, join_blocks, plan_enhancement, summarise, without_audio
from rcscme.blocks.recovery import recover_talker
from rcscme.channels.limits import check_recording
from rcscme.channels.reader import BlockReader
from rcscme.settings import Settings
from rcscme.signals import Enhanced
from rcscme.steps import Method, run_steps


class EnhancedStream:
    """Iterate for the output, as consecutive (sample, microphone) pieces. Then read `summary`.

    With `recover`, `enhance_span` is also asked for the pauses of a recording of several blocks, so that a
    talker who changes position within a block is kept.
    """

    def __init__(
        self, spans: list[slice], enhance_span: Callable[[slice], Enhanced], recover: bool = True
    ) -> None:
        self.start: int = spans[0].start
        self._spans = spans
        self._enhance_span = enhance_span
        self._recover = recover and len(spans) > 1
        self._finished: dict[int, Enhanced] = {}

    def __iter__(self) -> Iterator[np.ndarray]:
        return join_blocks(self._spans, self._result_of)

    @property
    def summary(self) -> Summary:
        if len(self._finished) < len(self._spans):
            raise RuntimeError("The summary is known only once every piece has been taken.")
        return summarise(self._finished.values(), spans=self._spans)

    def _result_of(self, index: int) -> Enhanced:
        result = self._enhance_span(self._spans[index])
        if self._recover:
            result = recover_talker(result, self._spans[index].start, self._enhance_span)
        self._finished[index] = without_audio(result)
        return result


def enhance_blocks(
    read: Callable[[int, int], np.ndarray],
    length: int,
    channels: int,
    sample_rate: int,
    method: Method,
    settings: Settings,
    files: Sequence[int] = (),
) -> EnhancedStream:
    """Enhance what `read(start, stop)` gives as (sample, channel). Each block is read and computed once.

    What the header shows to be unusable is refused here. Iterating can still raise an InputError,
    even after the last piece, so keep the output only once the iteration has ended.
    """
    check_recording(length, channels, sample_rate, settings)
    last = method.build(settings)
    block_reader = BlockReader(read, length, channels, sample_rate, settings, files)
    spans = plan_enhancement(slice(0, length), sample_rate, settings)
    return EnhancedStream(spans, lambda span: run_steps(last, block_reader.block(span)))
