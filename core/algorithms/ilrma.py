"""Independent low-rank matrix analysis (Kitamura et al. 2016), and AuxIVA (Ono 2011) as a case of it.

The plain version is `plain/ilrma.py`.
"""

import functools
import math
import threading

import numpy as np

from rcscme.algorithms.stft import Spectrogram
from rcscme.kernels.demixing import Scratch, make_scratch, make_state, read_state
from rcscme.kernels.ilrma import sweep, update_activations
from rcscme.kernels.lanes import flat, zeros
from rcscme.kernels.threads import team
from rcscme.settings import IlrmaSettings
from rcscme.steps import axes, keyed, step_result

_WAKE_COST = 16_000  # waking a thread takes about as long as a sweep over this many values


@step_result
class Separation:
    """Outputs are y = demixing @ x; output n has variance bases[n] @ activations[n]."""

    demixing: np.ndarray = axes("frequency", "source", "channel")
    bases: np.ndarray = axes("source", "frequency", "basis")
    activations: np.ndarray = axes("source", "basis", "frame")
    cost: np.ndarray = axes("iteration")  # mean over bins and frames
    iteration: np.ndarray = axes("iteration")  # of each cost: 1, 2, 5, 10, 20, ... and the last, or all


@keyed("separate")
def separate(mixture: Spectrogram, settings: IlrmaSettings, trace: bool = False) -> Separation:
    """Separate the mixture from a seeded start. With `trace`, the cost is taken after every iteration."""
    frequencies, channels, frames = mixture.spectrogram.shape
    identity = np.tile(np.eye(channels, dtype=complex), (frequencies, 1, 1))
    if settings.model == "auxiva":
        return auxiva(mixture.spectrogram, identity, settings.iterations, trace)
    random = np.random.default_rng(settings.seed)
    bases = random.uniform(size=(channels, frequencies, settings.bases))
    activations = random.uniform(size=(channels, settings.bases, frames))
    return ilrma(mixture.spectrogram, identity, bases, activations, settings.iterations, trace)


def ilrma(
    spectrogram: np.ndarray,
    demixing: np.ndarray,
    bases: np.ndarray,
    activations: np.ndarray,
    iterations: int,
    trace: bool = False,
) -> Separation:
    """Run ILRMA from the given start."""
    return _Run(spectrogram, demixing, bases, activations, laplace=False).iterate(iterations, trace)


def auxiva(spectrogram: np.ndarray, demixing: np.ndarray, iterations: int, trace: bool = False) -> Separation:
    """Run AuxIVA with the Laplace model. Its variances come back as one flat basis and its activation."""
    frequencies, channels, frames = spectrogram.shape
    bases, activations = np.ones((channels, frequencies, 1)), np.ones((channels, 1, frames))
    return _Run(spectrogram, demixing, bases, activations, laplace=True).iterate(iterations, trace)


class _Run:
    """The arrays of one separation, in the kernels' layout."""

    def __init__(
        self, x: np.ndarray, demixing: np.ndarray, bases: np.ndarray, activations: np.ndarray, laplace: bool
    ) -> None:
        self.state = make_state(x, demixing, bases, activations)
        self.frequencies, self.laplace = len(x), laplace
        self.factors = (self.state.activation_lanes, flat(self.state.bases), self.state.power)
        self.rows: dict[int, np.ndarray] = {}
        self.scratches: dict[tuple[int, bool], Scratch] = {}

    def iterate(self, iterations: int, trace: bool) -> Separation:
        ladder = [step * 10**power for power in range(5) for step in (1, 2, 5)]
        marks = [mark for mark in (range(1, iterations) if trace else ladder) if mark < iterations]
        marks.append(iterations)
        groups, (channels, _, squares, _) = len(self.state.outputs), self.state.activation_lanes.shape
        unmeasured, cost = zeros(0, dtype=float), []
        # The time to wake the threads grows with their number, and the time they save with its inverse.
        with team(most=max(2, math.isqrt(self.state.power.size // _WAKE_COST))) as share:
            for done in range(iterations + 1):
                going_on = done < iterations
                misfit = zeros(groups, dtype=float) if done in marks and not self.laplace else unmeasured
                share(functools.partial(self._sweep, done, going_on and not self.laplace, misfit), groups)
                if going_on or self.laplace:
                    share(self._fit_activations, channels * squares)
                if done in marks:
                    cost.append(self._cost(misfit))
        return Separation(*read_state(self.state, self.frequencies), np.array(cost), np.array(marks))

    def _scratch(self, double: bool = False) -> Scratch:
        key = threading.get_ident(), double
        if key not in self.scratches:
            channels, rank, frames = self.state.activations.shape
            self.scratches[key] = make_scratch(channels, rank, frames, double)
        return self.scratches[key]

    def _sweep(self, iteration: int, fit_bases: bool, misfit: np.ndarray, start: int, stop: int) -> None:
        sweep(start, stop, self.state, self._scratch(double=iteration == 1), iteration > 0, fit_bases, misfit)

    def _fit_activations(self, start: int, stop: int) -> None:
        if start not in self.rows:
            self.rows[start] = zeros(2, self.factors[1].shape[2] + 1)
        room = self.rows[start], self._scratch().sums
        update_activations(start, stop, *self.factors, self.frequencies, self.laplace, *room)

    def _cost(self, misfit: np.ndarray) -> float:
        if self.laplace:
            total = 2 * self.state.activations[..., : self.state.frames].sum(dtype=float)
        else:
            total = flat(misfit)[: self.frequencies].mean()
        return total / self.state.frames - 2 * np.log(flat(self.state.determinant)[: self.frequencies]).mean()
