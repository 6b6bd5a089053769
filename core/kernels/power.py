"""Passes over (frequency, frame) powers, each of which would take NumPy several.

The tests hold these to NumPy. LLVM makes vectors of their loops over the frames.
"""

import numpy as np

from rcscme.kernels.jit import kernel


@kernel
def square(x: np.ndarray, floor: float, power: np.ndarray) -> None:
    """Fill the flat `power` with |x|^2 + floor."""
    least = power.dtype.type(floor)
    for j in range(len(x)):
        power[j] = x[j].real * x[j].real + x[j].imag * x[j].imag + least


@kernel
def normalise(x: np.ndarray, floor: float, phases: np.ndarray) -> None:
    """Fill the flat `phases` with x / (|x| + floor)."""
    least, one = x.real.dtype.type(floor), x.real.dtype.type(1)
    for j in range(len(x)):
        scale = one / (np.sqrt(x[j].real * x[j].real + x[j].imag * x[j].imag) + least)
        phases[j] = complex(x[j].real * scale, x[j].imag * scale)


@kernel
def average_neighbours(power: np.ndarray, means: np.ndarray, row: np.ndarray) -> None:
    """Fill `means` from each 3 x 3 neighbourhood, with the edges repeated. `row` has two more frames."""
    frequencies, frames = power.shape
    ninth = row.dtype.type(1 / 9)
    for f in range(frequencies):
        below, above = power[max(f - 1, 0)], power[min(f + 1, frequencies - 1)]
        for j in range(frames):
            row[j + 1] = below[j] + power[f, j] + above[j]
        row[0], row[frames + 1] = row[1], row[frames]
        for j in range(frames):
            means[f, j] = (row[j] + row[j + 1] + row[j + 2]) * ninth
