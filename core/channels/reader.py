"""Read the blocks of a recording as a method should get them.

This comes before a block's cache key is taken. A healthy block is unchanged and keeps its key, and a
corrected one never meets the stores of its uncorrected self.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from rcscme.channels.clocks.alignment import align
from rcscme.channels.limits import MAX_CHANNELS
from rcscme.channels.prepare import prepare
from rcscme.channels.screening import channels_were
from rcscme.channels.selection import excerpts, processed_channels, surplus_channels
from rcscme.settings import Settings
from rcscme.signals import ONE_CHANNEL, Block


@dataclass(frozen=True)
class BlockReader:
    """Reads a recording that `check_recording` accepts. `read(start, stop)` gives (sample, channel)."""

    read: Callable[[int, int], np.ndarray]
    length: int
    channels: int
    sample_rate: int
    settings: Settings
    files: Sequence[int] = ()  # the number of channels in each, if the recording joins several

    def block(self, span: slice) -> Block:
        """Read a span, choose its channels and synchronise them. No earlier call changes the result."""
        block = Block(self.read(span.start, span.stop), self.sample_rate)
        if self.channels == 1:
            return replace(block, is_mono=True)
        if surplus := self._surplus:
            reason = f"to keep the {MAX_CHANNELS} clearest of {len(self._offered)} channels"
            block = block.noting(f"{' '.join(channels_were(surplus))} left out {reason}", left_out=surplus)
        wanted = self.settings.microphones
        if wanted.drop_processed:
            for channel in processed_channels(block, self._in_use(block)):
                cause = "is the device's own denoised output, not a microphone,"
                block = block.noting(f"channel {channel} {cause} and was left out", left_out=(channel,))
        if wanted.align:
            is_whole = len(block.samples) == self.length
            channels, around = self._in_use(block), partial(self._around, span)
            block = align(block, channels, self._reference, around, is_whole, self._is_separate)
        if wanted.pass_mono and prepare(block, self.settings.input).obstacle == ONE_CHANNEL:
            return replace(block, is_mono=True)
        return block

    def _is_separate(self, channels: Sequence[int]) -> bool:
        """Say whether these channels are known to come from another device than the reference channel.

        Files of one channel each say nothing, since many corpora store one array that way.
        """
        if self.settings.microphones.several_devices:
            return True
        if max(self.files, default=1) == 1:
            return False
        file_of = np.repeat(np.arange(len(self.files)), self.files)
        return file_of[self._reference] not in file_of[list(channels)]

    def _around(self, span: slice, margin: int) -> np.ndarray:
        """The span with a margin on each side, which is zero beyond the recording."""
        start, stop = span.start - margin, span.stop + margin
        beyond = (max(-start, 0), max(stop - self.length, 0))
        return np.pad(self.read(start + beyond[0], stop - beyond[1]), (beyond, (0, 0)))

    def _in_use(self, block: Block) -> list[int]:
        return [channel for channel in self._offered if channel not in block.left_out]

    @property
    def _offered(self) -> tuple[int, ...]:
        return self.settings.input.channels or tuple(range(self.channels))

    @property
    def _reference(self) -> int:
        chosen = self.settings.audio.reference_channel
        return self._offered[0] if chosen is None else chosen

    @cached_property
    def _surplus(self) -> tuple[int, ...]:
        """Chosen once, so that every block uses the same microphones."""
        if len(self._offered) <= MAX_CHANNELS:
            return ()
        heard = excerpts(self.read, self.length, self.sample_rate)
        return surplus_channels(heard, self._offered, self._reference)
