"""ILRMA's model of the variances, R = B A.

A factor is stored as (basis, position), padded with zeros to whole vectors. The two updates mirror each
other, so one routine serves both: lanes are frequencies when it updates B, and frames when it updates A.
"""

from typing import Any

import numpy as np

from rcscme.kernels.jit import inlined, subroutine
from rcscme.kernels.lanes import add_to, load, load_tile, spread, store, take
from rcscme.kernels.vector import TILE, dot, maximum, minimum, sqrt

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


@subroutine
def update_factor(
    own: np.ndarray, group: int, other: np.ndarray, power: np.ndarray, count: int, sums: np.ndarray
) -> None:
    """own *= sqrt(sum(other P / R^2) / sum(other / R)), over `count` positions. `sums` is left at zero."""
    for at in range(0, count, TILE):
        inverse = 1 / variance_tile(own, group, other, at)
        ratio = load_tile(power, (at,)) * inverse * inverse
        for k in range(len(own)):
            weights = spread(other, (k, at))
            add_to(sums, (k, 0), dot(ratio, weights))
            add_to(sums, (k, 1), dot(inverse, weights))
    for k in range(len(own)):
        store(own, (k, group), rescaled(load(own, (k, group)), take(sums, (k, 0)), take(sums, (k, 1))))
