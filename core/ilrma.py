"""Independent low-rank matrix analysis (Kitamura et al. 2016), and AuxIVA (Ono 2011) as a case of it."""

import threading
from dataclasses import dataclass

import numpy as np

from rcscme.kernels.demixing import Scratch, State, fill, make_scratch, sweep
from rcscme.kernels.lanes import groups, zeros
from rcscme.kernels.matrices import dense, multiply
from rcscme.kernels.nmf import VARIANCE_FLOOR, update_activations
from rcscme.kernels.threads import share
from rcscme.kernels.vector import LANES
from rcscme.settings.paper import IlrmaSettings
from rcscme.steps import axes
from rcscme.stft import Spectrogram

# White noise at this share of the mean power enters the cost. It bounds W where x lacks rank or is silent.
SENSOR_NOISE = 1e-12


@dataclass(frozen=True)
class Separation:
    """Outputs are y = demixing @ x; output n has variance bases[n] @ activations[n]."""

    demixing: np.ndarray = axes("frequency", "source", "channel")
    bases: np.ndarray = axes("source", "frequency", "basis")
    activations: np.ndarray = axes("source", "basis", "frame")
    cost: np.ndarray = axes("iteration")  # mean over bins and frames
    iteration: np.ndarray = axes("iteration")  # the cost is taken after 1, 2, 5, 10, 20, ... and the last


def separate(mixture: Spectrogram, settings: IlrmaSettings) -> Separation:
    frequencies, channels, frames = mixture.spectrogram.shape
    identity = np.tile(np.eye(channels, dtype=complex), (frequencies, 1, 1))
    if settings.model == "auxiva":
        return auxiva(mixture.spectrogram, identity, settings.iterations)
    random = np.random.default_rng(settings.seed)
    bases = random.uniform(size=(channels, frequencies, settings.bases))
    activations = random.uniform(size=(channels, settings.bases, frames))
    return ilrma(mixture.spectrogram, identity, bases, activations, settings.iterations)


def ilrma(
    spectrogram: np.ndarray, demixing: np.ndarray, bases: np.ndarray, activations: np.ndarray, iterations: int
) -> Separation:
    """Run ILRMA from the given start."""
    return _Run(spectrogram, demixing, bases, activations, laplace=False).iterate(iterations)


def auxiva(spectrogram: np.ndarray, demixing: np.ndarray, iterations: int) -> Separation:
    """Run AuxIVA with the Laplace model. Its variances come back as one flat basis and its activation."""
    frequencies, channels, frames = spectrogram.shape
    bases, activations = np.ones((channels, frequencies, 1)), np.ones((channels, 1, frames))
    return _Run(spectrogram, demixing, bases, activations, laplace=True).iterate(iterations)


class _Run:
    """The arrays of one separation, in the kernels' layout."""

    def __init__(
        self, x: np.ndarray, demixing: np.ndarray, bases: np.ndarray, activations: np.ndarray, laplace: bool
    ) -> None:
        frequencies, channels, frames = x.shape
        rank, self.groups, frame_groups = bases.shape[2], groups(frequencies), groups(frames)
        self.frequencies, self.laplace = frequencies, laplace
        self.scratch_shape = (channels, rank, frame_groups * LANES)
        self.scratches: dict[int, Scratch] = {}

        basis_lanes, self.activation_lanes = (
            zeros(channels, rank, self.groups),
            zeros(channels, rank, frame_groups),
        )
        self.bases = basis_lanes.reshape(channels, rank, -1)
        self.bases[..., :frequencies] = bases.mT
        self.activations = self.activation_lanes.reshape(channels, rank, -1)
        self.activations[..., :frames] = activations

        x, demixing = (
            dense(x, np.complex64),
            dense(np.broadcast_to(demixing, (frequencies, channels, channels))),
        )
        parts = x.view(np.float32)
        level = float(np.einsum("fmj,fmj->f", parts, parts).sum(dtype=float)) / x.size
        self.state = State(
            outputs=zeros(self.groups, channels, frame_groups * LANES, dtype=np.complex64),
            demixing=zeros(self.groups, channels, channels, dtype=complex),
            determinant=zeros(self.groups, dtype=float),
            bases=basis_lanes,
            power=zeros(channels, frame_groups, self.groups * LANES),
            activations=self.activations,
            present=(np.arange(frame_groups * LANES) < frames).astype(np.float32),
            frames=frames,
            noise=SENSOR_NOISE * (level or 1.0),
            loading=1e-6 * max(1.0, frames / 256) ** 0.5,
        )
        self.state.determinant[:] = 1
        outputs = x
        if not (demixing == np.eye(channels)).all():
            outputs = multiply(demixing, x)
            self.state.determinant.reshape(-1)[:frequencies] = np.abs(np.linalg.det(demixing))
        fill(0, self.groups, demixing, self.state.demixing)
        share(lambda start, stop: fill(start, stop, outputs, self.state.outputs), self.groups)

    def iterate(self, iterations: int) -> Separation:
        ladder = [step * 10**power for power in range(5) for step in (1, 2, 5)]
        marks = [mark for mark in ladder if mark < iterations] + [iterations]
        cost = []
        self._sweep(demix=False, fit_bases=not self.laplace)
        self._fit_activations()
        for done in range(1, iterations + 1):
            going_on, measured = done < iterations, done in marks
            before = self.bases.copy() if measured else self.bases
            self._sweep(demix=True, fit_bases=going_on and not self.laplace)
            if measured and not self.laplace:
                cost.append(self._cost(before))
            if going_on or self.laplace:
                self._fit_activations()
            if measured and self.laplace:
                cost.append(self._cost(before))
        planes = np.moveaxis(self.state.demixing, -1, 1).reshape(-1, *self.state.demixing.shape[1:-1])
        return Separation(
            demixing=dense(planes[: self.frequencies], float).view(complex)[..., 0],
            bases=self.bases[..., : self.frequencies].mT.copy(),
            activations=self.activations[..., : self.state.frames].copy(),
            cost=np.array(cost),
            iteration=np.array(marks),
        )

    def _scratch(self) -> Scratch:
        thread = threading.get_ident()
        if thread not in self.scratches:
            self.scratches[thread] = make_scratch(*self.scratch_shape)
        return self.scratches[thread]

    def _sweep(self, demix: bool, fit_bases: bool) -> None:
        share(
            lambda start, stop: sweep(start, stop, self.state, self._scratch(), demix, fit_bases), self.groups
        )

    def _fit_activations(self) -> None:
        power = self.state.power
        arguments = (self.activation_lanes, self.bases, power, self.frequencies, self.laplace)
        share(
            lambda start, stop: update_activations(start, stop, *arguments, self._scratch().sums),
            power.shape[0] * power.shape[1],
        )

    def _cost(self, bases: np.ndarray) -> float:
        activations = self.activations[..., : self.state.frames]
        volume = 2 * np.log(self.state.determinant.reshape(-1)[: self.frequencies]).mean()
        if self.laplace:
            return 2 * activations.mean(2, dtype=float).sum() - volume
        variance = bases[..., : self.frequencies].mT @ activations + np.float32(VARIANCE_FLOOR)
        return len(bases) * (1 + float(np.log(variance, out=variance).mean())) - volume
