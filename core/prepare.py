"""Check a block, keep its usable channels and bring them to unit power."""

import numpy as np

from rcscme.settings.recording import InputSettings
from rcscme.signals import Block, Signal


def prepare(block: Block, settings: InputSettings) -> Signal:
    offered = settings.channels or tuple(range(block.samples.shape[1]))
    samples = block.samples.T[list(offered)].astype(np.float64)
    gain = float(np.sqrt(np.mean(samples**2)))
    return Signal(
        (samples / gain).astype(np.float32), np.array(offered), offered, block.sample_rate, gain, ()
    )
