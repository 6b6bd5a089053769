"""ILRMA's model of the variances, R = B A.

A factor is stored as (basis, position), padded with zeros to whole vectors. The two updates mirror each
other, so one routine serves both: lanes are frequencies when it updates B, and frames when it updates A.
"""

from typing import Any

import numpy as np

from rcscme.kernels.jit import inlined, kernel, subroutine
from rcscme.kernels.lanes import load, load_tile, spread, store
from rcscme.kernels.vector import TILE, dot, maximum, minimum, sqrt, zero_like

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
            store(sums, (k, 0), load(sums, (k, 0)) + dot(ratio, weights))
            store(sums, (k, 1), load(sums, (k, 1)) + dot(inverse, weights))
    for k in range(len(own)):
        old = load(own, (k, group))
        new = old * sqrt(load(sums, (k, 0)) / load(sums, (k, 1)))
        store(own, (k, group), maximum(new, minimum(old, _FACTOR_FLOOR)))  # the padding stays zero
        store(sums, (k, 0), zero_like(old))
        store(sums, (k, 1), zero_like(old))


@kernel
def update_activations(
    start: int,
    stop: int,
    activations: np.ndarray,
    bases: np.ndarray,
    power: np.ndarray,
    frequencies: int,
    laplace: bool,
    sums: np.ndarray,
) -> None:
    """Items are pairs of an output and a group of frames. `power` is (output, group, frequency) in lanes."""
    for item in range(start, stop):
        n, group = divmod(item, power.shape[1])
        if laplace:  # AuxIVA: under one flat basis, the root mean power over frequency
            total = zero_like(load(power, (n, group, 0)))
            for at in range(0, frequencies, TILE):
                total += dot(load_tile(power, (n, group, at)), spread(bases, (n, 0, at)))
            store(activations, (n, 0, group), sqrt(total / frequencies))
        else:
            update_factor(activations[n], group, bases[n], power[n, group], frequencies, sums)
