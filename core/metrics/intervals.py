"""Means over recordings with their confidence intervals. The mean of differences gives a paired one."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

LEVEL = 0.95
POWER = 0.8  # the chance that a sample of the advised size settles a question


@dataclass(frozen=True)
class Interval:
    mean: float
    margin: float | None  # half of the interval; None for a single recording
    count: int  # of recordings

    @property
    def bounds(self) -> tuple[float, float] | tuple[None, None]:
        return (None, None) if self.margin is None else (self.mean - self.margin, self.mean + self.margin)

    @property
    def excludes_zero(self) -> bool:
        return self.margin is not None and abs(self.mean) > self.margin

    @property
    def certainty(self) -> float:
        """The one-sided confidence that the true mean has the sign of this one."""
        from scipy.special import stdtr

        if not self.margin:
            return 1.0 if self.excludes_zero else 0.5
        return float(stdtr(self.count - 1, abs(self.mean) / self._standard_error))

    def count_to_settle(self, negligible: float) -> int:
        """Estimate how many recordings would show the mean not to be zero, or else to be negligible.

        The mean and the spread are taken to stay as they are.
        """
        spread = self._standard_error * math.sqrt(self.count)
        distance = max(abs(self.mean), negligible - abs(self.mean))
        count = self.count + 1
        while (_quantile(count, (1 + LEVEL) / 2) + _quantile(count, POWER)) * spread > distance * count**0.5:
            count += 1 + count // 50
        return count

    @property
    def _standard_error(self) -> float:
        return (self.margin or 0.0) / _quantile(self.count, (1 + LEVEL) / 2)


def interval(amounts: ArrayLike, weights: ArrayLike | None = None) -> Interval:
    """Compute Student's interval for a mean, or for sum(amounts) / sum(weights), such as errors over words.

    >>> [round(bound, 2) for bound in interval([1, 2, 3]).bounds]
    [-0.48, 4.48]
    """
    amounts = np.asarray(amounts, np.float64)
    weights = np.ones_like(amounts) if weights is None else np.asarray(weights, np.float64)
    count, mean = amounts.size, float(amounts.sum() / weights.sum())
    if count < 2:
        return Interval(mean, None, count)
    # The ratio estimator's standard error, with recordings as the independent units.
    error = math.sqrt(np.square(amounts - mean * weights).sum() * count / (count - 1)) / weights.sum()
    return Interval(mean, _quantile(count, (1 + LEVEL) / 2) * float(error), count)


def _quantile(count: int, share: float) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(count - 1, share))
