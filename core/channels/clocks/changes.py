"""What a clock leaves unexplained between the moments that it moves most and those that it moves least.

A clock changes nothing but the delay. A talker who moves also changes the reflections and the levels.
"""

import numpy as np

from rcscme.channels.clocks.clock import Clock
from rcscme.channels.clocks.evidence import sureness, sureness_of_products
from rcscme.channels.clocks.phases import BACKGROUND_SHARE, BINS_PER_BAND, Pairs, Phases


class Changes:
    """Each measure is in standard deviations of chance."""

    def __init__(self, phases: Phases, pairs: Pairs, clock: Clock) -> None:
        delays = clock.delays(phases.times)
        self._cross, self._ratios = phases.cross(pairs, delays), phases.level_ratios(pairs, delays)
        self._most = delays > (delays.min() + delays.max()) / 2
        self._levels = np.sum([phases.levels_db(row) for row in np.unique(pairs).tolist()], 0)

    def of_phase(self) -> float:
        return _repeated(*self._differences(self._cross))

    def of_background_phase(self) -> float:
        quiet = np.zeros(self._levels.shape, bool)
        for part in (self._most, ~self._most):
            quiet[part] = self._levels[part].argsort(0).argsort(0) < BACKGROUND_SHARE * part.sum()
        return _repeated(*self._differences(self._cross, np.repeat(quiet, BINS_PER_BAND, 1)))

    def of_colour(self) -> float:
        """Of the ratio of the two channels' levels, bin by bin."""
        return _repeated(*self._differences(self._ratios))

    def of_balance(self) -> float:
        """Of that ratio in all bins alike, which shows a talker's distance even without reflections."""
        return abs(sureness(np.add(*self._differences(self._ratios))))

    def _differences(self, values: np.ndarray, mask: np.ndarray | None = None) -> list[np.ndarray]:
        """The same difference, measured twice on frames that do not overlap."""
        mask = np.ones(values.shape[1:], bool) if mask is None else mask
        turn = np.arange(len(mask)) % 6

        def mean(frames: np.ndarray) -> np.ndarray:
            return (values[:, frames] * mask[frames]).sum(1) / np.maximum(mask[frames].sum(0), 1)

        measurements = np.isin(turn, (0, 1)), np.isin(turn, (3, 4))
        return [mean(frames & self._most) - mean(frames & ~self._most) for frames in measurements]


def _repeated(one: np.ndarray, other: np.ndarray) -> float:
    return sureness_of_products((one * other.conj()).real)
