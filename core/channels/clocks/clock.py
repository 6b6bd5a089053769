"""How one device's samples lie against another's, and the resampling that undoes it."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

TAPS, FRACTIONS, KAISER_BETA = 64, 1024, 8.0
SLAB_SAMPLES = 4096


@dataclass(frozen=True)
class Clock:
    """What the first device has at sample n, the other has at n + delays(n)."""

    drift: float = 0.0
    slips: tuple[float, ...] = ()  # the samples at which the offset changes, in order
    offsets: tuple[float, ...] = (0.0,)  # before the first slip, and after each

    def pieces(self, times: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.slips, times, side="right")

    def delays(self, times: np.ndarray) -> np.ndarray:
        return np.array(self.offsets)[self.pieces(times)] + self.drift * times

    def lost(self) -> list[float]:
        """How many samples the other device missed at each slip."""
        return np.maximum(-np.diff(self.offsets), 0).tolist()

    def shifted(self, samples: float, start: float = -np.inf) -> "Clock":
        """With more delay from `start` on."""
        slips = self.slips if start == -np.inf else tuple(sorted({*self.slips, start}))
        firsts = np.array([-np.inf, *slips])
        offsets = np.array(self.offsets)[self.pieces(firsts)] + samples * (firsts >= start)
        return replace(self, slips=slips, offsets=tuple(offsets.tolist()))

    def since(self, start: float) -> "Clock":
        """With the samples counted from `start`."""
        offsets = tuple(offset + self.drift * start for offset in self.offsets)
        return replace(self, slips=tuple(slip - start for slip in self.slips), offsets=offsets)

    def without_slips_under(self, samples: float) -> "Clock":
        kept = np.flatnonzero(np.abs(np.diff(self.offsets)) >= samples).tolist()
        offsets = (self.offsets[0], *(self.offsets[index + 1] for index in kept))
        return replace(self, slips=tuple(self.slips[index] for index in kept), offsets=offsets)


def interpolate(channel: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Band-limited values between samples. Whole positions are exact, and the ends are held."""
    steps = np.rint(np.clip(positions, 0, len(channel) - 1) * FRACTIONS).astype(np.int64)
    whole, fraction = np.divmod(steps, FRACTIONS)
    if not fraction.any():
        return channel[whole]
    windows = sliding_window_view(np.pad(channel, (TAPS // 2 - 1, TAPS // 2), "edge"), TAPS)
    slabs = (slice(start, start + SLAB_SAMPLES) for start in range(0, len(positions), SLAB_SAMPLES))
    return np.concatenate([np.einsum("nt,nt->n", windows[whole[s]], _kernels()[fraction[s]]) for s in slabs])


@cache
def _kernels() -> np.ndarray:
    """A Kaiser-windowed sinc for each fraction of a sample."""
    distance = np.arange(TAPS) - (TAPS // 2 - 1) - np.arange(FRACTIONS)[:, None] / FRACTIONS
    kernels = np.sinc(distance) * np.i0(KAISER_BETA * np.sqrt(1 - (2 * distance / TAPS) ** 2))
    return (kernels / kernels.sum(1, keepdims=True)).astype(np.float32)
