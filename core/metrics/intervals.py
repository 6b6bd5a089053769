"""Means over recordings with their confidence intervals. The mean of differences gives a paired one."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

LEVEL = 0.95


@dataclass(frozen=True)
class Interval:
    mean: float
    margin: float | None  # half of the interval; None for a single recording

    @property
    def bounds(self) -> tuple[float, float] | tuple[None, None]:
        return (None, None) if self.margin is None else (self.mean - self.margin, self.mean + self.margin)

    @property
    def excludes_zero(self) -> bool:
        return self.margin is not None and abs(self.mean) > self.margin


def interval(amounts: ArrayLike, weights: ArrayLike | None = None, level: float = LEVEL) -> Interval:
    """Student's interval for sum(amounts) / sum(weights), such as errors over words, or for a plain mean."""
    from scipy.special import stdtrit

    amounts = np.asarray(amounts, np.float64)
    weights = np.ones_like(amounts) if weights is None else np.asarray(weights, np.float64)
    count, mean = amounts.size, float(amounts.sum() / weights.sum())
    if count < 2:
        return Interval(mean, None)
    # The ratio estimator's standard error, with recordings as the independent units.
    error = math.sqrt(np.square(amounts - mean * weights).sum() * count / (count - 1)) / weights.sum()
    return Interval(mean, float(stdtrit(count - 1, (1 + level) / 2) * error))
