"""The multiplicative update of a nonnegative factor under the Itakura-Saito divergence.

The plain version is in `algorithms/plain/ilrma.py`.
A factor is stored as (basis, position), padded with zeros.
"""

from typing import Any

import numpy as np

from rcscme.kernels.jit import inlined, subroutine
from rcscme.kernels.lanes import load, store, take
from rcscme.kernels.sums import add_weighted
from rcscme.kernels.vector import imag, maximum, minimum, pair, real, sqrt

# The demixing update scales each output to its variance, which starts near 1 whatever the input's level.
VARIANCE_FLOOR = 1e-12
_FACTOR_FLOOR = 1e-18


@inlined
def rescaled(old: Any, up: Any, down: Any) -> Any:
    """Give old * sqrt(up / down), kept above a floor. The padding stays zero."""
    return maximum(old * sqrt(up / down), minimum(old, _FACTOR_FLOOR))


@inlined
def update_terms(at: int, power: np.ndarray, inverses: np.ndarray) -> Any:
    """Give P / R^2 and 1 / R as a pair."""
    inverse = load(inverses, (at,))
    return pair(load(power, (at,)) * inverse * inverse, inverse)


@subroutine
def update_factor(
    own: np.ndarray,
    group: int,
    other: np.ndarray,
    power: np.ndarray,
    inverses: np.ndarray,
    count: int,
    sums: np.ndarray,
) -> None:
    """Update one group of lanes of a factor, given P and 1 / R at the `count` positions of the other."""
    add_weighted(sums, other, 0, count, update_terms, (power, inverses))
    for k in range(len(own)):
        total = take(sums, (k,))
        store(own, (k, group), rescaled(load(own, (k, group)), real(total), imag(total)))
