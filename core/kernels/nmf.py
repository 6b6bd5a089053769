"""ILRMA's model of the variances, R = B A.

A factor is stored as (basis, position), padded with zeros to whole vectors. The two updates mirror each
other, so these routines serve both: lanes are frequencies in the update of B, and frames in that of A.
"""

from typing import Any

import numpy as np

from rcscme.kernels.jit import inlined
from rcscme.kernels.lanes import add_to, load, spread, store, take
from rcscme.kernels.vector import dot, maximum, minimum, sqrt

# The demixing update scales each output to its variance, which starts near 1 whatever the input's level.
VARIANCE_FLOOR = 1e-12
_FACTOR_FLOOR = 1e-18


@inlined
def variance_tile(own: np.ndarray, group: int, other: np.ndarray, at: int) -> Any:
    """R for one group of lanes of a factor, and TILE positions of the other."""
    variance = load(own, (0, group)) * spread(other, (0, at)) + VARIANCE_FLOOR
    for k in range(1, len(own)):
        variance += load(own, (k, group)) * spread(other, (k, at))
    return variance


@inlined
def rescaled(old: Any, up: Any, down: Any) -> Any:
    """old * sqrt(up / down), kept above a floor. The padding stays zero."""
    return maximum(old * sqrt(up / down), minimum(old, _FACTOR_FLOOR))


@inlined
def add_terms(power: Any, inverse: Any, other: np.ndarray, at: int, sums: np.ndarray) -> None:
    """Add a tile's share to the sums of other P / R^2 and of other / R, for every basis."""
    ratio = power * inverse * inverse
    for k in range(len(other)):
        weights = spread(other, (k, at))
        add_to(sums, (k, 0), dot(ratio, weights))
        add_to(sums, (k, 1), dot(inverse, weights))


@inlined
def apply_sums(own: np.ndarray, group: int, sums: np.ndarray) -> None:
    """Update one group of lanes of a factor, and clear the sums."""
    for k in range(len(own)):
        store(own, (k, group), rescaled(load(own, (k, group)), take(sums, (k, 0)), take(sums, (k, 1))))
